"""What the host can tell a kernel about a model, so that it compiles only the route it takes."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mrhmm_jax.compilation import compiled, is_tracing
from mrhmm_jax.core.parts import Part
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.gaussian.expansion import cancels
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.pytrees import replace


def _is_mixture(node: object) -> bool:
    return isinstance(node, GaussianMixture)


def _mixtures(model: Part) -> list[GaussianMixture]:
    return list(filter(_is_mixture, jax.tree.leaves(model, is_leaf=_is_mixture)))


@partial(compiled, light=True)
def _any_tight(mixtures: list[GaussianMixture]) -> Bool[Array, ""]:
    return jnp.stack([cancels(mixture.components()) for mixture in mixtures]).any()


def is_tight(model: Part) -> Bool[Array, ""]:
    """Whether any mixture of a model that has some must be scored from its residuals."""
    return _any_tight(_mixtures(model))


def hinted_batches(model: Part, data: Sequences) -> list[Batch]:
    """The batches, marked `expandable` if the model's mixtures are all known to be so."""
    mixtures = _mixtures(model)
    expandable = bool(mixtures) and not is_tracing() and not _any_tight(mixtures)
    return [replace(packed.batch, expandable=expandable) for packed in data.packed()]
