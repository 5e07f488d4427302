"""The conditional Gaussian mixture, from which every family is built.

    p(x | state s, u) = sum_m w_sm N(x; mu_sm + B_sm u, Sigma_sm)

With no regressors u it is the plain HMM's emission. With auxiliary features it is the
multiple-regression HMM's (Fujinaga 2001, equations 3 and 4), and with an earlier frame the
conditional HMM's (Ogawa 2003, equation 1).
"""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrhmm_jax.core.emission import Emission, Moment, Posteriors, Scores, as_scores, by_mode
from mrhmm_jax.core.parts import HasFastPath, Needs, setting
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.description import Description
from mrhmm_jax.errors import counted, listed
from mrhmm_jax.gaussian import expansion
from mrhmm_jax.gaussian.base import OnGaussians
from mrhmm_jax.gaussian.centring import Centring, rounding_of, unresolved
from mrhmm_jax.gaussian.components import (
    Components,
    Moments,
    Points,
    direct_moments,
    direct_scores,
    draw,
    responsibilities,
)
from mrhmm_jax.gaussian.covariances import Covariance, Full, Scatter
from mrhmm_jax.gaussian.least_squares import slope_step
from mrhmm_jax.gaussian.missing import marginal_moments, marginal_scores
from mrhmm_jax.gaussian.parameters import describe_mixture
from mrhmm_jax.gaussian.tight_states import Select, with_tight_states
from mrhmm_jax.gaussian.tiles import score_in_tiles, sum_in_tiles
from mrhmm_jax.namespaces import namespace, product
from mrhmm_jax.numerics import UNVISITED, einsum, leading_sum, log_proportions, log_sum, matmul
from mrhmm_jax.pytrees import added, discrete, replace

VARIANCE_FLOOR = 1e-6  # The default, in standard units.
UNRESOLVED = "a regressor hardly varies, or only with others, so a slope is not estimated"
SCATTER = 0.4  # How far a random start moves a mean, in standard deviations.


class Priors(eqx.Module):
    """Regularisation, in standard units. `ridge` and `shrinkage` are counted in frames.

    The log prior of a component is
    -(ridge tr(B' P B) + shrinkage (log det Sigma + tr(P diag(target_variances)))) / 2,
    where P is the precision. With diagonal covariances, each output may have a ridge of its own.
    """

    variance_floor: Float[Array, ""]
    ridge: Float[Array, " *dim"]
    shrinkage: Float[Array, ""]
    target_variances: Float[Array, " dim"]

    def times_ridge(
        self, slopes: Float[Array, "states components dim regressors"]
    ) -> Float[Array, "states components dim regressors"]:
        return (self.ridge[None, None, :, None] if jnp.ndim(self.ridge) else self.ridge) * slopes


