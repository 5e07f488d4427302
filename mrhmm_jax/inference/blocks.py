"""One long sequence as blocks that run side by side, one in each lane, and are joined exactly.

A first pass finds each block's transfer matrix. The block boundaries then form a short chain of
their own, which tells every block how to start in each direction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.inference.logarithms import InLogarithms
from mrhmm_jax.inference.semirings import ENDING, Semiring, Sum
from mrhmm_jax.inference.topologies import Dense
from mrhmm_jax.inference.trellis import Belief, ForwardPass, Recursion, Trellis
from mrhmm_jax.numerics import finite_or_zero, leading_max
from mrhmm_jax.platforms import Platform, limits

MIN_STEPS = 2048


def block_count(steps: int, platform: Platform) -> int:
    """About the square root. A CPU takes half of that, since each block costs it a transfer."""
    return min(
        1 << (steps.bit_length() - 2 * (platform == "cpu")) // 2, limits(platform).most_blocks
    )


class Boundaries(NamedTuple):
    """The chain of the blocks' first frames, filtered, and the log weight of the sequence."""

    recursion: InLogarithms
    chain: Trellis
    filtered: ForwardPass
    total: Float[Array, ""]
    leads_on: Bool[Array, " lanes"]  # Whether the sequence passes from a block to the next.
    shape: tuple[int, ...]  # Of a belief.

    @classmethod
    def of(
        cls,
        recursion: Recursion,
        semiring: Semiring,
        trellis: Trellis,
    ) -> "Boundaries":
        shape, dtype = trellis.scores.shape[1:], trellis.scores.dtype
        cells, lanes = math.prod(shape[:2]), shape[2]
        identity = jnp.log(jnp.eye(cells, dtype=dtype))[..., None]
        entries = jnp.broadcast_to(identity, (cells, cells, lanes)).reshape(cells, *shape)
        runs = jax.vmap(recursion.forward, (None, 0))(trellis, entries)
        begun = jnp.cumsum(trellis.restarts.any(0), dtype=int) > 0
        leads_on, (reached, lost) = begun & ~trellis.ends[-1], runs.reached
        # Blocks before the sequence begins pass their entry on, and the last leads to one cell.
        transfers = jnp.where(
            leads_on[None, None], runs.predicted.reshape(cells, cells, lanes), identity[:1]
        )
        common = finite_or_zero(leading_max(jax.lax.stop_gradient(reached)))
        transfers += ((reached - common[None]) + lost)[:, None]
        transfers = jnp.where(begun[None, None], transfers, identity)
        arcs = jnp.pad(transfers.T, [(0, 1), (0, 0), (0, 0)])[..., None, None]
        step = jnp.arange(lanes + 1)[:, None]
        chain = Trellis(jnp.zeros_like(arcs[:, 0]), arcs, None, step < 0, step == lanes)
        joining = InLogarithms(Dense(), semiring.at(ENDING))
        filtered = joining.forward(chain, identity[0, :, None])
        total = jnp.where(begun, common, 0.0).sum() + filtered.reached.total[0]
        return cls(joining, chain, filtered, total, leads_on, shape)

    def entries(self) -> Belief:
        """For each block, the log weights of its first frame given the blocks before it."""
        return self.filtered.beliefs[:-1, :, 0, 0].T.reshape(self.shape)

    def conditions(self) -> tuple[Belief, Belief]:
        """Each block's entry, and the posterior of the first frame of the next."""
        posteriors = self.recursion.backward(self.chain, self.filtered, None).scores[:, :, 0, 0].T
        beyond = jnp.where(self.leads_on[None], posteriors[:, 1:], 0.0).reshape(self.shape)
        if isinstance(self.recursion.semiring, Sum):
            return self.entries(), beyond
        # A single path must leave each block by the cell at which it enters the next.
        chosen = posteriors[:, :-1].reshape(self.shape) > 0
        return jnp.where(chosen, jnp.zeros_like(beyond), -jnp.inf), beyond
