"""Outputs of many kinds, each a generalised linear model of the aux columns in each state."""
