"""Hidden Markov models in JAX whose states depend on more than the frame."""
