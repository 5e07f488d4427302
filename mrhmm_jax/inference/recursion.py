"""The forward and backward loops over a trellis. Lanes are independent and run side by side."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.compilation import native_loop, one_kernel
from mrhmm_jax.inference.steps import Belief, Steps, Switches
from mrhmm_jax.inference.timelines import Constant, Step, Timeline
from mrhmm_jax.inference.topologies import Topology
from mrhmm_jax.numerics import add_trees, row, sum_to, with_row

Beliefs = Float[Array, "steps nodes modes lanes"]


class Ends(NamedTuple):
    """Where each sequence finishes."""

    step: Int[Array, " sequences"]
    lane: Int[Array, " sequences"]


class Trellis(eqx.Module):
    """Sequences laid end to end in lanes, with everything that weighs a path through them.

    The arcs at a step lead out of it. A restart forgets the past, so the scores of a first frame
    must include the initial weights. With `linked`, each lane continues the one before it, and
    together they hold one sequence.
    """

    topology: Topology
    scores: Timeline
    arcs: Timeline
    switches: Switches | None
    restarts: Bool[Array, "steps lanes"]
    ends: Ends
    linked: bool = eqx.field(static=True, default=False)

    @property
    def cell(self) -> jax.ShapeDtypeStruct:
        """The shape and type of one belief."""
        *cells, _, lanes = self.scores.values.shape
        return jax.ShapeDtypeStruct((*cells, lanes), self.scores.values.dtype)


class Filtered(NamedTuple):
    """Rescaled forward beliefs, with the running log scale that was taken out of them.

    Linked lanes have only one end, so they keep no `scales`.
    """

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


def _loop(count: int, step: Any, start: Any, belief: Belief) -> Any:
    # XLA folds a blank belief of one number into a constant, which a native loop must not be given.
    if belief.size == 1:
        return jax.lax.fori_loop(0, count, step, start)
    return native_loop(count, step, start)


def forward(steps: Steps, trellis: Trellis, entry: Belief, *, keep: bool = True) -> Filtered:
    """Filter from the log weights `entry`. `keep=False` stores nothing for each step."""
    arcs = _lifted_arcs(steps, trellis)

    def one_step(step: Step, past: Filtered) -> Filtered:
        restart = row(trellis.restarts, step)
        belief, shift = steps.absorb(past.predicted, restart, trellis.scores.at(step))
        # Kahan summation: a plain float32 sum drifts over a long sequence.
        before = jnp.where(restart, 0.0, past.scale)
        term = shift - jnp.where(restart, 0.0, past.scale_error)
        scale = before + term
        return Filtered(
            None if past.beliefs is None else with_row(past.beliefs, step, belief),
            None if past.scales is None else with_row(past.scales, step, scale),
            belief,
            steps.advance(belief, arcs.at(step)),
            scale,
            (scale - before) - term,
        )

    # These zeros come from the data so that they are no constant either, even with one lane.
    count, zeros = len(trellis.restarts), 0 * trellis.restarts[0].astype(entry.dtype)
    beliefs = jnp.zeros((count, *entry.shape), entry.dtype) if keep else None
    scales = jnp.zeros((count, *zeros.shape), entry.dtype) if keep and not trellis.linked else None
    start = Filtered(beliefs, scales, entry, steps.lift(entry), zeros, zeros)
    return _loop(count, one_step, start, entry)


def backward(
    steps: Steps,
    trellis: Trellis,
    beliefs: Beliefs,
    endings: Float[Array, "nodes modes steps lanes"],
    beyond: Belief,
) -> Counts:
    """Spread posterior mass back from `endings`, and from `beyond` the last step."""
    arcs, count = _lifted_arcs(steps, trellis), len(trellis.restarts)

    def one_step(done: Step, future: tuple[Belief, Counts]) -> tuple[Belief, Counts]:
        step = count - 1 - done
        later, tally = future
        posterior, used, switched = steps.retreat(row(beliefs, step), arcs.at(step), later, step)
        # The posteriors overwrite the endings, which spares an array of their size.
        posterior = one_kernel(lambda: posterior + row(tally.scores, step, -2))
        return jnp.where(row(trellis.restarts, step)[None, None], 0.0, posterior), Counts(
            with_row(tally.scores, step, posterior, -2),
            arcs.count(tally.arcs, step, used),
            add_trees(tally.switches, switched),
        )

    first = jnp.zeros((), jnp.int32)
    shapes: Any = jax.eval_shape(lambda: steps.retreat(beyond, arcs.at(first), beyond, first))
    blank = Counts(endings, arcs.blank(shapes[1]), jax.tree.map(jnp.zeros_like, shapes[2]))
    counts = _loop(count, one_step, (beyond, blank), beyond)[1]
    used = sum_to(counts.arcs, arcs.values.shape) if isinstance(arcs, Constant) else counts.arcs
    return Counts(counts.scores, used, None if counts.switches is None else counts.switches.sum(-1))
