"""Auxiliary variables in conditional Gaussian mixtures (Stephenson 2002)."""
