"""The engine for one sequence of log-probabilities. All of it works under jit, vmap and grad.

`log_transitions` is `[from, to]`, or `[time - 1, from, to]` for arcs that vary. With a `Banded` or
`Sparse` topology its last axis runs over each node's exits instead. `log_final` weighs the last
state. `states` ties each node to a column of `log_likelihoods`. Frames from `length` on are
padding and may hold anything. An impossible sequence has log-likelihood minus infinity, posteriors
of zero and a path of -1.
"""

from typing import Any, NamedTuple, TypedDict, Unpack

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.lanes import Lanes
from mrhmm_jax.inference.layouts import Route
from mrhmm_jax.inference.semirings import Draw, Max, Semiring, Sum
from mrhmm_jax.inference.topologies import Dense, Sparse, Topology
from mrhmm_jax.inference.trellis import Weights
from mrhmm_jax.platforms import Platform, chosen_platform

Initial = Float[ArrayLike, " nodes"]
Arcs = Float[ArrayLike, "*steps nodes exits"]
Scores = Float[ArrayLike, "time states"]


class Options(TypedDict, total=False):
    log_final: Float[ArrayLike, " nodes"] | None
    topology: Topology | None
    states: Int[ArrayLike, " nodes"] | None
    length: Int[ArrayLike, ""] | None


class Posterior(NamedTuple):
    """The result of `forward_backward`.

    Attributes:
        log_likelihood: That of the sequence, a scalar.
        posteriors: The probability of each node at each frame, `[time, nodes]`.
        arc_counts: The expected uses of each arc, in the shape of `log_transitions`.
    """

    log_likelihood: Float[Array, ""]
    posteriors: Float[Array, "time nodes"]
    arc_counts: Float[Array, "*steps nodes exits"]


class Path(NamedTuple):
    """The result of `viterbi`.

    Attributes:
        log_probability: The joint log probability of the path and the frames, a scalar.
        states: The node at each frame, `[time]`; -1 in the padding, or if there is no path.
    """

    log_probability: Float[Array, ""]
    states: Int[Array, " time"]


class _Chain(eqx.Module):
    """The inputs, whose first frame's scores include the initial weights."""

    scores: Float[Array, "time nodes"]
    arcs: Float[Array, "*steps nodes exits"]
    final: Float[Array, " nodes"]
    padding: Int[Array, ""]
    topology: Topology
    platform: Platform = eqx.field(static=True)

    def laid_out(self, scores: Array, arcs: Array, final: Array) -> tuple[Weights, Lanes]:
        length = len(scores) - self.padding
        lanes, time = Lanes.of_one(len(scores), length, self.platform)
        rows = jnp.clip(time, 0, len(scores) - 1)
        scores = jnp.where(time[:, None] >= 0, scores[rows], 0.0).at[-1].add(final)
        if arcs.ndim == 3:
            leads_on = (time >= 0) & (time < length - 1)
            arcs = jnp.pad(arcs, [(0, 1), (0, 0), (0, 0)])[rows]
            table = jnp.where(leads_on[:, None, None], arcs, 0.0).T
        else:
            table = arcs.T[..., None]
        return Weights(scores.T[:, None], table[:, :, None], None), lanes


