"""Initialisation, EM, gradient training and sweeps."""
