"""States that score frames in spaces of their own (Mokbel 1997)."""
