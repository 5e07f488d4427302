"""Learned affine warps: semi-tied covariances, and speaker adaptation."""
