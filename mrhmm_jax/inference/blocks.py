"""One long sequence as blocks that run side by side and are joined exactly.

A first pass finds each block's transfer matrix. The block boundaries then form a short chain of
their own, whose forward beliefs and posteriors tell every block how to start in each direction.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.inference.recursion import Beliefs, Ends, Filtered, Trellis, backward, forward
from mrhmm_jax.inference.semirings import Semiring, Sum
from mrhmm_jax.inference.steps import Belief, LogSteps, Steps
from mrhmm_jax.inference.timelines import Stepwise, Timeline
from mrhmm_jax.inference.topologies import Dense
from mrhmm_jax.numerics import finite_or_zero, log_sum, shares

MIN_STEPS = 2048
MAX_CELLS = 16  # The first pass costs one ordinary pass for each state and mode.

_BOUNDARY_STEPS = LogSteps(Dense(), Sum(), None)


def block_count(steps: int) -> int:
    return 1 << (steps.bit_length() - 2) // 2


def suits_blocks(trellis: Trellis, semiring: Semiring) -> bool:
    """A path must be one path throughout, so only sums can be joined from blocks."""
    return isinstance(semiring, Sum) and math.prod(trellis.cell.shape[:2]) <= MAX_CELLS


def refolded(trellis: Trellis, lanes: int) -> Trellis:
    """One sequence that ends at the last step, cut into so many blocks. Padding goes in front."""

    def refold(values: Array) -> Array:
        in_order = values.swapaxes(-1, -2).reshape(*values.shape[:-2], -1)
        edges = [(0, 0)] * (values.ndim - 2) + [(-in_order.shape[-1] % lanes, 0)]
        return jnp.pad(in_order, edges).reshape(*values.shape[:-2], lanes, -1).swapaxes(-1, -2)

    def timeline(old: Timeline) -> Timeline:
        return Stepwise(refold(old.values)) if isinstance(old, Stepwise) else old

    restarts = refold(trellis.restarts)
    ends = Ends(jnp.array([len(restarts) - 1]), jnp.array([lanes - 1]))
    scores, arcs = timeline(trellis.scores), timeline(trellis.arcs)
    return dataclasses.replace(
        trellis, scores=scores, arcs=arcs, restarts=restarts, ends=ends, linked=lanes > 1
    )


class Boundaries(NamedTuple):
    """The chain of block boundaries: its log transfer matrices and forward beliefs."""

    transfers: Float[Array, "cells cells 1 boundaries 1"]
    beliefs: Beliefs

    def entries(self, cell: jax.ShapeDtypeStruct) -> Belief:
        beliefs = self.beliefs[:-1, :, 0, 0].T
        return (beliefs - finite_or_zero(log_sum(beliefs))[None]).reshape(cell.shape)


def _boundary_trellis(transfers: Array) -> Trellis:
    cells, count = len(transfers), transfers.shape[3]
    scores = Stepwise(jnp.zeros((cells, 1, count, 1), transfers.dtype))
    unused = Ends(*[jnp.zeros(0)] * 2)
    return Trellis(Dense(), scores, Stepwise(transfers), None, jnp.zeros((count, 1), bool), unused)


def _begun(trellis: Trellis) -> Bool[Array, " lanes"]:
    return jnp.cumsum(trellis.restarts.any(0).astype(jnp.int32)) > 0


def find_boundaries(steps: Steps, trellis: Trellis) -> Boundaries:
    cell = trellis.cell
    cells, lanes = cell.size // cell.shape[-1], cell.shape[-1]

    def from_cell(start: Float[Array, " cells"]) -> Filtered:
        entry = jnp.broadcast_to(start.reshape(*cell.shape[:2], 1), cell.shape)
        return forward(steps, trellis, entry, keep=False)

    runs = jax.vmap(from_cell)(jnp.log(jnp.eye(cells, dtype=cell.dtype)))
    reached = runs.predicted.at[..., -1].set(runs.last[..., -1])
    scales = (runs.scale - runs.scale.max(0, keepdims=True)) - runs.scale_error
    transfers = steps.lower(reached).reshape(cells, cells, lanes) + scales[:, None]
    transfers = jnp.where(_begun(trellis)[None, None], transfers, 0.0).swapaxes(0, 1)
    transfers = jnp.pad(transfers, [(0, 0), (0, 0), (0, 1)])[:, :, None, :, None]
    entry = jnp.zeros((cells, 1, 1), cell.dtype)
    beliefs = forward(_BOUNDARY_STEPS, _boundary_trellis(transfers), entry).beliefs
    assert beliefs is not None
    return Boundaries(transfers, beliefs)


def earlier_blocks_total(steps: Steps, trellis: Trellis, filtered: Filtered) -> Float[Array, ""]:
    """The log weight of all blocks but the last, each given the blocks before it."""
    leaving = steps.lower(filtered.predicted)
    totals = filtered.scale + log_sum(leaving.reshape(-1, leaving.shape[-1]))
    return jnp.where(_begun(trellis), totals, 0.0)[:-1].sum()


def posteriors_beyond(trellis: Trellis, boundaries: Boundaries) -> Belief:
    """For each block, the posterior of the first frame of the next."""
    transfers, beliefs = boundaries
    endings = jnp.zeros_like(beliefs).at[-1].set(shares(beliefs[-1])).transpose(1, 2, 0, 3)
    chain = _boundary_trellis(transfers)
    counts = backward(_BOUNDARY_STEPS, chain, beliefs, endings, jnp.zeros_like(beliefs[0]))
    continues = _begun(trellis).at[-1].set(False)
    beyond = jnp.where(continues[None], counts.scores[:, 0, 1:, 0], 0.0)
    return beyond.reshape(trellis.cell.shape)
