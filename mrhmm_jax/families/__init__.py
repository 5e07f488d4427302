"""One file or folder for each idea, with its density, update and constructor."""