class GaussianMixture(OnGaussians, HasFastPath):
    """The regressors are the aux `columns`, their powers up to `degree`, then the frame `lag` back.

    `active` scales each regressor, so a zero switches it off without changing any shape.
    `regressed` marks the outputs that regress. States in one of the `groups` share coefficients
    among all their components. The weights have more than one row if they depend on a hidden mode.
    """

    log_weights: Float[Array, "states modes components"]
    means: Float[Array, "states components dim"]
    coefficients: Float[Array, "states components dim regressors"]
    covariance: Covariance
    priors: Priors = setting()
    active: Float[Array, " regressors"] = setting()
    regressed: Float[Array, " dim"] | None = discrete(bool, default=None)
    groups: Float[Array, " states"] | None = discrete(np.int32, default=None)
    columns: tuple[int, ...] = eqx.field(static=True, default=())
    degree: int = eqx.field(static=True, default=1)
    lag: int = eqx.field(static=True, default=0)
    centring: Centring | None = added(None, aid=True)

    def needs(self) -> Needs:
        return Needs(
            lags=frozenset({self.lag} - {0}),
            columns=frozenset(self.columns),
            complete_columns=frozenset(self.columns),
            complete_outputs="a missing value would also be a later frame's regressor"
            if self.lag
            else "",
        )

    def map_gaussians(self, change: Callable[[Any], Any]) -> Emission:
        return change(self)

    def slopes(self) -> Float[Array, "states components dim regressors"]:
        """The coefficients, with their ties and masks."""
        slopes, xp = self.coefficients, namespace(self)
        if self.groups is not None:
            # The group's mean keeps tied coefficients tied under gradient training too.
            same = (self.groups[:, None] == self.groups[None]).astype(slopes.dtype)
            shared = product(
                same / same.sum(1, keepdims=True), slopes.mean(1).reshape(len(same), -1)
            )
            slopes = xp.broadcast_to(shared.reshape(slopes[:, :1].shape), slopes.shape)
        if self.regressed is not None:
            slopes = xp.where(self.regressed[None, None, :, None] > 0, slopes, 0.0)
        return slopes

    def components(self) -> Components:
        regression = jnp.concatenate([self.means[..., None], self.slopes()], -1)
        log_weights = self.log_weights - log_sum(self.log_weights, 2)[..., None]
        return Components(log_weights, regression, self.covariance)

    def points(self, frames: Frames) -> Points:
        aux = frames.columns(self.columns).T
        regressors = [aux**power for power in range(1, self.degree + 1)]
        regressors += [frames.earlier[self.lag].T] if self.lag else []
        inputs = jnp.concatenate(regressors) * self.active[:, None]
        ones = jnp.ones((1, len(frames)), inputs.dtype)
        return Points(jnp.concatenate([ones, inputs]), frames.outputs.T)

    def scores(self, frames: Frames) -> Scores:
        components, points = self.components(), self.points(frames)
        if frames.output_gaps:
            width = sum(leaf.size for leaf in jax.tree.leaves(self.covariance))
            return as_scores(
                score_in_tiles(marginal_scores, components, points, frames.wanted, width)
            )

        def direct(select: Select) -> Array:
            chosen, width = select(components), select(self.means).size
            return score_in_tiles(direct_scores, chosen, points, frames.wanted, width)

        def expanded() -> Array:
            natural = expansion.natural_parameters(components)
            width = max(self.log_weights.size, natural.coefficients.shape[-1])
            return score_in_tiles(expansion.expanded_scores, natural, points, frames.wanted, width)

        return as_scores(with_tight_states(frames, components, direct, expanded))

    def statistics(self, frames: Frames, posteriors: Posteriors) -> Moments:
        moments = self._moments(frames, posteriors)
        # Along graphs, only a few states are worked on at a time, and the raw sums must serve.
        if self.centring is None or frames.wanted is not None:
            return moments
        weights, (states, components, _) = by_mode(posteriors), self.means.shape
        if components > 1:
            apart = jax.tree.map(
                lambda leaf: leaf.reshape(-1, 1, *leaf.shape[2:]),
                {
                    "means": self.means,
                    "coefficients": self.slopes(),
                    "covariance": self.covariance,
                },
            )
            alone = jnp.zeros((states * components, 1, 1), weights.dtype)
            singly = replace(self, **apart, log_weights=alone, groups=None)
            densities = singly.scores(frames).T.reshape(states, components, -1)
            weights = responsibilities(self.components().log_weights, densities, weights)[0]
        else:
            weights = weights.sum(1, keepdims=True)
        inputs = self.centring.inputs(self.points(frames).inputs[1:])
        return moments._replace(centred=matmul(inputs * weights[:, :, None], inputs.mT))

    def _moments(self, frames: Frames, posteriors: Posteriors) -> Moments:
        components = self.components()
        data = self.points(frames), by_mode(posteriors), frames.wanted
        if frames.output_gaps:
            width = sum(leaf.size for leaf in jax.tree.leaves(self.covariance))
            return sum_in_tiles(marginal_moments, components, *data, width)

        def direct(select: Select) -> Moments:
            chosen, weights, means = select((components, data[1], self.means))
            return sum_in_tiles(direct_moments, chosen, data[0], weights, frames.wanted, means.size)

        def expanded() -> Moments:
            natural = expansion.natural_parameters(components)
            width = max(self.log_weights.size, natural.coefficients.shape[-1])
            sums = sum_in_tiles(expansion.expanded_sums, natural, *data, width)
            return expansion.moments_of_sums(components, sums)

        return with_tight_states(frames, components, direct, expanded)

    def _solved(self, moments: Moments, frozen: Self) -> tuple[Array, Array, Scatter]:
        """The best means and coefficients, and the scatter of the residuals about those."""
        covariance, slopes, ridge = self.covariance, self.slopes(), self.priors.ridge
        gram, first = moments.input_input, moments.residual_input[..., :1]
        count = gram[..., :1, :1]
        # Free means absorb the centre of the regressors.
        share = jnp.where(count > UNVISITED, 1 / jnp.maximum(count, UNVISITED), 0.0)
        share = share * (not frozen.means)
        centre, shift = gram[..., :1, 1:] * share, first * share
        # The scatter is about the new means, which the update printed by Fujinaga is not.
        scatter = moments.residual_residual - covariance.outer(shift, first)
        means = self.means + covariance.colour(shift)[..., 0]
        if not slopes.size or frozen.coefficients:
            return means, slopes, scatter
        basis, least = jnp.eye(slopes.shape[-1], dtype=slopes.dtype), _raw_rounding(gram)
        if self.centring is not None and moments.centred is not None and not frozen.means:
            gram, basis = moments.centred, self.centring.whitening
            least = self.centring.least(gram)
        spread = gram[..., 1:, 1:] - gram[..., 1:, :1] * (gram[..., :1, 1:] * share)
        pull = matmul(moments.residual_input[..., 1:] - first * centre, basis.T)
        penalty = matmul(basis, basis.T)[None, None]
        if jnp.ndim(ridge):
            curvature = spread[:, :, None] + ridge[None, None, :, None, None] * penalty[None]
        else:
            curvature = spread + ridge * penalty
        step = slope_step(
            curvature,
            covariance.colour(pull) - self.priors.times_ridge(matmul(slopes, basis.T)),
            least[..., 1:],
            covariance,
            None if self.regressed is None else self.regressed > 0,
            None if self.groups is None else self.groups.astype(int),
        )
        step = jnp.where(count > UNVISITED, step, 0.0) if self.groups is None else step
        moved, step = covariance.whiten(step), matmul(step, basis)
        scatter -= covariance.outer(pull, moved) + covariance.outer(
            moved, pull - matmul(moved, spread)
        )
        return means - (step * centre).sum(-1), slopes + step, scatter

    def update(self, statistics: Moments, frozen: Self) -> Self:
        covariance, priors = self.covariance, self.priors
        means, slopes, scatter = self._solved(statistics, frozen)
        whitened_slopes, centring = covariance.whiten(slopes), self.centring
        scatter += covariance.outer(priors.times_ridge(whitened_slopes), whitened_slopes)
        scatter += priors.shrinkage * covariance.whiten_diagonal(priors.target_variances)
        if centring is not None and statistics.centred is not None:
            centring = centring.moved(statistics.centred)
        count = statistics.input_input[..., 0, 0]
        evidence = _like(jnp.maximum(count, UNVISITED) + priors.shrinkage, scatter)
        refitted = covariance.matching(scatter / evidence, priors.variance_floor)
        weights = log_proportions(statistics.counts.T, self.log_weights.T).T
        return replace(
            self,
            log_weights=jnp.where(
                count.sum(-1)[:, None, None] > UNVISITED, weights, self.log_weights
            ),
            means=means,
            centring=centring,
            coefficients=slopes,
            covariance=jax.tree.map(
                lambda new, old: jnp.where(_like(count, new) > UNVISITED, new, old),
                refitted,
                covariance,
            ),
        )

    def log_prior(self) -> Float[Array, ""]:
        covariance, priors = self.covariance, self.priors
        spread = (covariance.precision_diagonal() * priors.target_variances[None, None]).sum()
        shrinkage = priors.shrinkage * (2 * covariance.log_scales().sum() + spread)
        return -0.5 * (priors.times_ridge(covariance.whiten(self.slopes()) ** 2).sum() + shrinkage)

    def constrained(self) -> Self:
        return replace(self, covariance=self.covariance.floored(self.priors.variance_floor))

    def _marginals(self, frames: Frames) -> tuple[Array, Array, Array] | None:
        """Weights, means and variances, for `[frames, states, modes, components, dim]`."""
        if type(self) is not GaussianMixture:  # A subclass may change the density.
            return None
        log_weights, regression, covariance = self.components()
        centres = einsum("scdi,if->fscd", regression, self.points(frames).inputs)[:, :, None]
        return jnp.exp(log_weights)[None, ..., None], centres, covariance.variances()[None, :, None]

    def moments(self, frames: Frames) -> tuple[Moment, Moment] | None:
        if (marginals := self._marginals(frames)) is None:
            return None
        weights, centres, variances = marginals
        means = leading_sum(weights * centres, -2)
        return means, leading_sum(weights * (variances + (centres - means[..., None, :]) ** 2), -2)

    def cdf_bounds(self, frames: Frames) -> tuple[Moment, Moment] | None:
        return self._beyond(frames, -1)

    def tail_bounds(self, frames: Frames) -> tuple[Moment, Moment] | None:
        return self._beyond(frames, 1)

    def _beyond(self, frames: Frames, side: int) -> tuple[Moment, Moment] | None:
        if (marginals := self._marginals(frames)) is None:
            return None
        weights, centres, variances = marginals
        apart = (frames.outputs[:, None, None, None] - centres) * jax.lax.rsqrt(variances)
        mass = leading_sum(weights * jax.lax.erfc(side * apart * 0.5**0.5) / 2, -2)
        return mass, mass

    def fast_path_is_exact(self) -> Bool[Array, ""]:
        return ~expansion.cancels(self.components())

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        """Means moved at random within their spread, and equal weights."""
        noise = jax.random.normal(key, self.means.shape, self.means.dtype)
        means = self.means + SCATTER * jnp.exp(self.covariance.log_scales()) * noise
        equal = jnp.where(self.log_weights > -jnp.inf, 0.0, self.log_weights)
        return replace(self, means=means, log_weights=jax.nn.log_softmax(equal))

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        choice, noise = jax.random.split(key)
        own = jax.tree.map(lambda leaf: leaf[state][None], self.components())
        weights = own.log_weights[0, jnp.minimum(mode, own.log_weights.shape[1] - 1)]
        noise = jax.random.normal(noise, self.means.shape[-1:], self.means.dtype)
        drawn = draw(own, self.points(frame).inputs[:, 0], noise)
        return frame.with_outputs(drawn[:, jax.random.categorical(choice, weights)])

    def fit_warnings(self, statistics: Moments) -> list[str]:
        idle = np.asarray(statistics.input_input)[..., 0, 0] <= UNVISITED
        if isinstance(self.covariance, Full):
            smallest = np.linalg.eigvalsh(self.covariance.matrices())[..., 0]
        else:
            smallest = np.exp(2 * np.asarray(self.covariance.log_scales())).min(-1)
        floored = (smallest < 1.01 * np.asarray(self.priors.variance_floor)).any(1)
        findings = {
            "a component that no frame visits keeps its parameters": idle.any(1) & ~idle.all(1),
            "a variance is at its floor": floored,
            UNRESOLVED: (self._unresolved(statistics) & ~idle).any(1),
        }
        return [
            f"{finding} in {listed('state', np.flatnonzero(states))}"
            for finding, states in findings.items()
            if states.any()
        ]

    def rank(self) -> int:
        """Of the regressors that are switched on."""
        return (
            int(np.count_nonzero(self.active))
            if self.centring is None
            else int(np.asarray(self.centring.rank))
        )

    def _unresolved(self, statistics: Moments) -> Bool[np.ndarray, "states components"]:
        gram = np.asarray(statistics.input_input)
        if not len(self.active) or self.lag or self.groups is not None or np.all(self.priors.ridge):
            return np.zeros(gram.shape[:2], bool)
        least = _raw_rounding(gram)
        if self.centring is not None and statistics.centred is not None:
            gram, least = (
                np.asarray(statistics.centred),
                rounding_of(self.centring, statistics.centred),
            )
        return unresolved(gram, least) > len(self.active) - self.rank()

    def describe(self) -> Description:
        return describe_mixture(self)

    def __str__(self) -> str:
        kind = "full" if isinstance(self.covariance, Full) else "diagonal"
        details = [counted(self.means.shape[1], f"{kind} Gaussian")]
        details += [counted(len(self.active), "regressor")] * bool(len(self.active))
        details += [f"lag {self.lag}"] * bool(self.lag)
        return f"{type(self).__name__}({', '.join(details)})"


def _like(by_component: Float[Array, "states components"], other: Array) -> Array:
    return by_component.reshape(*by_component.shape, *(1,) * (other.ndim - 2))


def _raw_rounding(gram: Any) -> Any:
    """The pivots that rounding alone could make in sums of raw products."""
    diagonal = gram.diagonal(0, -2, -1)
    return 100 * jnp.finfo(gram.dtype).eps * diagonal.max(-1, keepdims=True) + 0 * diagonal
