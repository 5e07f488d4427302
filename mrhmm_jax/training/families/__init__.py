"""Constructors for the families, and the steps that add one idea to an existing model."""
