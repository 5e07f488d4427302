"""How a batch's frames are arranged into a trellis."""

import abc

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.inference.engine import lane_trellis, log_totals
from mrhmm_jax.inference.networks import Network, Weights, network_totals
from mrhmm_jax.inference.recursion import Trellis
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.inference.steps import Switches
from mrhmm_jax.inference.topologies import Topology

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
    """Sequences of like length with a graph each. Frames run sequence by sequence."""

    network: Network
    wanted: Bool[Array, "tiles states"]

    @property
    def stride(self) -> int:
        return 1

    def totals(
        self,
        topology: Topology,
        scores: Scores,
        exits: Exits,
        switches: Switches | None,
        semiring: Semiring,
    ) -> Totals:
        return network_totals(self.network, Weights(scores, exits, switches), semiring)
