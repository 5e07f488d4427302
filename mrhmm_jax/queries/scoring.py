"""What a model says about data: likelihoods, posteriors and paths.

Given a `Batch`, each query is pure, and gives one padded array.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.compilation import compiled, is_tracing
from mrhmm_jax.core import kernels
from mrhmm_jax.core.checks import check_batch, check_is_model, check_key
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.chunk import Chunk, Kernel
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.networks import Networks, best_endings, best_nodes
from mrhmm_jax.inference.semirings import Draw, Max, Semiring, Sum
from mrhmm_jax.packing import pack
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.queries.cores import ask
from mrhmm_jax.validation import check_data

Data = Sequences | Batch


def _ask(kernel: Kernel, model: HMM, data: Sequences, semiring: Any) -> Any:
    return ask(kernel, model, check_data(model, data), semiring)[-1]


@compiled
def _ask_batch(kernel: Kernel, model: HMM, batch: Batch, semiring: Semiring, fill: Any) -> Array:
    each = batch.map(kernel, (model, semiring, False))[0][-1]
    return batch.sequence_table(each) if fill is None else batch.frame_table(each, fill)


def by_frame(kernel: Kernel, model: HMM, data: Data, semiring: Semiring, fill: int) -> Any:
    if isinstance(data, Batch):
        check_batch(model, data)
        return _ask_batch(kernel, model, data, semiring, fill)
    by_chunk = _ask(kernel, model, data, semiring)
    return data.unpack(by_chunk)


def log_likelihood(
    model: HMM, data: Data, *, best_path: bool = False
) -> Float[Array, " sequences"]:
    """The log-likelihood of each sequence, which works under `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        data: `Sequences`, or a `Batch`.
        best_path: Whether to score only the likeliest (Viterbi) path, and not the sum over all.

    Returns:
        `[sequences]`, in your units; minus infinity for a sequence that is impossible.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> mr.log_likelihood(model, data).shape
        (1,)
    """
    semiring = Max() if best_path else Sum()
    if not isinstance(data, Batch) and is_tracing():
        data = pack(model, data)
    if isinstance(data, Batch):
        check_batch(model, data)
        return _ask_batch(kernels.log_likelihoods, model, data, semiring, None)
    # On the host, a new number of sequences compiles nothing.
    return as_float(_ask(kernels.log_likelihoods, model, data, semiring))


def _marginal(model: HMM, data: Data, axis: int) -> Any:
    cells = by_frame(kernels.cell_posteriors, model, data, Sum(), 0)
    if isinstance(data, Batch):  # Rounding may take one above 1, which must not cost its gradient.
        return (found := cells.sum(axis)) - jax.lax.stop_gradient(found - found.clip(max=1))
    return [each.sum(axis).clip(max=1) for each in cells]


def posteriors(model: HMM, data: Data) -> Any:
    """Smoothing: each frame's state probabilities given its whole sequence, by forward-backward.

    Args:
        model: The model.
        data: `Sequences`, or a `Batch`.

    Returns:
        A `[time, states]` array for each sequence, of zeros if it is impossible. For a batch, one
            `[sequences, time, states]` array with zeros in the padding.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> mr.posteriors(model, data)[0][:, 1].round().tolist()
        [0.0, 0.0, 0.0, 1.0, 1.0, 1.0]
    """
    return _marginal(model, data, -1)


def mode_posteriors(model: HMM, data: Data) -> Any:
    """Each frame's probabilities of the hidden modes, given its whole sequence.

    Args:
        model: A model from `add_modes` or `hidden_mode_hmm`.
        data: `Sequences`, or a `Batch`.

    Returns:
        A `[time, modes]` array for each sequence; for a batch, one padded with zeros.
    """
    check_is_model(model)
    if model.modes is None:
        raise InputError("this model has no hidden modes")
    return _marginal(model, data, -2)


def best_paths(model: HMM, data: Data) -> Any:
    """Viterbi decoding: the likeliest path of states for each sequence.

    Args:
        model: The model.
        data: `Sequences`, or a `Batch`.

    Returns:
        A `[time]` array for each sequence, of -1 if it is impossible. For a batch, one
            `[sequences, time]` array with -1 in the padding.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> mr.best_paths(model, data)[0].tolist()
        [0, 0, 0, 1, 1, 1]
    """
    return by_frame(kernels.paths, model, data, Max(), -1)


@compiled
def _drawn_paths(arguments: tuple[HMM, Draw, bool], chunk: Chunk, _: None) -> Any:
    model, draw, fast_path = arguments
    return kernels.paths((model, draw.at(chunk.members[0]), fast_path), chunk, None)


def sample_paths(key: PRNGKeyArray, model: HMM, data: Data) -> Any:
    """Draw a path of states for each sequence from its posterior.

    Args:
        key: A JAX random key.
        model: The model.
        data: `Sequences`, or a `Batch`.

    Returns:
        The paths, in the form of `best_paths`.
    """
    check_key(key)
    return by_frame(_drawn_paths, model, data, Draw(key), -1)


@compiled
def _scores(arguments: tuple[HMM, bool], chunk: Chunk, _: None) -> Any:
    model = arguments[0]
    scores = model.emission.scores(model.frames(chunk))
    return (chunk.importance, scores.reshape(len(scores), model.states, -1).max(-1)), None


def unscorable_frame(model: HMM, data: Sequences) -> str:
    """Words for the first frame whose score is NaN or infinite, or that no state can emit."""
    scores = np.concatenate(data.unpack(ask(_scores, model, data)[1]))
    for row, state in np.argwhere(~(scores < np.inf))[:1]:
        return f"{data.place(row)}: {model.emission} gives {scores[row, state]} in state {state}"
    for row in np.flatnonzero((scores == -np.inf).all(1))[:1]:
        return f"{data.place(row)}: {model.emission} gives a density of zero in every state"
    return ""


@compiled
def _in_network(arguments: tuple[HMM, Callable[..., Array], bool], chunk: Chunk, _: None) -> Any:
    model, question, fast_path = arguments
    assert isinstance(chunk.layout, Networks)
    frames = model.frames(chunk, fast_path)
    answer = question(chunk.layout.network, model.weights(chunk, frames))
    return (model.nan_unless_exact(fast_path, chunk.importance), answer), None


def best_node_paths(model: HMM, data: Sequences) -> list[Int[np.ndarray, " time"]]:
    """The best path through each sequence's graph; -1 throughout if there is none."""
    assert data.graphs is not None
    paths = data.unpack(_ask(_in_network, model, data, best_nodes))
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
    by_chunk = _ask(_in_network, model, data, best_endings)
    weights: dict[int, np.ndarray] = {}
    for each, table in zip(data.packed(), by_chunk, strict=True):
        weights.update(zip(each.members.tolist(), np.asarray(table).T, strict=False))
    return [weights[member][: finals[graph]] for member, graph in enumerate(data.graphs)]
