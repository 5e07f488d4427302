"""The conditional, partly hidden and smoothed partly hidden models (Ogawa 2003)."""
