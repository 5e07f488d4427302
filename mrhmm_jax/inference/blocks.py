"""One long sequence as blocks that run side by side, one in each lane, and are joined exactly.

A first pass finds each block's transfer matrix. The block boundaries then form a short chain of
their own, whose forward beliefs and posteriors tell every block how to start in each direction.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import on_cpu
from mrhmm_jax.inference.logarithms import InLogarithms
from mrhmm_jax.inference.semirings import Semiring, Sum
from mrhmm_jax.inference.topologies import Dense
from mrhmm_jax.inference.trellis import Filtered, Recursion, Trellis
from mrhmm_jax.numerics import finite_or_zero, log_sum, shares

MIN_STEPS = 2048
MAX_CELLS = 16  # The first pass costs one ordinary pass for each state and mode.

_MOST_BLOCKS = 128

_BOUNDARIES = InLogarithms(Dense(), Sum())


def block_count(steps: int) -> int:
    """About the square root, up to where a step of the first pass would leave the cache."""
    return min(1 << (steps.bit_length() - 2) // 2, _MOST_BLOCKS if on_cpu() else steps)


def suits_blocks(cells: int, semiring: Semiring) -> bool:
    """A path must be one path throughout, so only sums can be joined from blocks."""
    return isinstance(semiring, Sum) and cells <= MAX_CELLS


class Boundaries(NamedTuple):
    """The chain of block boundaries, filtered. Blocks before the sequence has `begun` are blank."""

    chain: Trellis
    filtered: Filtered
    begun: Bool[Array, " lanes"]

    @classmethod
    def of(cls, recursion: Recursion, trellis: Trellis) -> "Boundaries":
        (_, *cell, lanes), dtype = trellis.scores.shape, trellis.scores.dtype
        cells, begun = math.prod(cell), jnp.cumsum(trellis.restarts.any(0), dtype=int) > 0
        entries = jnp.log(jnp.eye(cells, dtype=dtype)).reshape(cells, *cell, 1).repeat(lanes, -1)
        runs = jax.vmap(partial(recursion.forward, trellis))(entries)
        scales = (runs.reached - runs.reached.max(0, keepdims=True)) + runs.lost
        # The sequence ends with the last block, so no arcs lead out of that one.
        reached = runs.predicted.at[..., -1].set(runs.last[..., -1])
        transfers = reached.reshape(cells, cells, lanes) + scales[:, None]
        transfers = jnp.pad(
            jnp.where(begun[None, None], transfers, 0.0).T, [(0, 1), (0, 0), (0, 0)]
        )
        blank = jnp.zeros((lanes + 1, cells, 1, 1), dtype)
        chain = Trellis(blank, transfers[..., None, None], None, jnp.zeros((lanes + 1, 1), bool))
        return cls(chain, _BOUNDARIES.forward(chain, blank[0]), begun)

    def entries(self) -> Float[Array, "cells lanes"]:
        beliefs = self.filtered.beliefs[:-1, :, 0, 0].T
        return beliefs - finite_or_zero(log_sum(beliefs))[None]

    def total(self, filtered: Filtered) -> Float[Array, ""]:
        """The log weight of all the blocks, each given those before it."""
        leaving = log_sum(filtered.predicted.reshape(-1, len(self.begun)))
        return jnp.where(self.begun, filtered.reached + leaving, 0.0)[:-1].sum()

    def posteriors_beyond(self) -> Float[Array, "cells lanes"]:
        """For each block, the posterior of the first frame of the next."""
        beliefs = self.filtered.beliefs
        endings = jnp.zeros_like(beliefs).at[-1].set(shares(beliefs[-1]))
        counts = _BOUNDARIES.backward(
            self.chain, self.filtered, endings, jnp.zeros_like(beliefs[0])
        )
        return jnp.where(self.begun.at[-1].set(False)[None], counts.scores[1:, :, 0, 0].T, 0.0)
