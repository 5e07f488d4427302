"""Grids, folds and rankings over vmapped EM."""
