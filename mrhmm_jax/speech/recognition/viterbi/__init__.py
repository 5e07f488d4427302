"""Training and adapting on best paths, where a frame costs one state and not a transcript."""
