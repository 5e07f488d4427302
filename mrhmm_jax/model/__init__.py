"""The model, what can be asked of it, and its parameters in the user's units."""
