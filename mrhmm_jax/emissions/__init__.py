"""How a state scores a frame: one file for each family, over shared Gaussian algebra."""
