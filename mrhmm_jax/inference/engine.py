"""The total log weight of each sequence in a trellis, whose gradient is the posterior.

Under `Sum` the gradient holds state posteriors and expected arc counts, under `Max` it marks the
best path, and under `Draw` a sampled one. Each costs one backward pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.inference import blocks
from mrhmm_jax.inference.recursion import Beliefs, Counts, Ends, Trellis, backward, forward
from mrhmm_jax.inference.semirings import ENDING, Semiring, Sum
from mrhmm_jax.inference.steps import LogSteps, ScaledSteps, Steps, Switches
from mrhmm_jax.inference.timelines import Constant, Stepwise
from mrhmm_jax.inference.topologies import Dense, Topology
from mrhmm_jax.numerics import branch


class _Pass(NamedTuple):
    beliefs: Beliefs
    finishes: Float[Array, "cells sequences"]
    boundaries: blocks.Boundaries | None


def lane_trellis(
    topology: Topology,
    scores: Float[Array, "nodes modes steps lanes"],
    arcs: Float[Array, "exits nodes #modes #frames"],
    switches: Switches | None,
    restarts: Bool[Array, "steps lanes"],
    last: tuple[Array, Array] | None,
) -> Trellis:
    """`last` gives each sequence's final step and lane.

    None means one sequence, which runs through the lanes in turn and ends with the last.
    """
    steps, lanes = restarts.shape
    ends = Ends(*last or (jnp.array([steps - 1]), jnp.array([lanes - 1])))
    varying = arcs.shape[-1] > 1
    timeline = Stepwise(arcs.reshape(*arcs.shape[:3], *restarts.shape)) if varying else None
    linked = last is None and lanes > 1
    return Trellis(
        topology, Stepwise(scores), timeline or Constant(arcs), switches, restarts, ends, linked
    )


def log_totals(
    trellis: Trellis, semiring: Semiring, *, single: bool = False
) -> Float[Array, " sequences"]:
    """`single` promises one sequence that ends at the last step, which may then run in blocks."""
    steps, suited = len(trellis.restarts), blocks.suits_blocks(trellis, semiring)
    if trellis.linked and not suited:
        trellis = blocks.refolded(trellis, 1)
    elif single and suited and not trellis.linked and steps >= blocks.MIN_STEPS:
        trellis = blocks.refolded(trellis, blocks.block_count(steps))
    return _totals(trellis, semiring)


def filtered_beliefs(trellis: Trellis) -> Beliefs:
    """The log probability of each cell given the frames so far, up to a shift for each frame."""
    steps = LogSteps(trellis.topology, Sum(), trellis.switches)
    beliefs = forward(steps, trellis, jnp.zeros_like(trellis.cell)).beliefs
    assert beliefs is not None
    return beliefs


def _with_steps(trellis: Trellis, semiring: Semiring, run: Callable[[Steps], Any]) -> Any:
    general = LogSteps(trellis.topology, semiring, trellis.switches)
    plain_matrix = isinstance(trellis.topology, Dense) and isinstance(trellis.arcs, Constant)
    if plain_matrix and isinstance(semiring, Sum) and trellis.switches is None:
        needs_logs = ~ScaledSteps.suits(trellis.arcs.values)
        return branch(needs_logs, lambda: run(general), lambda: run(ScaledSteps()))
    return run(general)


def _forward_pass(trellis: Trellis, semiring: Semiring) -> tuple[Array, _Pass]:
    ends = trellis.ends

    def run(steps: Steps) -> tuple[Array, _Pass]:
        boundaries = blocks.find_boundaries(steps, trellis) if trellis.linked else None
        cell = trellis.cell
        entry = jnp.zeros_like(cell) if boundaries is None else boundaries.entries(cell)
        filtered = forward(steps, trellis, entry)
        assert filtered.beliefs is not None
        finishes = steps.lower(filtered.beliefs[ends.step, :, :, ends.lane])
        finishes = finishes.reshape(len(ends.step), -1).T
        if filtered.scales is None:
            scales = filtered.scale[-1] + blocks.earlier_blocks_total(steps, trellis, filtered)
        else:
            scales = filtered.scales[ends.step, ends.lane]
        totals = scales + semiring.merge(finishes)
        return totals, _Pass(filtered.beliefs, finishes, boundaries)

    return _with_steps(trellis, semiring, run)


@jax.custom_vjp
def _totals(trellis: Trellis, semiring: Semiring) -> Array:
    return _forward_pass(trellis, semiring)[0]


def _totals_forward(trellis: Trellis, semiring: Semiring) -> tuple[Array, Any]:
    totals, saved = _forward_pass(trellis, semiring)
    return totals, (trellis, semiring, saved, totals)


def _totals_backward(residuals: Any, importance: Array) -> tuple[Trellis, None]:
    trellis, semiring, saved, totals = residuals
    importance = jnp.where(totals == -jnp.inf, 0.0, importance)
    mass = semiring.at(ENDING).split(saved.finishes) * importance[None]
    mass = mass.reshape(*trellis.cell.shape[:2], -1)
    beyond = jnp.zeros_like(trellis.cell)
    if trellis.linked:
        beyond = blocks.posteriors_beyond(trellis, saved.boundaries) * importance[0]

    def run(steps: Steps) -> Counts:
        endings = jnp.zeros_like(trellis.scores.values).at[:, :, *trellis.ends].add(mass)
        return backward(steps, trellis, saved.beliefs, endings, beyond)

    counts = _with_steps(trellis, semiring, run)
    gradient = eqx.tree_at(
        lambda tree: (tree.scores.values, tree.arcs.values, tree.switches),
        jax.tree.map(lambda _: None, trellis),
        tuple(counts),
        is_leaf=lambda leaf: leaf is None,
    )
    return gradient, None


_totals.defvjp(_totals_forward, _totals_backward)
