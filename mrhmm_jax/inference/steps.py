"""One step of the recursion, forwards and backwards.

Forwards, a belief absorbs a frame's scores and advances along the arcs. Backwards, the next frame's
posterior is split among the arcs that fed it. Posteriors are at most one, so that half needs no
logarithms and loses nothing that matters to underflow.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import one_kernel
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.inference.timelines import Step
from mrhmm_jax.inference.topologies import Arriving, Leaving, Topology
from mrhmm_jax.numerics import (
    divide_or_zero,
    finite_or_zero,
    leading_max,
    leading_sum,
    matmul,
    safe_log,
)

_MOST_UNROLLED = 24  # Up to this many states, a loop is faster without calls to a matrix library.

Belief = Float[Array, "nodes modes lanes"]
Switches = Float[Array, "modes modes"]  # [from, to]


def _cells(belief: Belief) -> Float[Array, "cells lanes"]:
    return belief.reshape(-1, belief.shape[-1])


class LogSteps(eqx.Module):
    """The general step, in the log domain. With `switches`, nodes step first and modes second."""

    topology: Topology
    semiring: Semiring
    switches: Switches | None

    def lift(self, log_weights: Array) -> Array:
        return log_weights

    def lower(self, weights: Array) -> Array:
        return weights

    def absorb(
        self, predicted: Belief, restart: Bool[Array, " lanes"], scores: Belief
    ) -> tuple[Belief, Float[Array, " lanes"]]:
        belief = jnp.where(restart[None, None], 0.0, predicted) + scores
        shift = finite_or_zero(leading_max(_cells(belief)))
        return belief - shift[None, None], shift

    def _switching(self, moved: Belief) -> Float[Array, "modes nodes modes lanes"]:
        assert self.switches is not None
        return moved.swapaxes(0, 1)[:, :, None] + self.switches[:, None, :, None]

    def _arriving(self, belief: Belief, arcs: Leaving) -> Arriving:
        # Fused with what follows, a shift or a gather would stop it from being vectorised.
        return one_kernel(lambda: self.topology.arrivals(belief[None] + arcs))

    def advance(self, belief: Belief, arcs: Leaving) -> Belief:
        moved = self.semiring.merge(self._arriving(belief, arcs))
        return moved if self.switches is None else self.semiring.merge(self._switching(moved))

    def retreat(
        self, belief: Belief, arcs: Leaving, later: Belief, step: Step
    ) -> tuple[Belief, Leaving, Float[Array, "modes modes lanes"] | None]:
        semiring = self.semiring.at(step)
        arriving = self._arriving(belief, arcs)
        switch_counts = None
        if self.switches is not None:
            flow = semiring.at(1).split(self._switching(semiring.merge(arriving))) * later[None]
            later, switch_counts = leading_sum(flow, 2).swapaxes(0, 1), leading_sum(flow, 1)
        flow = one_kernel(lambda: semiring.at(0).split(arriving) * later[None])
        counts = one_kernel(lambda: self.topology.departures(flow))
        return leading_sum(counts), counts, switch_counts


class ScaledSteps(eqx.Module):
    """Sums over a dense matrix as products of probabilities, with no logarithm per arc.

    Exact only if `suits` holds. Then every state is predicted with a probability of at least
    e^-30, beside which anything that underflows (e^-87 in float32) is below rounding.
    """

    @staticmethod
    def suits(log_arcs: Array) -> Bool[Array, ""]:
        return (log_arcs.min() >= -30) & (log_arcs.max() <= 1)

    def lift(self, log_weights: Array) -> Array:
        return jnp.exp(log_weights)

    def lower(self, weights: Array) -> Array:
        return safe_log(weights)

    def absorb(
        self, predicted: Belief, restart: Bool[Array, " lanes"], scores: Belief
    ) -> tuple[Belief, Float[Array, " lanes"]]:
        peak = finite_or_zero(leading_max(scores))
        belief = jnp.where(restart[None, None], 1.0, predicted) * jnp.exp(scores - peak[None])
        total = leading_sum(belief)
        scale = divide_or_zero(jnp.ones_like(total), total)
        return belief * scale[None], (peak + finite_or_zero(safe_log(total)))[0]

    def advance(self, belief: Belief, arcs: Leaving) -> Belief:
        return _apply(arcs[:, :, 0, 0], belief)

    def retreat(
        self, belief: Belief, arcs: Leaving, later: Belief, step: Step
    ) -> tuple[Belief, Leaving, None]:
        ratio = divide_or_zero(later, self.advance(belief, arcs))
        if len(belief) > _MOST_UNROLLED:
            pairs = matmul(ratio[:, 0], belief[:, 0].T)[..., None, None]
        else:
            pairs = ratio[:, None] * belief[None]
        return belief * _apply(arcs[:, :, 0, 0].T, ratio), arcs * pairs, None


def _apply(matrix: Float[Array, "nodes nodes"], belief: Belief) -> Belief:
    if len(matrix) > _MOST_UNROLLED:
        return matmul(matrix, belief[:, 0])[:, None]
    terms = range(len(matrix))
    return one_kernel(
        lambda: leading_sum([matrix[:, k, None, None] * belief[k, None] for k in terms])
    )


Steps = LogSteps | ScaledSteps
