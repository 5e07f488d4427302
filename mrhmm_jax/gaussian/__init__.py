"""The conditional Gaussian mixture: its scores, statistics, update and starting values."""
