"""What a model says about data: likelihoods, posteriors and paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.layouts import Networks, Totals
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.networks import best_endings, best_nodes
from mrhmm_jax.inference.semirings import Draw, Max, Semiring, Sum
from mrhmm_jax.parallel import side_by_side
from mrhmm_jax.queries.hints import hinted_batches
from mrhmm_jax.validation import check_data, check_key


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
def _in_network(model: HMM, batch: Batch, question: Callable[..., Array]) -> Array:
    assert isinstance(batch.layout, Networks)
    return question(batch.layout.network, model.weights(batch, model.frames(batch)))


def _by_batch(kernel: Callable[..., Array], model: HMM, data: Sequences, *more: Any) -> list[Array]:
    check_data(model, data)
    return side_by_side(lambda batch: kernel(model, batch, *more), hinted_batches(model, data))


def log_likelihood(
    model: HMM, data: Sequences, *, best_path: bool = False
) -> Float[Array, " sequences"]:
    """One value for each sequence, in the user's units; minus infinity if it is impossible.

    `best_path=True` scores the best path alone. This works under jit, vmap and grad of the model.
    """
    totals = _by_batch(batch_log_likelihoods, model, data, Max() if best_path else Sum())
    packed = data.packed()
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
    by_batch = _by_batch(_batch_posteriors, model, data, Sum(), False)
    return data.unpack(by_batch)


def mode_posteriors(model: HMM, data: Sequences) -> list[Float[np.ndarray, "time modes"]]:
    """Each frame's probabilities of the hidden modes, given its whole sequence."""
    check_data(model, data)
    if model.modes is None:
        raise InputError("this model has no hidden modes")
    return data.unpack(_by_batch(_batch_posteriors, model, data, Sum(), True))


def best_paths(model: HMM, data: Sequences) -> list[Int[np.ndarray, " time"]]:
    """The likeliest state sequence for each sequence; -1 throughout if it is impossible."""
    by_batch = _by_batch(_batch_path, model, data, Max())
    return data.unpack(by_batch)


def sample_paths(key: PRNGKeyArray, model: HMM, data: Sequences) -> list[Int[np.ndarray, " time"]]:
    """One state sequence for each sequence, drawn from the posterior."""
    check_key(key)
    check_data(model, data)
    draws = [Draw(jax.random.fold_in(key, number)) for number in range(len(data.packed()))]
    pairs = list(zip(hinted_batches(model, data), draws, strict=True))
    return data.unpack(side_by_side(lambda pair: _batch_path(model, *pair), pairs))


def best_node_paths(model: HMM, data: Sequences) -> list[Int[np.ndarray, " time"]]:
    """The best path through each sequence's graph; -1 throughout if there is none."""
    assert data.graphs is not None
    paths = data.unpack(_by_batch(_in_network, model, data, best_nodes))
    for each in data.packed():
        offset = 0
        for member in each.members:
            paths[member] = np.where(paths[member] >= 0, paths[member] - offset, -1)
            offset += len(data.graphs[member])
    return paths


def final_log_weights(model: HMM, data: Sequences) -> list[Float[np.ndarray, " finals"]]:
    """The log weight of the best path into each final node of each graph, in standard units."""
    assert data.graphs is not None
    finals = {graph: np.isfinite(graph.final).sum() for graph in set(data.graphs)}
    by_batch = _by_batch(_in_network, model, data, best_endings)
    weights: dict[int, np.ndarray] = {}
    for each, table in zip(data.packed(), by_batch, strict=True):
        weights.update(zip(each.members.tolist(), np.asarray(table).T, strict=False))
    return [weights[member][: finals[graph]] for member, graph in enumerate(data.graphs)]
