"""Invertible maps of one frame, with exact log-determinants.

A bijection is any differentiable function from `[dim]` to `[dim]`. It may also have the methods
`log_determinant(x)` and `inverse(y)`; what it lacks is found by differentiation.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrhmm_jax.numerics import matmul
from mrhmm_jax.parts import Part, setting

Vector = Float[Array, " dim"]
Bijection = Callable[[Vector], Vector]

_NEWTON_STEPS = 30
_HALVINGS = 12


def log_determinant(bijection: Any, point: Vector) -> Float[Array, ""]:
    if hasattr(bijection, "log_determinant"):
        return jnp.asarray(bijection.log_determinant(point), point.dtype)
    return jnp.linalg.slogdet(jax.jacfwd(bijection)(point))[1]


def warp(
    bijection: Bijection, points: Float[Array, "dim frames"]
) -> tuple[Float[Array, "dim frames"], Float[Array, " frames"]]:
    """The warped points, and the log-determinant of the map at each."""
    both = jax.vmap(lambda x: (bijection(x), log_determinant(bijection, x)), 1, (1, 0))
    return both(points)


def inverse(bijection: Any, target: Vector, start: Vector) -> Vector:
    """By Newton's method from `start`, taking the best of several lengths at each step."""
    if hasattr(bijection, "inverse"):
        return bijection.inverse(target)
    lengths = 0.5 ** jnp.arange(_HALVINGS, dtype=start.dtype)

    def step(_: Array, point: Vector) -> Vector:
        newton = jnp.linalg.solve(jax.jacfwd(bijection)(point), target - bijection(point))
        trials = jnp.concatenate([point[None], point[None] + lengths[:, None] * newton[None]])
        return trials[jnp.nanargmin(((jax.vmap(bijection)(trials) - target[None]) ** 2).sum(1))]

    return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)


class InUserUnits(eqx.Module):
    """A bijection of the user's units, as one from standard units to those of its own results."""

    bijection: Bijection
    centre: Vector = setting()
    scale: Vector = setting()
    result_centre: Vector = setting()
    result_scale: Vector = setting()

    def __call__(self, point: Vector) -> Vector:
        result = self.bijection(self.centre + self.scale * point)
        return (result - self.result_centre) / self.result_scale

    def log_determinant(self, point: Vector) -> Float[Array, ""]:
        own = log_determinant(self.bijection, self.centre + self.scale * point)
        return own + jnp.log(self.scale / self.result_scale).sum()

    def inverse(self, point: Vector) -> Vector:
        target = self.result_centre + self.result_scale * point
        return (inverse(self.bijection, target, self.centre) - self.centre) / self.scale


class Flow(Part):
    """Bends of each output, then a shift of the later outputs by a network of the earlier ones.

    It works on u = (x - centre) / spread. A bend is u + a v / sqrt(1 + v^2), with v = u - knot and
    a > -1, rescaled to leave -1 and 1 in place so that the Gaussians need hardly follow it.
    With `gains` and `shifts` at zero the flow is the identity, and the prior holds them there.
    """

    gains: Float[Array, "bends dim"]
    knots: Float[Array, "bends dim"]
    weights: Float[Array, "width earlier"]
    biases: Float[Array, " width"]
    shifts: Float[Array, "later width"]
    centre: Vector = setting()
    spread: Vector = setting()
    prior: Float[Array, ""] = setting()

    def _bent(self, point: Vector) -> tuple[Vector, Vector]:
        local, slope = (point - self.centre) / self.spread, jnp.ones_like(self.centre)
        # Bounded strengths keep a density from piling up on one repeated value.
        strengths = jnp.expm1(2 * jnp.tanh(self.gains / 2))
        for strength, knot in zip(strengths, self.knots, strict=True):
            low, high = (_bend(end, strength, knot)[0] for end in (-1.0, 1.0))
            bent, steepness = _bend(local, strength, knot)
            gain = 2 / (high - low)
            local, slope = (bent - low) * gain - 1, slope * steepness * gain
        return local, slope

    def __call__(self, point: Vector) -> Vector:
        earlier, later = jnp.split(self._bent(point)[0], [self.weights.shape[1]])
        hidden = jnp.tanh(matmul(self.weights, earlier) + self.biases)
        local = jnp.concatenate([earlier, later + matmul(self.shifts, hidden)])
        return self.centre + self.spread * local

    def log_determinant(self, point: Vector) -> Float[Array, ""]:
        return jnp.log(self._bent(point)[1]).sum()

    def log_prior(self) -> Float[Array, ""]:
        squares = (self.gains**2).sum((-2, -1)) + (self.shifts**2).sum((-2, -1))
        return -0.5 * (self.prior * squares).sum()


def _bend(value: Vector | float, strength: Vector, knot: Vector) -> tuple[Vector, Vector]:
    offset = value - knot
    damping = jax.lax.rsqrt(1 + offset**2)
    return value + strength * offset * damping, 1 + strength * damping**3
