"""A model in the user's units: parameters, summaries and plots."""
