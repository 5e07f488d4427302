"""How arcs are weighted: fixed, by the frames, or by a hidden mode."""
