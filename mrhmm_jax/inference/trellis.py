"""Sequences laid end to end in lanes, and what a recursion over them gives."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Belief = Float[Array, "nodes modes lanes"]
Beliefs = Float[Array, "steps nodes modes lanes"]
ByStep = Float[Array, "steps lanes"]
Exits = Float[Array, "exits states #modes #frames"]
Switches = Float[Array, "modes modes"]  # [from, to]


class Weights(NamedTuple):
    """All that inference sees of a model. Expected counts come back in the same shapes."""

    scores: Float[Array, "states modes frames"]
    exits: Exits
    switches: Switches | None


class Trellis(NamedTuple):
    """Lanes are independent, and lie on the last axis, where the vector units are.

    The arcs at a step lead out of it. A restart forgets the past, so the scores of a first frame
    must include the initial weights. Posterior mass sets out from the `ends`.
    """

    scores: Beliefs
    arcs: Float[Array, "#steps exits nodes #modes #lanes"]
    switches: Float[Array, "modes modes #lanes"] | None
    restarts: Bool[Array, "steps lanes"]
    ends: Bool[Array, "steps lanes"]


class RunningSum(NamedTuple):
    """Kahan's summation, since a plain float32 sum drifts over a long sequence."""

    total: Float[Array, " lanes"]
    lost: Float[Array, " lanes"]

    @classmethod
    def zero(cls, like: Array) -> "RunningSum":
        return cls(*[jnp.zeros(like.shape[-1], like.dtype)] * 2)

    def plus(self, term: Float[Array, " lanes"], restart: Bool[Array, " lanes"]) -> "RunningSum":
        before, lost = (jnp.where(restart, 0.0, part) for part in self)
        total = before + (term := term + lost)
        return RunningSum(total, jnp.where(total > -jnp.inf, term - (total - before), 0.0))


class ForwardPass(NamedTuple):
    """A forward pass. Its `beliefs` and `normalisers` are in the recursion's own terms.

    `totals` are the log weights of the frames since a restart, and `reached` is the last of them.
    `predicted` holds the log weights that follow the last step.
    """

    beliefs: Beliefs
    normalisers: ByStep
    totals: ByStep
    reached: RunningSum
    predicted: Belief


class Counts(NamedTuple):
    """A backward pass: expected uses in each lane, and the mass that it could not account for."""

    scores: Beliefs
    arcs: Float[Array, "#steps exits nodes modes lanes"]
    switches: Float[Array, "modes modes lanes"] | None
    leak: Float[Array, " lanes"]


class Recursion(eqx.Module):
    @abc.abstractmethod
    def forward(self, trellis: Trellis, entry: Belief) -> ForwardPass:
        """Filter from the log weights `entry`."""

    @abc.abstractmethod
    def backward(self, trellis: Trellis, filtered: ForwardPass, beyond: Belief | None) -> Counts:
        """Spread posterior mass back from the ends, and from `beyond` the last step."""

    @abc.abstractmethod
    def shares_lanes(self, trellis: Trellis) -> bool:
        """Whether each lane may have arcs of its own at no further cost."""
