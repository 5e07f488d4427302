"""The recursion over many small graphs, one for each sequence, which run side by side as one.

Every node is tied to a state, and stays or leaves as that does. All the graphs begin at step 0.
Steps run in windows, so that a node reads its scores, and writes its posteriors, as one short row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.compilation import differentiated_as
from mrhmm_jax.inference.layouts import Layout, Places, Route, Totals
from mrhmm_jax.inference.links import Joining, Links
from mrhmm_jax.inference.semirings import ENDING, Max, Semiring
from mrhmm_jax.inference.trellis import Switches, Weights
from mrhmm_jax.inference.windows import WINDOW, add_window, read_window
from mrhmm_jax.numerics import (
    add_trees,
    finite_or_zero,
    leading_max,
    leading_sum,
    pick,
    row,
    with_row,
)
from mrhmm_jax.pytrees import replace

Cells = Float[Array, "modes nodes"]


class JoinedGraphs(eqx.Module):
    """The graphs of a chunk. Padding nodes have a `last_step` of -1, and the last node is one."""

    links: Links
    states: Int[Array, " nodes"]
    entry: Float[Array, " nodes"]
    slot: Int[Array, " nodes"]
    first_frame: Int[Array, " nodes"]
    last_step: Int[Array, " nodes"]
    final_nodes: Int[Array, "finals slots"]
    final_weights: Float[Array, "finals slots"]
    most_steps: int = eqx.field(static=True)
    stops_early: bool = eqx.field(static=True, default=True)  # After the longest sequence.

    @property
    def windows(self) -> Any:
        return self.last_step.max() // WINDOW + 1 if self.stops_early else self.most_steps // WINDOW

    def frames_of(self, number: Array) -> Int[Array, " nodes"]:
        return self.first_frame + jnp.clip(self.last_step, 0, number * WINDOW)

    def window(self, table: Array, number: Array) -> Float[Array, "window *rows modes nodes"]:
        left = self.last_step - number * WINDOW
        return read_window(table, self.states, self.frames_of(number), left)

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
    network: JoinedGraphs, weights: Weights, semiring: Semiring, keep: bool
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

    def run(number: Array, predicted: Cells, latest: Cells) -> Any:
        arcs = network.window(weights.exits, number) if tied is None else None
        given = _steps(number), network.window(weights.scores, number), arcs
        return jax.lax.scan(one_step, (predicted, latest), given)

    def one_window(number: Array, past: Any) -> Any:
        (predicted, latest, scale, kept), number = past, number.astype(network.last_step.dtype)
        running = number * WINDOW <= network.last_step
        peaks = jnp.where(running, leading_max(predicted), -jnp.inf)
        shift = finite_or_zero(
            jax.ops.segment_max(jax.lax.stop_gradient(peaks), network.slot, slots)
        )
        predicted -= pick(shift, network.slot)[None]
        (predicted, latest), choices = run(number, predicted, latest)
        kept = jax.tree.map(lambda all_, new: with_row(all_, number, new), kept, choices)
        return predicted, latest, scale + shift, kept

    entry = jnp.broadcast_to(network.entry[None], (weights.scores.shape[1], len(network.entry)))
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((network.most_steps // WINDOW, *leaf.shape), leaf.dtype),
        jax.eval_shape(run, network.last_step[0], entry, entry)[1] if keep else None,
    )
    start = entry, entry, jnp.zeros(slots, entry.dtype), blank
    _, latest, scale, kept = jax.lax.fori_loop(0, network.windows, one_window, start)
    ends = pick(latest, network.final_nodes) + network.final_weights[None]
    return scale, ends.swapaxes(0, 1), kept


def _backward(
    network: JoinedGraphs,
    weights: Weights,
    semiring: Semiring,
    saved: tuple[Array, _Choices],
    record: Callable[[Any, Array, Array], Any],
    records: Any,
) -> tuple[Any, Array, Switches | None]:
    """Fold `record(records, number, posteriors)` over the windows, and count arcs and switches."""
    (ends, kept), varying = saved, weights.exits.shape[-1] > 1
    modes, nodes = ends.shape[1], len(network.states)
    mass = semiring.at(ENDING).split(ends.reshape(-1, ends.shape[-1]))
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

    def one_window(done: Array, future: Any) -> Any:
        carried, records, exits = future
        number = (network.windows - 1 - done).astype(network.last_step.dtype)
        given = _steps(number), jax.tree.map(lambda leaf: row(leaf, number), kept)
        carried, (posteriors, arcs) = jax.lax.scan(one_step, carried, given, reverse=True)
        if varying:
            exits = add_window(exits, network.states, network.frames_of(number), arcs)
        return carried, record(records, number, posteriors), exits

    zeros = jnp.zeros_like(endings)
    switched = None if weights.switches is None else jnp.stack([zeros] * modes)
    start = (zeros, None if varying else (zeros, zeros), switched)
    (_, used, switched), records, exits = jax.lax.fori_loop(
        0, network.windows, one_window, (start, records, jnp.zeros_like(weights.exits))
    )
    if not varying:
        by_node = jnp.stack(used).sum(1, keepdims=True) if exits.shape[2] == 1 else jnp.stack(used)
        (exits,) = jax.vjp(network.tied, exits)[1](by_node)
    return records, exits, None if switched is None else switched.sum(-1)


def _steps(number: Array) -> Int[Array, " window"]:
    return number * WINDOW + jnp.arange(WINDOW, dtype=number.dtype)


def _merged(scale: Totals, ends: Array, semiring: Semiring) -> Totals:
    return scale + semiring.merge(ends.reshape(-1, len(scale)))


def _totals(network: JoinedGraphs, weights: Weights, semiring: Semiring) -> Totals:
    return _merged(*_forward(network, weights, semiring, keep=False)[:2], semiring)


def _counts(network: JoinedGraphs, weights: Weights, semiring: Semiring) -> tuple[Totals, Weights]:
    def record(table: Array, number: Array, posteriors: Array) -> Array:
        return add_window(table, network.states, network.frames_of(number), posteriors)

    scale, ends, kept = _forward(network, weights, semiring, keep=True)
    blank = jnp.zeros_like(weights.scores)
    counts = _backward(network, weights, semiring, (ends, kept), record, blank)
    return _merged(scale, ends, semiring), Weights(*counts)


class Networks(Layout):
    """Sequences of like length with a graph each. Frames run sequence by sequence."""

    network: JoinedGraphs
    wanted: Bool[Array, "tiles states"]

    @property
    def state_mask(self) -> Bool[Array, "tiles states"]:
        return self.wanted

    @property
    def scratch(self) -> int:
        return self.network.most_steps * self.network.states.shape[-1]

    def places(self, starts: Places, within: Places) -> Places:
        return starts + within

    def rolled(self, values: Float[Array, "dim frames"], lag: int) -> Float[Array, "dim frames"]:
        return jnp.roll(values, lag, 1)

    def totals(self, weights: Weights, route: Route) -> Totals:
        return _stopping_early(_totals, self.network, weights, route.semiring)

    def counts(self, weights: Weights, route: Route) -> tuple[Totals, Weights]:
        return _stopping_early(_counts, self.network, weights, route.semiring)


def _stopping_early(recursion: Callable[..., Any], network: JoinedGraphs, *given: Any) -> Any:
    """Derivatives need a loop of fixed length, so they alone run on to the end."""

    def to_the_end(network: JoinedGraphs, *given: Any) -> Any:
        return recursion(replace(network, stops_early=False), *given)

    return differentiated_as(to_the_end, recursion, network, *given)


def best_endings(network: JoinedGraphs, weights: Weights) -> Float[Array, "finals slots"]:
    """The log weight of the best path into each final node."""
    scale, ends, _ = _forward(network, weights, Max(), keep=False)
    return scale[None] + ends.max(1)


def best_nodes(network: JoinedGraphs, weights: Weights) -> Int[Array, " frames"]:
    """The node of the best path at each frame; -1 if there is none."""
    scale, ends, kept = _forward(network, weights, Max(), keep=True)
    numbers = 1 + jnp.arange(len(network.states), dtype=scale.dtype)

    def record(table: Array, number: Array, on_path: Array) -> Array:
        marks = on_path * numbers[None, None]
        return add_window(table, jnp.zeros_like(network.states), network.frames_of(number), marks)

    blank = jnp.zeros_like(weights.scores[:1, :1])
    marks = _backward(network, weights, Max(), (ends, kept), record, blank)[0]
    return marks[0, 0].astype(jnp.int32) - 1
