"""Where `Recipe` was first released."""

from mrhmm_jax.speech.recipes.settings import Recipe

__all__ = ["Recipe"]
