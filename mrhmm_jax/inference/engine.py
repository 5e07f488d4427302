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
from mrhmm_jax.inference.recursion import Beliefs, Ends, Trellis, backward, forward
from mrhmm_jax.inference.semirings import Semiring, Sum
from mrhmm_jax.inference.steps import LogSteps, ScaledSteps, Steps, Switches
from mrhmm_jax.inference.timelines import Constant, Stepwise
from mrhmm_jax.inference.topologies import Dense, Topology
from mrhmm_jax.numerics import branch

_ENDING = 2**31 - 1  # The random event of choosing an end, apart from every step's.


class _Pass(NamedTuple):
    beliefs: Beliefs
    finishes: Float[Array, "choices_and_modes sequences"]
    boundaries: blocks.Boundaries | None


def lane_trellis(
    topology: Topology,
    scores: Float[Array, "nodes modes steps lanes"],
    arcs: Float[Array, "exits nodes #modes #frames"],
    switches: Switches | None,
    restarts: Bool[Array, "steps lanes"],
    last: tuple[Array, Array] | None,
) -> Trellis:
    """`last` gives each sequence's final step and lane; None means one that ends with the lane."""
    step, lane = last or (jnp.array([len(restarts) - 1]), jnp.array([0]))
    nodes = jnp.arange(len(scores))[:, None]
    ends = Ends(step, lane, nodes, jnp.zeros(nodes.shape, scores.dtype))
    varying = arcs.shape[-1] > 1
    timeline = Stepwise(arcs.reshape(*arcs.shape[:3], *restarts.shape)) if varying else None
    return Trellis(topology, Stepwise(scores), timeline or Constant(arcs), switches, restarts, ends)


def log_totals(
    trellis: Trellis, semiring: Semiring, *, single: bool = False
) -> Float[Array, " sequences"]:
    """`single` promises one sequence that ends at the last step, which may then run in blocks."""
    if single and isinstance(semiring, Sum) and blocks.worth_blocking(trellis):
        trellis = blocks.cut_into_blocks(trellis)
    return _totals(trellis, semiring)


def filtered_beliefs(trellis: Trellis) -> Beliefs:
    """The log probability of each cell given the frames so far, up to a shift for each frame."""
    steps = LogSteps(trellis.topology, Sum(), trellis.switches, rescale=True)
    beliefs = forward(steps, trellis, jnp.zeros_like(trellis.cell)).beliefs
    assert beliefs is not None
    return beliefs


def _with_steps(trellis: Trellis, semiring: Semiring, run: Callable[[Steps], Any]) -> Any:
    general = LogSteps(trellis.topology, semiring, trellis.switches, rescale=trellis.entry is None)
    plain_matrix = isinstance(trellis.topology, Dense) and isinstance(trellis.arcs, Constant)
    if plain_matrix and isinstance(semiring, Sum) and trellis.switches is None:
        needs_logs = ~ScaledSteps.suits(trellis.arcs.values)
        return branch(needs_logs, lambda: run(general), lambda: run(ScaledSteps()))
    return run(general)


def _end_cells(ends: Ends) -> tuple[Any, ...]:
    return ends.step[None], ends.nodes, slice(None), ends.lane[None]


def _forward_pass(trellis: Trellis, semiring: Semiring) -> tuple[Array, _Pass]:
    ends = trellis.ends

    def run(steps: Steps) -> tuple[Array, _Pass]:
        boundaries = blocks.find_boundaries(steps, trellis) if trellis.linked else None
        if boundaries is not None:
            entry = boundaries.entries(trellis.cell)
        else:
            entry = jnp.zeros_like(trellis.cell) if trellis.entry is None else trellis.entry
        filtered = forward(steps, trellis, entry)
        assert filtered.beliefs is not None and filtered.scales is not None
        finishes = steps.lower(filtered.beliefs[_end_cells(ends)]) + ends.log_weights[..., None]
        finishes = finishes.swapaxes(1, 2).reshape(-1, len(ends.step))
        totals = filtered.scales[ends.step, ends.lane] + semiring.merge(finishes)
        if trellis.linked:
            totals += blocks.earlier_blocks_total(steps, trellis, filtered)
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
    mass = semiring.at(_ENDING).split(saved.finishes) * importance[None]
    mass = mass.reshape(len(trellis.ends.nodes), -1, len(totals)).swapaxes(1, 2)
    endings = jnp.zeros_like(saved.beliefs).at[_end_cells(trellis.ends)].add(mass)
    beyond = jnp.zeros_like(trellis.cell)
    if trellis.linked:
        beyond = blocks.posteriors_beyond(trellis, saved.boundaries) * importance[0]
    counts = _with_steps(
        trellis, semiring, lambda steps: backward(steps, trellis, saved.beliefs, endings, beyond)
    )
    gradient = eqx.tree_at(
        lambda tree: (tree.scores.values, tree.arcs.values, tree.switches),
        jax.tree.map(lambda _: None, trellis),
        tuple(counts),
        is_leaf=lambda leaf: leaf is None,
    )
    return gradient, None


_totals.defvjp(_totals_forward, _totals_backward)
