"""What a model says about one chunk. Each kernel gives the totals too, in which a fault shows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.inference.semirings import Semiring, Sum
from mrhmm_jax.inference.trellis import Weights

Arguments = tuple[HMM, Semiring, bool]  # The last is `optimistic`; see `HMM.frames`.


@compiled
def log_likelihoods(arguments: Arguments, chunk: Chunk, _: None) -> Any:
    model, semiring, optimistic = arguments
    totals = model.totals(chunk, model.frames(chunk, optimistic), semiring)
    return (totals, totals + model.log_jacobians(chunk)), None


@compiled
def cell_posteriors(arguments: Arguments, chunk: Chunk, _: None) -> Any:
    """`[frames, states, modes]`."""
    model, semiring, optimistic = arguments
    totals, counts = model.counts(chunk, model.frames(chunk, optimistic), semiring)
    return (totals, jnp.moveaxis(counts.scores, -1, 0)), None


@compiled
def paths(arguments: Arguments, chunk: Chunk, _: None) -> Any:
    (totals, cells), _ = cell_posteriors(arguments, chunk, None)
    visits = cells.sum(-1)
    return (totals, jnp.where(visits.max(1) > 0, visits.argmax(1), -1)), None


@compiled
def gradient(arguments: tuple[HMM, HMM, Any, bool], chunk: Chunk, _: None) -> Any:
    """Of the total in the `free` leaves, with every score and arc raised to `power`."""
    model, free, power, optimistic = arguments
    (moving, fixed), frames = eqx.partition(model, free), model.frames(chunk, optimistic)

    def weights_of(moving: HMM) -> Weights:
        weights = eqx.combine(moving, fixed).weights(chunk, frames)
        return weights if power is None else jax.tree.map(lambda leaf: power * leaf, weights)

    weights, pull_back = jax.vjp(weights_of, moving)
    totals, counts = model.counts(chunk, frames, Sum(), weights)
    return (totals, model.log_jacobians(chunk)), pull_back(counts)[0]
