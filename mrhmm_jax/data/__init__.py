"""Ragged sequences on the host, and the fixed-shape batches that kernels see."""
