"""Language models, state tying, graphs, search and scoring."""
