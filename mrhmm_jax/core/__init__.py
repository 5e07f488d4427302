"""Models and EM as pure functions: all of it runs under jit, vmap and grad."""
