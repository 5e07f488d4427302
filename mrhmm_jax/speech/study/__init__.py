"""Named families, comparisons between them, tables and plots."""
