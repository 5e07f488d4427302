"""The recursion over many small graphs, one for each sequence, which run side by side as one.

Every node is tied to a state, and stays or leaves as that does. All the graphs begin at step 0.
Steps run in chunks, so that a node reads its scores, and writes its posteriors, as one short row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrhmm_jax.compilation import one_kernel
from mrhmm_jax.inference.links import Joining, Links
from mrhmm_jax.inference.semirings import ENDING, Max, Semiring
from mrhmm_jax.inference.steps import Switches
from mrhmm_jax.inference.windows import CHUNK, add_window, read_window
from mrhmm_jax.numerics import (
    add_trees,
    finite_or_zero,
    leading_max,
    leading_sum,
    pick,
    row,
    with_row,
)

Cells = Float[Array, "modes nodes"]
Totals = Float[Array, " slots"]


class Weights(NamedTuple):
    """All that inference sees of a model. Expected counts come back in the same shapes."""

    scores: Float[Array, "states modes frames"]
    exits: Float[Array, "exits states #modes #frames"]
    switches: Switches | None


class Network(eqx.Module):
    """The graphs of a batch. Padding nodes have a `last_step` of -1, and the last node is one."""

    links: Links
    states: Int[Array, " nodes"]
    entry: Float[Array, " nodes"]
    slot: Int[Array, " nodes"]
    first_frame: Int[Array, " nodes"]
    last_step: Int[Array, " nodes"]
    final_nodes: Int[Array, "finals slots"]
    final_weights: Float[Array, "finals slots"]
    most_steps: int = eqx.field(static=True)

    @property
    def chunks(self) -> Int[Array, ""]:
        return self.last_step.max() // CHUNK + 1

    def frames_of(self, chunk: Array) -> Int[Array, " nodes"]:
        return self.first_frame + jnp.clip(self.last_step, 0, chunk * CHUNK)

    def window(self, table: Array, chunk: Array) -> Float[Array, "chunk *rows modes nodes"]:
        left = self.last_step - chunk * CHUNK
        return read_window(table, self.states, self.frames_of(chunk), left)

    def tied(self, exits: Array) -> Float[Array, "exits modes nodes"] | None:
        """Each node's arcs, unless they vary with time."""
        return exits[..., 0].swapaxes(1, 2)[..., self.states] if exits.shape[-1] == 1 else None


class _Choices(NamedTuple):
    """What the backward pass needs to know of the step out of a frame."""

    lead: Cells  # Of entering each node over staying in it.
    joining: Joining
    moved: Cells | None


def _switching(moved: Cells, switches: Switches) -> Float[Array, "modes modes nodes"]:
    return moved[:, None] + switches[..., None]


