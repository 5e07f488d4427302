"""The extension point for a new way of weighting arcs."""

import abc
from typing import Any

from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.layouts import Exits
from mrhmm_jax.inference.topologies import Topology
from mrhmm_jax.parts import Part


class Transitions(Part):
    """Without `statistics` and `update`, EM trains a subclass by gradient steps."""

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

    def statistics(self, frames: Frames, counts: Exits) -> Any:
        """All that `update` needs, from expected counts in the shape of `exits`."""
        return None
