"""What a model says about data: likelihoods, posteriors and paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.layouts import Networks, Totals
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.semirings import Draw, Max, Semiring, Sum
from mrhmm_jax.model.checks import check_data
from mrhmm_jax.model.hmm import HMM


@compiled
def batch_log_likelihoods(model: HMM, batch: Batch, semiring: Semiring) -> Totals:
    weights = model.weights(batch, model.frames(batch))
    return model.totals(batch, weights, semiring) + model.log_jacobians(batch)


@compiled
def _batch_posteriors(model: HMM, batch: Batch, semiring: Semiring, of_modes: bool) -> Array:
    counts = model.counts(batch, model.frames(batch), semiring)[1].scores
    return counts.sum(0 if of_modes else 1).T


@compiled
def _batch_path(model: HMM, batch: Batch, semiring: Semiring) -> Int[Array, " frames"]:
    visits = _batch_posteriors(model, batch, semiring, False)
    return jnp.where(visits.max(1) > 0, visits.argmax(1), -1)


@compiled
def _batch_nodes(model: HMM, batch: Batch) -> Int[Array, " frames"]:
    assert isinstance(batch.layout, Networks)
    return batch.layout.visited_nodes(*model.weights(batch, model.frames(batch)), Max())


def log_likelihood(
    model: HMM, data: Sequences, *, best_path: bool = False
) -> Float[Array, " sequences"]:
    """One value for each sequence, in the user's units; minus infinity if it is impossible.

    `best_path=True` scores the best path alone. This works under jit, vmap and grad of the model.
    """
    check_data(model, data)
    packed = data.packed()
    totals = [
        batch_log_likelihoods(model, each.batch, Max() if best_path else Sum()) for each in packed
    ]
    offsets = np.cumsum([0] + [len(each.batch.importance) for each in packed])
    slots = np.empty(len(data), int)
    for each, offset in zip(packed, offsets, strict=False):
        slots[each.members] = offset + np.arange(len(each.members))
    if isinstance(totals[0], jax.core.Tracer):
        return jnp.concatenate(totals)[slots]
    # On the host, a new number of sequences compiles nothing.
    return jax.device_put(np.concatenate(totals)[slots])


def posteriors(model: HMM, data: Sequences) -> list[Float[np.ndarray, "time states"]]:
    """Each frame's state probabilities given its whole sequence; zeros if that is impossible."""
    check_data(model, data)
    return data.unpack(
        [_batch_posteriors(model, each.batch, Sum(), False) for each in data.packed()]
    )


def mode_posteriors(model: HMM, data: Sequences) -> list[Float[np.ndarray, "time modes"]]:
    """Each frame's probabilities of the hidden modes, given its whole sequence."""
    check_data(model, data)
    if model.modes is None:
        raise InputError("this model has no hidden modes")
    return data.unpack(
        [_batch_posteriors(model, each.batch, Sum(), True) for each in data.packed()]
    )


def best_paths(model: HMM, data: Sequences) -> list[Int[np.ndarray, " time"]]:
    """The likeliest state sequence for each sequence; -1 throughout if it is impossible."""
    check_data(model, data)
    return data.unpack([_batch_path(model, each.batch, Max()) for each in data.packed()])


def sample_paths(key: PRNGKeyArray, model: HMM, data: Sequences) -> list[Int[np.ndarray, " time"]]:
    """One state sequence for each sequence, drawn from the posterior."""
    check_data(model, data)
    draws = [Draw(jax.random.fold_in(key, number)) for number in range(len(data.packed()))]
    pairs = zip(data.packed(), draws, strict=True)
    return data.unpack([_batch_path(model, each.batch, draw) for each, draw in pairs])


def best_node_paths(model: HMM, data: Sequences) -> list[Int[np.ndarray, " time"]]:
    """The best path through each sequence's graph; -1 throughout if there is none."""
    check_data(model, data)
    assert data.graphs is not None
    paths = data.unpack([_batch_nodes(model, each.batch) for each in data.packed()])
    for each in data.packed():
        offset = 0
        for member in each.members:
            paths[member] = np.where(paths[member] >= 0, paths[member] - offset, -1)
            offset += len(data.graphs[member])
    return paths
