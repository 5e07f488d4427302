"""A new random start for any model, drawn on the device.

Random frames seed the states, far apart as in k-means++. Each frame is shared among the states by
its distance to their seeds, and the emission takes one M-step from that guess. So a family needs
nothing of its own to be restarted.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled, zeros_like_result
from mrhmm_jax.core.checks import check_batch, check_key
from mrhmm_jax.core.em import searched
from mrhmm_jax.core.floors import with_floors_of
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.core.rules import StepRules
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.inference.topologies import Dense, WithMemory
from mrhmm_jax.inference.trellis import Weights
from mrhmm_jax.numerics import divide_or_zero, leading_sum, log_normalise, shares
from mrhmm_jax.pytrees import replace

_POOL_PER_STATE = 32
_SHARPNESS = 8.0  # Of an ergodic guess, in nats for the mean squared distance between two frames.
_IN_ORDER = 0.02  # Where the topology orders the states, the seeds only nudge their boundaries.


def restart(key: PRNGKeyArray, model: HMM, batch: Batch) -> HMM:
    """A new random start for a model, which works under `jit` and `vmap`.

    Frames are drawn far apart, as in k-means++, and the emission is refitted around them. Settings,
    and arcs of probability zero, stay as they are.

    Args:
        key: A JAX random key.
        model: The model whose structure is kept.
        batch: The data, from `pack` or `pack_padded`.

    Returns:
        An untrained model of the same structure.
    """
    check_key(key)
    check_batch(model, batch)
    return _restart(key, model, batch, StepRules.of(model))


@compiled
def _restart(key: PRNGKeyArray, model: HMM, batch: Batch, rules: StepRules) -> HMM:
    before, seeding, after = jax.random.split(key, 3)
    model, restored = with_floors_of(batch, model.reinitialise(before))
    seeds = _seeds(seeding, model, batch)

    def turn(model: HMM) -> tuple[HMM, None]:
        (counts,), statistics = batch.map(_guess, (model, *seeds))
        emission = model.emission.update(statistics.emission, rules.frozen.emission)
        updated = replace(model, emission=emission)
        return searched(updated, batch, model, counts, statistics, rules), None

    model = batch.repeat(turn, model, model.needs().turns)[0]
    return restored(replace(model, emission=hooks(model.emission).reinitialise(after)))


def _features(model: HMM, chunk: Chunk) -> Float[Array, "dim frames"]:
    return model.output_units.standardise(chunk.outputs)


def _seeds(
    key: PRNGKeyArray, model: HMM, batch: Batch
) -> tuple[Float[Array, "states dim"], Float[Array, " dim"]]:
    """The seeds, and the weight of each column in a distance."""
    chunks = max(batch.stacks, key=lambda chunks: chunks.position.size)
    features = jnp.moveaxis(jax.vmap(partial(_features, model))(chunks), 1, 2)
    features = features.reshape(-1, features.shape[-1])
    real = jnp.cumsum(chunks.position.reshape(-1) >= 0)
    size = _POOL_PER_STATE * model.states
    draws = jax.random.uniform(key, (1 + model.states, size), features.dtype)
    pool = features[jnp.searchsorted(real, draws[0] * real[-1], "right").clip(max=len(real) - 1)]
    pool = jnp.where(jnp.isnan(pool), jnp.nan_to_num(jnp.nanmean(pool, 0))[None], pool)
    spread = pool.var(0)
    weights = divide_or_zero((spread > 0) / (2 * len(spread)), spread)

    def next_seed(apart: Array, draws: Array) -> tuple[Array, Array]:
        # A distance counts up to the mean, so that an outlier is no likelier than any far frame.
        seed = pool[jnp.argmax(apart / -jnp.log1p(-draws).clip(max=-1e-9))]
        return jnp.minimum(apart, ((pool - seed[None]) ** 2 * weights[None]).sum(1)), seed

    return jax.lax.scan(next_seed, jnp.ones(size, pool.dtype), draws[1:])[1], weights


def _guess(arguments: tuple[HMM, Array, Array], chunk: Chunk, _: None) -> Any:
    model, seeds, column_weights = arguments
    frames = model.frames(chunk)
    offsets = jnp.nan_to_num(_features(model, chunk)[None] - seeds[..., None])
    nearness = -leading_sum(offsets**2 * column_weights[None, :, None], 1)[:, None]
    weights = zeros_like_result(model.weights, chunk, frames)
    is_free = (
        isinstance(model.topology, Dense | WithMemory) and chunk.layout.first_frames is not None
    )
    opening = log_normalise(model.log_initial)[:, None, None]
    scores = model.apply_masks(chunk, nearness * (_SHARPNESS if is_free else _IN_ORDER), opening)
    if is_free:
        posteriors = shares(scores) * (chunk.position >= 0)[None, None]
    else:
        guessed = Weights(scores, model.transitions.usual_exits()[:, :, :1], None)
        posteriors = model.counts(chunk, frames, Sum(), guessed)[1].scores
    modes = weights.scores.shape[1]
    counts = weights._replace(scores=jnp.broadcast_to(posteriors / modes, weights.scores.shape))
    counts = jax.tree.map(jnp.asarray, counts)
    return (counts,), model.statistics(chunk, frames, counts)