def _forward(
    network: Network, weights: Weights, semiring: Semiring, keep: bool
) -> tuple[Totals, Float[Array, "finals modes slots"], Any]:
    """Each sequence's log scale, the log weights of its ends beyond that, and the choices."""
    slots = network.final_nodes.shape[1]
    tied: Any = network.tied(weights.exits)

    def one_step(past: tuple[Cells, Cells], given: Any) -> tuple[tuple[Cells, Cells], Any]:
        (predicted, latest), (step, scores, arcs) = past, given
        stay, leave = tied if arcs is None else arcs
        belief = predicted + scores
        entering, joining = network.links.arrive(belief + leave, semiring)
        staying = belief + stay
        predicted = moved = semiring.merge([staying, entering])
        if weights.switches is not None:
            predicted = semiring.merge(_switching(moved, weights.switches))
        lead = jnp.where(entering == -jnp.inf, -jnp.inf, entering - staying)
        choices = _Choices(lead, joining, None if weights.switches is None else moved)
        latest = jnp.where((step <= network.last_step)[None], belief, latest)
        return (predicted, latest), choices if keep else None

    def run(chunk: Array, predicted: Cells, latest: Cells) -> Any:
        arcs = network.window(weights.exits, chunk) if tied is None else None
        given = _steps(chunk), network.window(weights.scores, chunk), arcs
        return jax.lax.scan(one_step, (predicted, latest), given)

    def one_chunk(chunk: Array, past: Any) -> Any:
        predicted, latest, scale, kept = past
        running = chunk * CHUNK <= network.last_step
        peaks = jnp.where(running, leading_max(predicted), -jnp.inf)
        shift = finite_or_zero(jax.ops.segment_max(peaks, network.slot, slots))
        predicted -= pick(shift, network.slot)[None]
        (predicted, latest), choices = one_kernel(lambda: run(chunk, predicted, latest))
        kept = jax.tree.map(lambda all_, new: with_row(all_, chunk, new), kept, choices)
        return predicted, latest, scale + shift, kept

    entry = jnp.broadcast_to(network.entry[None], (weights.scores.shape[1], len(network.entry)))
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((network.most_steps // CHUNK, *leaf.shape), leaf.dtype),
        jax.eval_shape(run, network.chunks, entry, entry)[1] if keep else None,
    )
    start = entry, entry, jnp.zeros(slots, entry.dtype), blank
    _, latest, scale, kept = jax.lax.fori_loop(0, network.chunks, one_chunk, start)
    ends = pick(latest, network.final_nodes) + network.final_weights[None]
    return scale, ends.swapaxes(0, 1), kept


def _backward(
    network: Network,
    weights: Weights,
    semiring: Semiring,
    saved: tuple[Array, _Choices],
    importance: Totals,
    record: Callable[[Any, Array, Array], Any],
    records: Any,
) -> tuple[Any, Array, Switches | None]:
    """Fold `record(records, chunk, posteriors)` over the chunks, and count arcs and switches."""
    (ends, kept), varying = saved, weights.exits.shape[-1] > 1
    modes, nodes = ends.shape[1], len(network.states)
    mass = semiring.at(ENDING).split(ends.reshape(-1, len(importance))) * importance[None]
    mass = mass.reshape(ends.shape).swapaxes(0, 1)
    endings = jnp.zeros((modes, nodes), mass.dtype).at[:, network.final_nodes].add(mass)

    def one_step(future: Any, given: tuple[Array, _Choices]) -> Any:
        (later, used, switched), (step, choices) = future, given
        now = semiring.at(step)
        if weights.switches is not None:
            assert choices.moved is not None
            flow = now.at(2).split(_switching(choices.moved, weights.switches)) * later[None]
            later, switched = leading_sum(flow, axis=1), switched + flow
        entered = later * now.at(0).share(choices.lead)
        stayed, left = later - entered, network.links.depart(entered, choices.joining, now.at(1))
        posterior = jnp.where((step == network.last_step)[None], endings, stayed + left)
        if varying:
            return (posterior, None, switched), (posterior, jnp.stack([stayed, left]))
        return (posterior, add_trees(used, (stayed, left)), switched), (posterior, None)

    def one_chunk(done: Array, future: Any) -> Any:
        carried, records, exits = future
        chunk = network.chunks - 1 - done
        given = _steps(chunk), jax.tree.map(lambda leaf: row(leaf, chunk), kept)
        carried, (posteriors, arcs) = one_kernel(
            lambda: jax.lax.scan(one_step, carried, given, reverse=True)
        )
        if varying:
            exits = add_window(exits, network.states, network.frames_of(chunk), arcs)
        return carried, record(records, chunk, posteriors), exits

    zeros = jnp.zeros_like(endings)
    switched = None if weights.switches is None else jnp.stack([zeros] * modes)
    start = (zeros, None if varying else (zeros, zeros), switched)
    (_, used, switched), records, exits = jax.lax.fori_loop(
        0, network.chunks, one_chunk, (start, records, jnp.zeros_like(weights.exits))
    )
    if not varying:
        by_node = jnp.stack(used).sum(1, keepdims=True) if exits.shape[2] == 1 else jnp.stack(used)
        (exits,) = jax.vjp(network.tied, exits)[1](by_node)
    return records, exits, None if switched is None else switched.sum(-1)


def _steps(chunk: Array) -> Int[Array, " chunk"]:
    return chunk * CHUNK + jnp.arange(CHUNK, dtype=chunk.dtype)


def _merged(scale: Totals, ends: Array, semiring: Semiring) -> Totals:
    return scale + semiring.merge(ends.reshape(-1, len(scale)))


@jax.custom_vjp
def network_totals(network: Network, weights: Weights, semiring: Semiring) -> Totals:
    """The log weight of the sequence in each slot. Its gradient is the expected counts."""
    return _merged(*_forward(network, weights, semiring, keep=False)[:2], semiring)


def _totals_forward(network: Network, weights: Weights, semiring: Semiring) -> tuple[Totals, Any]:
    scale, ends, kept = _forward(network, weights, semiring, keep=True)
    return _merged(scale, ends, semiring), (network, weights, semiring, (ends, kept))


def _totals_backward(residuals: Any, importance: Totals) -> tuple[None, Weights, None]:
    network, weights, semiring, saved = residuals

    def record(table: Array, chunk: Array, posteriors: Array) -> Array:
        return add_window(table, network.states, network.frames_of(chunk), posteriors)

    blank = jnp.zeros_like(weights.scores)
    counts = _backward(network, weights, semiring, saved, importance, record, blank)
    return None, Weights(*counts), None


network_totals.defvjp(_totals_forward, _totals_backward)


def best_endings(network: Network, weights: Weights) -> Float[Array, "finals slots"]:
    """The log weight of the best path into each final node."""
    scale, ends, _ = _forward(network, weights, Max(), keep=False)
    return scale[None] + ends.max(1)


def best_nodes(network: Network, weights: Weights) -> Int[Array, " frames"]:
    """The node of the best path at each frame; -1 if there is none."""
    scale, ends, kept = _forward(network, weights, Max(), keep=True)
    numbers = 1 + jnp.arange(len(network.states), dtype=scale.dtype)

    def record(table: Array, chunk: Array, on_path: Array) -> Array:
        marks = on_path * numbers[None, None]
        return add_window(table, jnp.zeros_like(network.states), network.frames_of(chunk), marks)

    blank, ones = jnp.zeros_like(weights.scores[:1, :1]), jnp.ones_like(scale)
    marks = _backward(network, weights, Max(), (ends, kept), ones, record, blank)[0]
    return marks[0, 0].astype(jnp.int32) - 1
