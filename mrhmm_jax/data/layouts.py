"""How a batch's frames are arranged into a trellis."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.inference.engine import lane_trellis, log_totals
from mrhmm_jax.inference.networks import Network, Weights, network_totals
from mrhmm_jax.inference.recursion import Trellis
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.inference.steps import Switches
from mrhmm_jax.inference.topologies import Topology

Scores = Float[Array, "states modes frames"]
Exits = Float[Array, "exits states #modes #frames"]
Places = Int[np.ndarray, " frames"]
Totals = Float[Array, " slots"]


class Layout(eqx.Module):
    @abc.abstractmethod
    def places(self, starts: Places, within: Places) -> Places:
        """Where the frames lie that are so far into sequences that start at these places."""

    @abc.abstractmethod
    def rolled(self, values: Float[Array, "dim frames"], lag: int) -> Float[Array, "dim frames"]:
        """The values `lag` frames back, wherever that is in the same sequence."""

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

    `last` is None for one long sequence, which runs through the lanes in turn.
    """

    restarts: Bool[Array, "steps lanes"]
    first: Int[Array, " slots"]  # The place of each sequence's first frame.
    last: tuple[Int[Array, " slots"], Int[Array, " slots"]] | None

    def places(self, starts: Places, within: Places) -> Places:
        steps, lanes = self.restarts.shape
        further, step = np.divmod(starts // lanes + within, steps)
        return step * lanes + starts % lanes + further

    def rolled(self, values: Float[Array, "dim frames"], lag: int) -> Float[Array, "dim frames"]:
        steps, lanes = self.restarts.shape
        if self.last is not None:
            return jnp.roll(values, lag * lanes, 1)
        in_order = values.reshape(-1, steps, lanes).mT.reshape(values.shape)
        return jnp.roll(in_order, lag, 1).reshape(-1, lanes, steps).mT.reshape(values.shape)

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
    """Sequences of like length with a graph each. Frames run sequence by sequence."""

    network: Network
    wanted: Bool[Array, "tiles states"]

    def places(self, starts: Places, within: Places) -> Places:
        return starts + within

    def rolled(self, values: Float[Array, "dim frames"], lag: int) -> Float[Array, "dim frames"]:
        return jnp.roll(values, lag, 1)

    def totals(
        self,
        topology: Topology,
        scores: Scores,
        exits: Exits,
        switches: Switches | None,
        semiring: Semiring,
    ) -> Totals:
        return network_totals(self.network, Weights(scores, exits, switches), semiring)
