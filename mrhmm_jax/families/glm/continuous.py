"""Gaussian, Student, gamma and von Mises outputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from mrhmm_jax.families.glm.kinds import LOG_TWO_PI, Given, Kind, Values, stirling

_VON_MISES_POINTS = 256


class Gaussian(Kind):
    link, is_standardised, is_damped = "identity", True, False

    def log_density(self, values: Values, given: Given) -> Values:
        return -0.5 * (((values - given.predictor) / given.scale) ** 2 + LOG_TWO_PI) - jnp.log(
            given.scale
        )

    def curvature(self, values: Values, given: Given) -> Array:
        return jnp.broadcast_to(given.scale[..., None] ** -2, given.predictors.shape)

    def tallies(self, values: Values, logits: int) -> None:
        return None  # The step of least squares is exact already.

    def moments(self, given: Given) -> tuple[Values, Values]:
        return given.predictor, jnp.broadcast_to(given.scale**2, given.predictor.shape)

    def sample(self, key: PRNGKeyArray, given: Given) -> Values:
        return given.predictor + given.scale * jax.random.normal(key, given.predictor.shape)

    def below(self, values: Values, given: Given) -> Values:
        return special.ndtr((values - given.predictor) / given.scale)


class Student(Gaussian):
    shape_name, shape_range = "degrees of freedom", (0.5, 4.0, 200.0)

    def log_density(self, values: Values, given: Given) -> Values:
        half, squares = given.shape / 2, ((values - given.predictor) / given.scale) ** 2
        constant = half * jnp.log1p(0.5 / half) - 0.5 + stirling(half + 0.5) - stirling(half)
        constant -= LOG_TWO_PI / 2 + jnp.log(given.scale)
        return constant - (half + 0.5) * jnp.log1p(squares / given.shape)

    def curvature(self, values: Values, given: Given) -> Array:
        """The weights of iterated least squares, which bound the log density from below."""
        spread = given.shape * given.scale**2 + (values - given.predictor) ** 2
        return ((given.shape + 1) / spread)[:, None]

    def moments(self, given: Given) -> tuple[Values, Values]:
        means, variances = super().moments(given)
        return means, variances * jnp.where(
            given.shape > 2, given.shape / (given.shape - 2), jnp.inf
        )

    def sample(self, key: PRNGKeyArray, given: Given) -> Values:
        return given.predictor + given.scale * jax.random.t(key, given.shape, given.predictor.shape)

    def below(self, values: Values, given: Given) -> Values:
        apart = (values - given.predictor) / given.scale
        tail = special.betainc(given.shape / 2, 0.5, given.shape / (given.shape + apart**2)) / 2
        return jnp.where(apart > 0, 1 - tail, tail)


class Gamma(Kind):
    """The variance is mean^2 / shape."""

    support, shape_name, shape_range = "numbers above 0", "shape", (1e-3, 2.0, 1e6)

    def allows(self, values: np.ndarray) -> np.ndarray:
        return values > 0

    def as_regressor(self, values: Any, xp: Any = jnp) -> Any:
        return xp.log(values)

    def log_density(self, values: Values, given: Given) -> Values:
        apart, shape = jnp.log(values) - given.predictor, given.shape
        constant = (jnp.log(shape) - LOG_TWO_PI) / 2 - stirling(shape)
        return shape * (apart - jnp.expm1(apart)) - jnp.log(values) + constant

    def curvature(self, values: Values, given: Given) -> Array:
        return (given.shape * jnp.exp(jnp.log(values) - given.predictor))[:, None]

    def intercepts(self, means: Array) -> Array:
        return jnp.log(jnp.maximum(means, jnp.finfo(means.dtype).tiny))

    def moments(self, given: Given) -> tuple[Values, Values]:
        return jnp.exp(given.predictor), jnp.exp(2 * given.predictor) / given.shape

    def sample(self, key: PRNGKeyArray, given: Given) -> Values:
        draws = jax.random.gamma(key, given.shape, given.predictor.shape) / given.shape
        return jnp.maximum(draws * jnp.exp(given.predictor), jnp.finfo(draws.dtype).tiny)

    def below(self, values: Values, given: Given) -> Values:
        return special.gammainc(given.shape, given.shape * values * jnp.exp(-given.predictor))


class VonMises(Kind):
    """Angles in radians. The direction is intercept + 2 atan(effects) (Fisher and Lee 1992)."""

    link, is_damped, support = "tan-half", False, "angles in radians, within 2 pi of zero"
    shape_name, shape_range = "concentration", (1e-3, 1.0, 1e5)

    def allows(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) <= 2 * np.pi + 1e-5

    def as_regressor(self, values: Any, xp: Any = jnp) -> Any:
        return None

    def predictors(self, intercepts: Array, effects: Array) -> Array:
        return intercepts + 2 * jnp.arctan(effects)

    def log_density(self, values: Values, given: Given) -> Values:
        constant = LOG_TWO_PI + jnp.log(special.i0e(given.shape))
        return -2 * given.shape * jnp.sin((values - given.predictor) / 2) ** 2 - constant

    def curvature(self, values: Values, given: Given) -> Array:
        return jnp.broadcast_to(given.shape[..., None], given.predictors.shape)

    def tallies(self, values: Values, logits: int) -> Array:
        return jnp.concatenate([jnp.sin(values), jnp.cos(values)])

    def intercepts(self, means: Array) -> Array:
        return jnp.arctan2(means[:, :1], means[:, 1:])

    def moments(self, given: Given) -> tuple[Values, Values]:
        """Of the angle as a number within pi of zero."""
        angles, shares = self._grid(given)
        angles = _wrapped(angles[..., :-1] + jnp.diff(angles) / 2)
        mean = (shares * angles).sum(-1)
        return mean, (shares * (angles - mean[..., None]) ** 2).sum(-1)

    def _grid(self, given: Given) -> tuple[Array, Array]:
        """The edges of equal cells that hold all the mass, and the share in each."""
        reach = jnp.minimum(jnp.pi, 8 * jax.lax.rsqrt(given.shape))[..., None]
        edges = reach * jnp.linspace(-1, 1, _VON_MISES_POINTS + 1, dtype=reach.dtype)[None, None]
        middles = edges[..., :-1] + jnp.diff(edges) / 2
        shares = jax.nn.softmax(-2 * given.shape[..., None] * jnp.sin(middles / 2) ** 2)
        return given.predictor[..., None] + edges, shares

    def sample(self, key: PRNGKeyArray, given: Given) -> Values:
        """Best and Fisher's rejection from a wrapped Cauchy, which keeps two draws in three."""
        shape, (first, second) = (
            given.shape,
            jax.random.uniform(key, (2, 32, *given.predictor.shape)),
        )
        root = jnp.sqrt(1 + 4 * shape**2)
        excess = (1 + 1 / (root + 2 * shape)) / (2 * shape)  # Of their r over 1.
        turn = jnp.sqrt(excess / (excess + 2))[None] * jnp.tan(jnp.pi * (first - 0.5))
        angles = 2 * jnp.arctan(turn)
        height = shape[None] * (excess[None] + 2 * jnp.sin(angles / 2) ** 2)
        kept = jnp.argmax(second <= height * jnp.exp(1 - height), 0)
        return _wrapped(given.predictor + jnp.take_along_axis(angles, kept[None], 0)[0])

    def below(self, values: Values, given: Given) -> Values:
        """From -pi."""
        edges, shares = self._grid(given)

        def turns(angle: Array) -> Array:
            own = _wrapped(angle - given.predictor)
            cells = (given.predictor + own)[..., None] - edges[..., :-1]
            whole = jnp.round((angle - given.predictor - own) / (2 * jnp.pi))
            return whole + (shares * jnp.clip(cells / jnp.diff(edges), 0, 1)).sum(-1)

        return turns(_wrapped(values)) - turns(jnp.full_like(values, -jnp.pi))


def _wrapped(angles: Array) -> Array:
    return (angles + jnp.pi) % (2 * jnp.pi) - jnp.pi
