"""The extension point for a new way of weighting arcs."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrhmm_jax.core.parts import Part
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.inference.topologies import Topology
from mrhmm_jax.inference.trellis import Exits


class Transitions(Part):
    """Without `statistics` and `update`, EM trains a subclass by gradient steps."""

    reads_outputs: ClassVar[bool] = True  # If not, the states of a forecast are exact.

    @property
    @abc.abstractmethod
    def topology(self) -> Topology:
        """Where each exit leads."""

    @abc.abstractmethod
    def usual_exits(self) -> Exits:
        """The log weight of each state's exits when nothing is known about the frames."""

    def exits(self, frames: Frames) -> Exits:
        """The log weight of each state's exits, for the step out of each frame."""
        return self.usual_exits()

    def successors(self) -> Int[Array, "exits states"]:
        """The state that each exit leads to, or -1 if it leaves the model."""
        exits = self.usual_exits()[:, :, :1]
        numbers = 1 + jnp.arange(exits.shape[1], dtype=exits.dtype)[None, :, None, None]
        arriving = jnp.broadcast_to(numbers, self.topology.arrivals(exits).shape)
        return self.topology.departures(arriving)[:, :, 0, 0].astype(int) - 1

    def first_memory(self) -> Float[Array, "#states memory"] | None:
        """For a topology with memory: the log weight of each cell of a sequence's first state."""
        return None

    def with_first_memory(self, statistics: Any, counts: Float[Array, "states memory"]) -> Any:
        """The statistics, with the expected uses of `first_memory`."""
        return statistics

    def statistics(self, frames: Frames, counts: Exits) -> Any:
        """All that `update` needs, from expected counts in the shape of `exits`."""
        return None
