"""The forward and backward loops over a trellis. Lanes are independent and run side by side."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.inference.steps import Belief, Steps, Switches
from mrhmm_jax.inference.timelines import Constant, Step, Timeline
from mrhmm_jax.inference.topologies import Topology
from mrhmm_jax.numerics import add_trees, sum_to

Beliefs = Float[Array, "steps nodes modes lanes"]


class Ends(NamedTuple):
    """Where each sequence may finish, and with what log weight."""

    step: Int[Array, " sequences"]
    lane: Int[Array, " sequences"]
    nodes: Int[Array, "choices #sequences"]
    log_weights: Float[Array, "choices #sequences"]


class Trellis(eqx.Module):
    """Sequences laid end to end in lanes, with everything that weighs a path through them.

    The arcs at a step lead out of it. A restart forgets the past, so the scores of a first frame
    must include the initial weights. With `entry`, there are no restarts: one lane holds many
    unconnected graphs that all begin at step 0, and only the first `length` steps are run. With
    `linked`, each lane continues the one before it, and together they hold one sequence.
    """

    topology: Topology
    scores: Timeline
    arcs: Timeline
    switches: Switches | None
    restarts: Bool[Array, "steps lanes"]
    ends: Ends
    entry: Belief | None = None
    length: Int[Array, ""] | None = None
    linked: bool = eqx.field(static=True, default=False)

    @property
    def steps(self) -> int | Int[Array, ""]:
        return len(self.restarts) if self.length is None else self.length

    @property
    def cell(self) -> jax.ShapeDtypeStruct:
        """The shape and type of one belief."""
        return jax.eval_shape(self.scores.at, jnp.zeros((), jnp.int32))


class Filtered(NamedTuple):
    """Rescaled forward beliefs, with the running log scale that was taken out of them."""

    beliefs: Beliefs | None
    scales: Float[Array, "steps lanes"] | None
    last: Belief
    predicted: Belief
    scale: Float[Array, " lanes"]
    scale_error: Float[Array, " lanes"]


class Counts(NamedTuple):
    """Expected uses of every score and arc: the gradient of the total log weight."""

    scores: Array
    arcs: Array
    switches: Switches | None


def _lifted_arcs(steps: Steps, trellis: Trellis) -> Timeline:
    return trellis.arcs.holding(steps.lift(trellis.arcs.values))


def _row(values: Array, step: Step) -> Array:
    return jax.lax.dynamic_index_in_dim(values, step, keepdims=False, allow_negative_indices=False)


def _with_row(values: Array | None, step: Step, row: Array) -> Array | None:
    if values is None:
        return None
    return jax.lax.dynamic_update_index_in_dim(values, row, step, 0, allow_negative_indices=False)


def forward(steps: Steps, trellis: Trellis, entry: Belief, *, keep: bool = True) -> Filtered:
    """Filter from the log weights `entry`. `keep=False` stores nothing for each step."""
    arcs = _lifted_arcs(steps, trellis)

    def one_step(step: Step, past: Filtered) -> Filtered:
        restart = _row(trellis.restarts, step)
        belief, shift = steps.absorb(past.predicted, restart, trellis.scores.at(step))
        # Kahan summation: a plain float32 sum drifts over a long sequence.
        before = jnp.where(restart, 0.0, past.scale)
        term = shift - jnp.where(restart, 0.0, past.scale_error)
        scale = before + term
        return Filtered(
            _with_row(past.beliefs, step, belief),
            _with_row(past.scales, step, scale),
            belief,
            steps.advance(belief, arcs.at(step)),
            scale,
            (scale - before) - term,
        )

    count, zeros = len(trellis.restarts), jnp.zeros(entry.shape[-1], entry.dtype)
    beliefs = jnp.zeros((count, *entry.shape), entry.dtype) if keep else None
    scales = jnp.zeros((count, *zeros.shape), entry.dtype) if keep else None
    start = Filtered(beliefs, scales, entry, steps.lift(entry), zeros, zeros)
    return jax.lax.fori_loop(0, trellis.steps, one_step, start)


def backward(
    steps: Steps, trellis: Trellis, beliefs: Beliefs, endings: Beliefs, beyond: Belief
) -> Counts:
    """Spread posterior mass back from `endings`, and from `beyond` the last step."""
    arcs = _lifted_arcs(steps, trellis)

    def one_step(done: Step, future: tuple[Belief, Counts]) -> tuple[Belief, Counts]:
        step = trellis.steps - 1 - done
        later, tally = future
        posterior, used, switched = steps.retreat(_row(beliefs, step), arcs.at(step), later, step)
        posterior = posterior + _row(endings, step)
        return jnp.where(_row(trellis.restarts, step)[None, None], 0.0, posterior), Counts(
            trellis.scores.count(tally.scores, step, posterior),
            arcs.count(tally.arcs, step, used),
            add_trees(tally.switches, switched),
        )

    first = jnp.zeros((), jnp.int32)
    shapes: Any = jax.eval_shape(lambda: steps.retreat(beyond, arcs.at(first), beyond, first))
    blank = Counts(
        trellis.scores.blank(shapes[0]),
        arcs.blank(shapes[1]),
        jax.tree.map(jnp.zeros_like, trellis.switches),
    )
    _, counts = jax.lax.fori_loop(0, trellis.steps, one_step, (beyond, blank))
    if isinstance(arcs, Constant):
        return counts._replace(arcs=sum_to(counts.arcs, arcs.values.shape))
    return counts
