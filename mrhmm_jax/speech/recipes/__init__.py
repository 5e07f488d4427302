"""How a speech model is trained: its settings, its families, and the stages that they call for."""