def _in_range(name: str, given: ArrayLike | None, least: int, most: int) -> Bool[Array, ""] | bool:
    """A traced value cannot raise, so one that is out of range makes the sequence impossible."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jnp.all((least <= jnp.asarray(given)) & (jnp.asarray(given) <= most))
    if given is not None and not np.all((least <= np.asarray(given)) & (np.asarray(given) <= most)):
        raise InputError(f"{name} must lie between {least} and {most}")
    return True


def _chain(
    log_initial: Initial,
    log_transitions: Arcs,
    log_likelihoods: Scores,
    *,
    log_final: ArrayLike | None = None,
    topology: Topology | None = None,
    states: ArrayLike | None = None,
    length: ArrayLike | None = None,
) -> _Chain:
    given = [jnp.asarray(values) for values in (log_initial, log_transitions, log_likelihoods)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(float, jnp.float32, *given)
    initial, arcs, scores = (values.astype(dtype) for values in given)
    chex.assert_rank([initial, arcs, scores], [1, {2, 3}, 2], exception_type=ValueError)
    valid = _in_range("length", length, 1, len(scores))
    valid &= _in_range("states", states, 0, scores.shape[1] - 1)
    if valid is not True:
        initial = jnp.where(valid, initial, -jnp.inf)
        length = None if length is None else jnp.clip(jnp.asarray(length), 1, len(scores))
    if states is not None:
        scores = scores[:, jnp.asarray(states)]
    final = jnp.zeros_like(initial) if log_final is None else jnp.asarray(log_final, dtype)
    nodes, time = len(initial), len(scores)
    exits = nodes if isinstance(topology, Dense | None) else None
    if isinstance(topology, Sparse):
        exits = len(topology.outgoing)
    steps = (time - 1,) * (arcs.ndim - 2)
    chex.assert_axis_dimension_gt(scores, 0, 0, exception_type=ValueError)
    chex.assert_shape(scores, (time, nodes), exception_type=ValueError)
    chex.assert_shape(arcs, (*steps, nodes, exits), exception_type=ValueError)
    chex.assert_shape(final, (nodes,), exception_type=ValueError)
    padding = time - jnp.asarray(time if length is None else length, int)
    return _Chain(
        scores.at[0].add(initial), arcs, final, padding, topology or Dense(), chosen_platform()
    )


@compiled
def _solve(chain: _Chain, semiring: Semiring) -> Posterior:
    given = chain.scores, chain.arcs, chain.final
    weights, pull_back, lanes = jax.vjp(chain.laid_out, *given, has_aux=True)
    (value,), counts = lanes.counts(weights, Route(chain.topology, semiring))
    gradients = pull_back(counts)
    return Posterior(_with_gradients(value, given, gradients), *gradients[:2])


@jax.custom_jvp
def _with_gradients(value: Array, inputs: tuple[Array, ...], gradients: tuple[Array, ...]) -> Array:
    """The value, whose derivative reuses the counts. Theirs in turn gives the second derivative."""
    return value


@_with_gradients.defjvp
def _first_order(primals: Any, tangents: Any) -> tuple[Array, Array]:
    terms = [
        (jnp.where(jnp.isfinite(at), change, 0.0) * slope).sum()
        for at, slope, change in zip(*primals[1:], tangents[1], strict=True)
    ]
    return _with_gradients(*primals), jnp.stack(terms).sum()


def _path(solved: Posterior) -> Path:
    visited = solved.posteriors.max(1) > 0
    return Path(solved.log_likelihood, jnp.where(visited, solved.posteriors.argmax(1), -1))


def forward_backward(
    log_initial: Initial, log_transitions: Arcs, log_likelihoods: Scores, **options: Unpack[Options]
) -> Posterior:
    """The forward-backward algorithm for one sequence, on log probabilities of your own.

    It works under `jit`, `vmap` and `grad`. An impossible sequence has a log-likelihood of minus
    infinity and posteriors of zero. A node is a state of the chain, unless `states` ties several.

    Args:
        log_initial: `[nodes]`.
        log_transitions: `[from, to]`, or `[time - 1, from, to]` for arcs that vary. With a `Banded`
            or `Sparse` topology, the last axis runs over each node's exits instead.
        log_likelihoods: The log density of each frame in each state, `[time, states]`.
        **options: `log_final`, the log weight of ending in each node, `[nodes]`. `topology`, which
            is `Banded()` or `Sparse(successors)`, and dense by default. `states`, the column of
            `log_likelihoods` for each node, `[nodes]`. `length`, from which on the frames are
            padding and may hold anything.

    Returns:
        A `Posterior`, with the `log_likelihood`, the `posteriors` and the `arc_counts`.

    Examples:
        >>> initial, arcs = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.2, 0.8]])
        >>> scores = np.log([[0.7, 0.1], [0.4, 0.3], [0.01, 0.6]])
        >>> found = mr.forward_backward(initial, arcs, scores)
        >>> round(float(found.log_likelihood), 2), found.posteriors.shape
        (-3.92, (3, 2))
    """
    return _solve(_chain(log_initial, log_transitions, log_likelihoods, **options), Sum())


def viterbi(
    log_initial: Initial, log_transitions: Arcs, log_likelihoods: Scores, **options: Unpack[Options]
) -> Path:
    """The Viterbi algorithm: the likeliest path of one sequence, on log probabilities of your own.

    Args:
        log_initial: `[nodes]`.
        log_transitions: As for `forward_backward`.
        log_likelihoods: `[time, states]`.
        **options: `log_final`, `topology`, `states` and `length`, as for `forward_backward`.

    Returns:
        A `Path`, with its `log_probability` and its `states`.

    Examples:
        >>> initial, arcs = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.2, 0.8]])
        >>> scores = np.log([[0.7, 0.1], [0.4, 0.3], [0.01, 0.6]])
        >>> mr.viterbi(initial, arcs, scores).states.tolist()
        [0, 0, 1]
    """
    return _path(_solve(_chain(log_initial, log_transitions, log_likelihoods, **options), Max()))


def sample_path(
    key: PRNGKeyArray,
    log_initial: Initial,
    log_transitions: Arcs,
    log_likelihoods: Scores,
    **options: Unpack[Options],
) -> Int[Array, " time"]:
    """Draw one path from the posterior, by forward filtering and backward sampling.

    Args:
        key: A JAX random key.
        log_initial: `[nodes]`.
        log_transitions: As for `forward_backward`.
        log_likelihoods: `[time, states]`.
        **options: `log_final`, `topology`, `states` and `length`, as for `forward_backward`.

    Returns:
        The node at each frame, `[time]`; -1 in the padding, or if there is no path.
    """
    chain = _chain(log_initial, log_transitions, log_likelihoods, **options)
    return _path(_solve(chain, Draw(key))).states


def forward_filter(
    log_initial: Initial, log_transitions: Arcs, log_likelihoods: Scores, **options: Unpack[Options]
) -> Float[Array, "time nodes"]:
    """The forward algorithm: each frame's state probabilities given the frames up to it.

    Args:
        log_initial: `[nodes]`.
        log_transitions: As for `forward_backward`.
        log_likelihoods: `[time, states]`.
        **options: `topology`, `states` and `length`, as for `forward_backward`. `log_final` is
            ignored.

    Returns:
        The filtered probabilities, `[time, nodes]`.
    """
    options["log_final"] = None
    chain = _chain(log_initial, log_transitions, log_likelihoods, **options)
    return _filter(chain)


@compiled
def _filter(chain: _Chain) -> Float[Array, "time nodes"]:
    weights, pull_back, lanes = jax.vjp(
        chain.laid_out, chain.scores, chain.arcs, chain.final, has_aux=True
    )
    cells = jnp.exp(lanes.filtered(weights, chain.topology))
    return pull_back(Weights(cells, jnp.zeros_like(weights.exits), None))[0]
