"""The extension point for a new way of weighting arcs."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.core.parts import Part
from mrhmm_jax.core.stationary import by_target
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.description import Description, Parameter, UserUnits, nested
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.topologies import Topology
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.namespaces import Values, normalised, precise
from mrhmm_jax.pytrees import form_of
from mrhmm_jax.released_names import with_released_names


@with_released_names
class Transitions(Part):
    """The base class of transition models: how the arcs between states are weighted.

    A subclass must give `topology` and `usual_exits`, and may override `log_transitions` (marked
    with `typing.override`) for arcs that vary. Without `statistics` and `update`, it is trained by
    gradient steps within EM. An exit is one of the arcs out of a state.

    Attributes:
        reads_outputs: Whether the arcs depend on the outputs. If not, a forecast's states can be
            exact.
    """

    reads_outputs: ClassVar[bool] = True  # If not, the states of a forecast are exact.

    @property
    @abc.abstractmethod
    def topology(self) -> Topology:
        """Where each exit leads, such as `Banded()` or `Sparse(successors)`."""

    @abc.abstractmethod
    def usual_exits(self) -> Exits:
        """The log transition probabilities when nothing is known about the frames.

        Returns:
            `[exits, states, modes, 1]`, where `modes` is 1 unless they depend on a hidden mode.
        """

    def log_transitions(self, frames: Frames) -> Exits:
        """The log transition probabilities for the step out of each frame.

        Args:
            frames: The frames to condition on.

        Returns:
            `[exits, states, modes, frames]`, whose last two axes may be 1. By default
                `usual_exits`.
        """
        return self.usual_exits()

    def successors(self) -> Int[Array, "exits states"]:
        """The state that each exit leads to.

        Returns:
            `[exits, states]`, with -1 for an exit that leads to none.
        """
        return jnp.asarray(self.topology.targets(*self.usual_exits().shape[:2]))

    def first_memory(self) -> Float[Array, "#states memory"] | None:
        """For a topology with memory: the log weight of each cell of a sequence's first state."""
        return None

    def with_first_memory(self, statistics: Any, counts: Float[Array, "states memory"]) -> Any:
        """The statistics, with the expected uses of `first_memory`."""
        return statistics

    def statistics(self, frames: Frames, counts: Exits) -> Any:
        """The expected sufficient statistics that `update` needs.

        Args:
            frames: The frames that were scored.
            counts: The expected uses of each arc, in the shape that `log_transitions` gave.

        Returns:
            A pytree of sums over the frames, so that those of several batches add. None by default.
        """
        return None

    def describe(self) -> Description:
        def matrices(_: UserUnits) -> Values:
            with jax.ensure_compile_time_eval():
                exits = precise(_usual_exits(self))
            return as_matrices(exits[..., 0], self.topology)

        return {"transitions": transition_matrices(self, matrices)} | nested(
            super().describe(), "arcs."
        )


@compiled
def _usual_exits(transitions: Transitions) -> Exits:
    return transitions.usual_exits()


def as_matrices(log_weights: Values, topology: Topology) -> Values:
    """`[modes, from, to]` probabilities, from `[exits, states, modes]` log weights."""
    targets = topology.targets(*log_weights.shape[:2])
    return by_target(normalised(log_weights, 0), targets).transpose(2, 0, 1)


def transition_matrices(part: Transitions, *access: Any) -> Parameter:
    """The arcs when nothing is known of the frames, from `read`, and perhaps `write` and `free`."""
    words = {"label": "transition to {to}{mode}", "title": "transitions{mode}"}
    return Parameter(part, *access, axes=("?mode", "state", "to"), constraint="simplex", **words)  # type: ignore[misc, arg-type]


def with_fixed_topology(base: Transitions) -> Description:
    """The description of the arcs within other transitions, whose tables have their shape."""

    def keeping_form(own: Parameter) -> Parameter:
        def write(value: Values, units: UserUnits) -> Any:
            assert own.write is not None
            if form_of(changed := own.write(value, units)) != form_of(own.part):
                raise InputError(
                    "transitions gives weight to an arc that this model's topology lacks"
                )
            return changed

        return dataclasses.replace(own, write=own.write and write)

    described = hooks(base).describe()
    return described | {"transitions": keeping_form(described["transitions"])}
