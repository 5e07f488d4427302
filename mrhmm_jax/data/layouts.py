"""How a batch's frames are arranged into a trellis."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.inference.engine import lane_trellis, log_totals
from mrhmm_jax.inference.recursion import Ends, Trellis
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.inference.steps import Switches
from mrhmm_jax.inference.timelines import Constant, Indexed, Stepwise, Timeline
from mrhmm_jax.inference.topologies import Network, Topology
from mrhmm_jax.numerics import finite_or_zero

Scores = Float[Array, "states modes frames"]
Exits = Float[Array, "exits states #modes #frames"]
Totals = Float[Array, " slots"]


class Layout(eqx.Module):
    @property
    @abc.abstractmethod
    def stride(self) -> int:
        """How far apart consecutive frames of a sequence lie."""

    @abc.abstractmethod
    def totals(
        self,
        topology: Topology,
        scores: Scores,
        exits: Exits,
        switches: Switches | None,
        semiring: Semiring,
    ) -> Totals:
        """The log weight of the sequence in each slot."""


class Lanes(Layout):
    """Sequences that share the model's chain, end to end in lanes. Frames run step by step.

    `last` is None for one long sequence, which ends with its only lane.
    """

    restarts: Bool[Array, "steps lanes"]
    last: tuple[Int[Array, " slots"], Int[Array, " slots"]] | None

    @property
    def stride(self) -> int:
        return self.restarts.shape[1]

    def trellis(
        self, topology: Topology, scores: Scores, exits: Exits, switches: Switches | None
    ) -> Trellis:
        scores = scores.reshape(*scores.shape[:2], *self.restarts.shape)
        return lane_trellis(topology, scores, exits, switches, self.restarts, self.last)

    def totals(
        self,
        topology: Topology,
        scores: Scores,
        exits: Exits,
        switches: Switches | None,
        semiring: Semiring,
    ) -> Totals:
        trellis = self.trellis(topology, scores, exits, switches)
        return log_totals(trellis, semiring, single=self.last is None)


class Networks(Layout):
    """Sequences of like length with a graph each, run as one graph. Frames run sequence by sequence."""

    network: Network
    states: Int[Array, " nodes"]
    first_frame: Int[Array, " nodes"]
    last_frame: Int[Array, " nodes"]
    entry: Float[Array, " nodes"]
    ends: Ends
    length: Int[Array, ""]
    slot: Int[Array, " frames"]  # Padding has one past the last slot.
    wanted: Bool[Array, "tiles states"]
    max_length: int = eqx.field(static=True)

    @property
    def stride(self) -> int:
        return 1

    def _indexed(self, table: Float[Array, "*rows modes frames"], rows: Array) -> Indexed:
        modes, frames = table.shape[-2:]
        cells = table.swapaxes(-1, -2).reshape(-1, modes)
        spread = (1,) * (rows.ndim - 1) + (-1,)
        first, last = self.first_frame.reshape(spread), self.last_frame.reshape(spread)
        return Indexed(cells, rows * frames + first, rows * frames + last)

    def _trellis(self, scores: Timeline, exits: Exits, switches: Switches | None) -> Trellis:
        arcs: Timeline = Constant(exits[:, self.states])
        if exits.shape[-1] > 1:
            arcs = self._indexed(exits, jnp.stack([self.states, self.states + exits.shape[1]]))
        entry = jnp.broadcast_to(
            self.entry[:, None, None], (len(self.entry), scores.values.shape[1], 1)
        )
        restarts = jnp.zeros((self.max_length, 1), bool)
        return Trellis(
            self.network, scores, arcs, switches, restarts, self.ends, entry, self.length
        )

    def _levels(self, scores: Scores) -> Float[Array, " frames"]:
        """Each frame's best score. The graphs cannot be rescaled one by one, so this comes out."""
        tiles = len(self.wanted)
        tiled = jax.lax.stop_gradient(scores).reshape(*scores.shape[:2], tiles, -1)
        best = jnp.where(self.wanted.T[:, None, :, None], tiled, -jnp.inf).max((0, 1))
        return finite_or_zero(best.reshape(-1))

    def totals(
        self,
        topology: Topology,
        scores: Scores,
        exits: Exits,
        switches: Switches | None,
        semiring: Semiring,
    ) -> Totals:
        levels = self._levels(scores)
        timeline = self._indexed(scores - levels[None, None], self.states)
        totals = log_totals(self._trellis(timeline, exits, switches), semiring)
        return totals + jax.ops.segment_sum(levels, self.slot, len(totals))

    def visited_nodes(
        self, scores: Scores, exits: Exits, switches: Switches | None, semiring: Semiring
    ) -> Int[Array, " frames"]:
        """The node of the one path that the semiring chooses, at each frame; -1 if there is none."""
        from_frames = self._indexed(scores - self._levels(scores)[None, None], self.states)
        steps = jnp.arange(self.max_length, dtype=self.first_frame.dtype)
        by_node = jax.vmap(from_frames.at, out_axes=2)(steps)

        def total(by_node: Float[Array, "nodes modes steps 1"]) -> Array:
            trellis = self._trellis(Stepwise(by_node), exits, switches)
            return log_totals(trellis, semiring).sum(where=self.ends.log_weights[0] > -jnp.inf)

        on_path = jax.grad(total)(by_node).sum((1, 3)) > 0
        frames = jnp.where(on_path, self.first_frame[:, None] + steps[None], len(self.slot))
        nodes = jnp.arange(len(self.states))[:, None]
        return jnp.full(len(self.slot), -1).at[frames].max(nodes, mode="drop")
