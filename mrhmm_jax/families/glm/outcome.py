"""One output as a generalised linear model in each state, and its Newton step.

The step needs only sums. Where the curvature is no bound, `newton.safe_share` of it is taken.
"""

import math
from functools import partial
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrhmm_jax.core.parts import Needs, Part, setting
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.errors import listed
from mrhmm_jax.families.glm.angles import VonMises, WrappedCauchy
from mrhmm_jax.families.glm.continuous import Beta, Gamma, Gaussian, LogNormal, Student, ZeroGamma
from mrhmm_jax.families.glm.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    NegativeBinomial,
    Poisson,
)
from mrhmm_jax.families.glm.kinds import Given, Kind, Values
from mrhmm_jax.families.newton import largest_input, reach, safe_share
from mrhmm_jax.gaussian.centring import Centring, rounding_of, unresolved
from mrhmm_jax.gaussian.mixture import SCATTER, UNRESOLVED
from mrhmm_jax.linear_algebra import solve_normal
from mrhmm_jax.namespaces import namespace
from mrhmm_jax.numerics import UNVISITED, divide_or_zero, einsum, leading_sum, matmul, safe_log
from mrhmm_jax.pytrees import added, replace

KINDS: dict[str, Kind] = {
    "gaussian": Gaussian(),
    "student": Student(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "bernoulli": Bernoulli(),
    "categorical": Categorical(),
    "gamma": Gamma(),
    "von-mises": VonMises(),
    "binomial": Binomial(),
    "beta": Beta(),
    "log-normal": LogNormal(),
    "zero-gamma": ZeroGamma(),
    "wrapped-cauchy": WrappedCauchy(),
}

_RARE = 1e-7  # The least odds of a zero, which is about what float32 sums can tell.
_TURNING = 2.0, 9.3  # With regressors, these bound the tan-half link's curvature in each part.


class OutcomeSums(NamedTuple):
    """Weighted sums over the frames that are scored, in the inputs of `Centring`."""

    frames: Float[Array, " states"]
    gradient: Float[Array, "states logits inputs"]
    curvature: Float[Array, "states logits inputs inputs"]
    gram: Float[Array, "states inputs inputs"]
    reach: Float[Array, " states"]
    tallies: Float[Array, "states tallies"] | None
    squares: Float[Array, " states"] | None
    shape: Float[Array, "3 states"] | None  # Its gradient, its curvature and the squared gradient.


class Outcome(Part):
    """The regressors are the aux `columns`, then this output's own last `order` values.

    `shared` marks the coefficients, from the intercept on, that are the same in all states. The
    regressors have `offsets` added, which put a shared intercept at the user's zero. `log_unit`
    undoes the change of units for a value that cannot be scored, as its regressors are missing.
    The aux column `offset` is added to the predictor as it is, and `trials` is a binomial's. The
    log prior is -ridge |slopes|^2 / 2.
    """

    coefficients: Float[Array, "states logits inputs"]
    log_scales: Float[Array, " states"] | None
    log_shapes: Float[Array, " states"] | None
    centring: Centring
    offsets: Float[Array, " regressors"] = setting()
    log_unit: Float[Array, ""] = setting()
    variance_floor: Float[Array, ""] = setting()
    kind: str = eqx.field(static=True)
    output: int = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    shared: tuple[bool, ...] = eqx.field(static=True)
    shared_spread: bool = eqx.field(static=True)
    offset: int | None = added(None, static=True)
    trials: int | None = added(None, static=True)
    zero_logits: Float[Array, " states"] | None = added(None)
    ridge: Float[Array, ""] | None = eqx.field(
        default=None, metadata={"role": "setting", "added": True}
    )

    @property
    def aux_columns(self) -> tuple[int, ...]:
        """All that it reads."""
        return *self.columns, *(own for own in (self.offset, self.trials) if own is not None)

    def needs(self) -> Needs:
        given = frozenset() if KINDS[self.kind].is_standardised else frozenset({self.output})
        lags = frozenset(range(1, self.order + 1))
        angles = frozenset([self.output] * (KINDS[self.kind].link == "tan-half"))
        return Needs(lags, frozenset(self.aux_columns), given_outputs=given, angles=angles)

    def tied(self) -> tuple[Array, Array, Array]:
        """The coefficients, log scales and log shapes. Means keep ties under gradient training."""
        coefficients, xp = self.coefficients, namespace(self)
        if any(self.shared):
            common = coefficients.mean(0, keepdims=True)
            coefficients = xp.where(np.array([[self.shared]]), common, coefficients)

        def spread(logs: Array | None) -> Array:
            logs = xp.zeros_like(coefficients[:, 0, 0]) if logs is None else logs
            return xp.broadcast_to(logs.mean(), logs.shape) if self.shared_spread else logs

        return coefficients, spread(self.log_scales), spread(self.log_shapes)

    def _regressors(
        self, frames: Frames
    ) -> tuple[Float[Array, "regressors frames"], Bool[Array, " frames"]]:
        """With zeros for gaps, and whether each frame has them all."""
        rows, known = [frames.columns(self.columns).T], frames.position >= self.order
        for lag in range(1, self.order + 1):
            earlier = jnp.where(known, frames.earlier[lag][:, self.output], 1.0)
            rows.append(KINDS[self.kind].as_regressor(earlier)[None])
        regressors = jnp.concatenate(rows) + self.offsets[:, None]
        known &= ~jnp.isnan(regressors).any(0)
        for column in self.aux_columns[len(self.columns) :]:
            known &= ~jnp.isnan(frames.aux[:, column])
        return jnp.where(known[None], regressors, 0.0), known

    def _linear(self, regressors: Array) -> tuple[Array, Array, Array, Array]:
        coefficients, log_scales, log_shapes = self.tied()
        effects = leading_sum(coefficients[..., 1:, None] * regressors[None, None], 2)
        return coefficients[..., :1], effects, log_scales[:, None], log_shapes[:, None]

    def _given(
        self,
        frames: Frames,
        intercepts: Array,
        effects: Array,
        log_scales: Array,
        log_shapes: Array,
    ) -> Given:
        def as_given(column: int) -> Values:
            return jnp.nan_to_num(cast(Array, frames.given_aux)[:, column])[None]

        predictors = KINDS[self.kind].predictors(intercepts, effects)
        predictors += 0.0 if self.offset is None else as_given(self.offset)[None]
        given = Given(predictors, jnp.exp(log_scales), jnp.exp(log_shapes))
        given = given if self.trials is None else given._replace(trials=as_given(self.trials))
        return (
            given
            if self.zero_logits is None
            else given._replace(zero_logit=self.zero_logits[:, None])
        )

    def given(self, frames: Frames) -> tuple[Given, Bool[Array, " frames"]]:
        regressors, known = self._regressors(frames)
        return self._given(frames, *self._linear(regressors)), known

    def _values(self, frames: Frames) -> tuple[Values, Bool[Array, " frames"]]:
        values = frames.outputs[:, self.output]
        return jnp.where(jnp.isnan(values), 1.0, values)[None], ~jnp.isnan(values)

    def scores(self, frames: Frames) -> Values:
        (given, known), (values, seen) = self.given(frames), self._values(frames)
        scores = KINDS[self.kind].log_density(values, given)
        return jnp.where(seen[None], jnp.where(known[None], scores, self.log_unit), 0.0)

    def statistics(self, frames: Frames, posteriors: Float[Array, "states frames"]) -> OutcomeSums:
        kind = KINDS[self.kind]
        (regressors, known), (values, seen) = self._regressors(frames), self._values(frames)
        weights = jnp.where((known & seen)[None], posteriors, 0.0)
        intercepts, effects, log_scales, log_shapes = self._linear(regressors)
        given = self._given(frames, intercepts, effects, log_scales, log_shapes)
        inputs = self.centring.inputs(regressors)

        def scores(intercepts: Array, effects: Array, log_shapes: Array) -> Values:
            return kind.log_density(
                values, self._given(frames, intercepts, effects, log_scales, log_shapes)
            )

        def weighted(terms: Array) -> Array:
            """A frame that a state does not hold may be far enough off to overflow."""
            own = weights if terms.ndim == 2 else weights[:, None]
            return jnp.where(own > 0, own * terms, 0.0)

        everywhere = jnp.broadcast_to(intercepts, effects.shape)
        slopes = jax.grad(lambda *at: scores(*at).sum(), (0, 1))(everywhere, effects, log_shapes)
        by_intercept, by_effect = map(weighted, slopes)
        bends = weighted(kind.curvature(values, given))
        # Only the tan-half link tells the two slopes apart, and it is never recentred.
        gradient = jnp.concatenate(
            [by_intercept.sum(-1, keepdims=True), matmul(by_effect, inputs[:, 1:].mT)], -1
        )
        squares = shape = None
        if self.log_scales is not None:
            squares = (bends[:, 0] * (values - given.predictor) ** 2).sum(-1)
        if self.log_shapes is not None:
            ones = jnp.ones_like(log_shapes)

            def slope(at: Array) -> Values:
                return jax.jvp(partial(scores, intercepts, effects), (at,), (ones,))[1]

            first, second = jax.jvp(slope, (log_shapes,), (ones,))
            shape = jnp.stack([weighted(terms).sum(-1) for terms in (first, -second, first**2)])
        tallies = (
            kind.tallies(values, effects.shape[1])
            if self._has_closed_form or kind.has_zero_mass
            else None
        )
        return OutcomeSums(
            weights.sum(-1),
            gradient,
            matmul(inputs[:, None] * bends[:, :, None], inputs.mT[:, None]),
            matmul(inputs * weights[:, None], inputs.mT),
            weighted(reach(leading_sum(inputs[:, 1:] ** 2, 1))).sum(-1),
            None if tallies is None else matmul(weights, tallies.T),
            squares,
            shape,
        )

    @property
    def _has_closed_form(self) -> bool:
        return self.shared == (False,) and not self.aux_columns and KINDS[self.kind].tallies_suffice

    def _step(self, sums: OutcomeSums) -> Float[Array, "states logits inputs"]:
        """In the inputs of `Centring`."""
        kind, (states, _, inputs) = KINDS[self.kind], self.coefficients.shape
        curvature = sums.curvature.swapaxes(0, 1)
        if kind.link == "tan-half" and inputs > 1:
            factors = np.pad(np.full((inputs - 1,) * 2, _TURNING[1]), (1, 0))
            factors[0, 0] = _TURNING[0]
            curvature *= factors.astype(curvature.dtype)[None, None]
        least, gradient = jax.vmap(self.centring.least)(curvature), sums.gradient.swapaxes(0, 1)
        if self.ridge is not None:
            basis = jnp.pad(self.centring.whitening, [(1, 0), (0, 0)])
            gradient -= self.ridge * matmul(self.tied()[0][..., 1:], basis.T).swapaxes(0, 1)
            curvature += self.ridge * matmul(basis, basis.T)[None, None]
        if any(self.shared):
            ties = tying(self.shared, states).astype(curvature.dtype)
            system = einsum("sip,ksij,sjq->kpq", ties, curvature, ties)
            targets, least = (einsum("sip,ksi->kp", ties, each) for each in (gradient, least))
            step = einsum("sip,kp->ski", ties, solve_normal(system, targets[:, None], least)[:, 0])
        else:
            step = solve_normal(curvature, gradient[:, :, None], least)[:, :, 0].swapaxes(0, 1)
            step = jnp.where(sums.frames[:, None, None] > UNVISITED, step, 0.0)
        if not kind.is_damped:
            return step
        tiny, largest = jnp.finfo(step.dtype).eps, largest_input(sums.reach + 1e-30)[:, None]
        moves = jnp.abs(step[..., 0]) + jnp.sqrt((step[..., 1:] ** 2).sum(-1) + tiny**2) * largest
        moves = moves.max((0, 1) if any(self.shared) else 1, keepdims=True)
        moves = min(step.shape[1], 2) * moves + tiny
        return step * safe_share(moves)[..., None]

    def update(self, statistics: OutcomeSums, frozen: Self) -> Self:
        kind, sums = KINDS[self.kind], statistics
        coefficients, log_scales, log_shapes = self.tied()
        step = jnp.zeros_like(coefficients) if frozen.coefficients else self._step(sums)
        slopes = matmul(step[..., 1:], self.centring.whitening)
        shift = step[..., 0] - (step[..., 1:] * self.centring.origin[:, None]).sum(-1)
        coefficients += jnp.concatenate([shift[..., None], slopes], -1)
        if sums.tallies is not None and self._has_closed_form:
            best = kind.intercepts(sums.tallies / jnp.maximum(sums.frames, UNVISITED)[:, None])
            coefficients = jnp.where(
                sums.frames[:, None, None] > UNVISITED, best[..., None], coefficients
            )

        def pooled(values: Array) -> Array:
            total = values.sum(-1, keepdims=True) if self.shared_spread else values
            return jnp.broadcast_to(total, values.shape)

        updated, count = replace(self, coefficients=coefficients), pooled(sums.frames)
        if sums.squares is not None:
            left = 2 * sums.gradient - (sums.curvature * step[:, :, None]).sum(-1)
            squares = pooled(
                jnp.maximum(sums.squares - (step * left).sum((1, 2)), 1e-6 * sums.squares)
            )
            ratio = jnp.where(count > UNVISITED, squares / jnp.maximum(count, UNVISITED), 1.0)
            updated = replace(updated, log_scales=log_scales + 0.5 * safe_log(ratio))
        if sums.shape is not None:
            slope, bend, spread = pooled(sums.shape)
            newton = jnp.where(
                count > UNVISITED, divide_or_zero(slope, jnp.maximum(bend, spread / 2)), 0.0
            )
            updated = replace(
                updated, log_shapes=log_shapes + jnp.sign(newton) * jnp.log1p(jnp.abs(newton))
            )
        if sums.tallies is not None and self.zero_logits is not None:
            positive = sums.tallies[:, 1]
            odds = jnp.maximum(sums.frames - positive, _RARE * positive) / jnp.maximum(
                positive, UNVISITED
            )
            logits = jnp.where(sums.frames > UNVISITED, safe_log(odds), self.zero_logits)
            updated = replace(updated, zero_logits=logits)
        if not self.shared[0] and kind.link != "tan-half":
            updated = replace(updated, centring=self.centring.moved(sums.gram))
        return updated.constrained()

    def log_prior(self) -> Float[Array, ""]:
        ridge = 0.0 if self.ridge is None else self.ridge
        return -0.5 * ridge * (self.tied()[0][..., 1:] ** 2).sum()

    def constrained(self) -> Self:
        least, _, most = KINDS[self.kind].shape_range
        scales, shapes = self.log_scales, self.log_shapes
        if scales is not None:
            scales = jnp.maximum(scales, 0.5 * jnp.log(self.variance_floor))
        if shapes is not None:
            shapes = jnp.clip(shapes, math.log(least), math.log(most))
        return replace(self, log_scales=scales, log_shapes=shapes)

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        """Intercepts moved at random, and a shape as it starts."""
        kind, (coefficients, log_scales, _) = KINDS[self.kind], self.tied()
        spread = jnp.exp(log_scales)[:, None] if kind.is_standardised else 0.25
        noise = (
            SCATTER * spread * jax.random.normal(key, coefficients.shape[:2], coefficients.dtype)
        )
        intercepts = coefficients[..., 0]
        if kind.has_levels:  # A guess that parts the levels wholly must not be final.
            intercepts = jnp.clip(intercepts, -2, 2)
        elif kind.is_discrete:
            intercepts = jnp.maximum(intercepts, intercepts.max() - 5)
        first = math.log(kind.shape_range[1])
        shapes = None if self.log_shapes is None else jnp.full_like(self.log_shapes, first)
        return replace(
            self, coefficients=coefficients.at[..., 0].set(intercepts + noise), log_shapes=shapes
        )

    def fit_warnings(self, statistics: OutcomeSums) -> list[str]:
        kind, findings = KINDS[self.kind], {}
        if self.log_scales is not None:
            floored = is_floored(self.log_scales, self.variance_floor)
            findings["a variance is at its floor"] = floored
        if self.log_shapes is not None:
            shapes, (least, _, most) = np.exp(np.asarray(self.log_shapes)), kind.shape_range
            limited = (shapes < 1.01 * least) | (shapes > 0.99 * most)
            findings[f"the {kind.shape_name} is at its limit"] = limited
        if len(self.shared) > 1 and not any(self.shared):
            lost = unresolved(statistics.gram, rounding_of(self.centring, statistics.gram))
            redundant = len(self.shared) - 1 - int(np.asarray(self.centring.rank))
            findings[UNRESOLVED] = (lost > redundant) & (np.asarray(statistics.frames) > UNVISITED)
        return [
            f"{text} in {listed('state', np.flatnonzero(own))}"
            for text, own in findings.items()
            if own.any()
        ]

    def __str__(self) -> str:
        return f"{self.kind}, {KINDS[self.kind].link} link"


def tying(shared: tuple[bool, ...], states: int) -> Bool[np.ndarray, "states terms parameters"]:
    """Which free parameter each state's term is, where the `shared` terms have one for all."""
    owners = np.where(shared, 0, np.arange(states)[:, None])
    numbers = owners * len(shared) + np.arange(len(shared))
    return numbers[..., None] == np.unique(numbers)


def is_floored(log_scales: Array, variance_floor: Array) -> np.ndarray:
    return np.exp(2 * np.asarray(log_scales)) < 1.01 * np.asarray(variance_floor)
