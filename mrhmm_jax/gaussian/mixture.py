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
from mrhmm_jax.core.parts import Needs, setting
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.errors import listed
from mrhmm_jax.gaussian import expansion
from mrhmm_jax.gaussian.components import (
    Components,
    Moments,
    Points,
    direct_moments,
    direct_scores,
    draw,
)
from mrhmm_jax.gaussian.covariances import Covariance, Full
from mrhmm_jax.gaussian.least_squares import slope_step
from mrhmm_jax.gaussian.missing import marginal_moments, marginal_scores
from mrhmm_jax.gaussian.tight_states import Select, with_tight_states
from mrhmm_jax.gaussian.tiles import score_in_tiles, sum_in_tiles
from mrhmm_jax.numerics import UNVISITED, einsum, log_proportions, matmul
from mrhmm_jax.pytrees import replace

VARIANCE_FLOOR = 1e-6  # The default, in standard units.
SCATTER = 0.4  # How far a random start moves a mean, in standard deviations.


class Priors(eqx.Module):
    """Regularisation, in standard units. `ridge` and `shrinkage` are counted in frames.

    The log prior of a component is
    -(ridge tr(B' P B) + shrinkage (log det Sigma + tr(P diag(target_variances)))) / 2,
    where P is the precision.
    """

    variance_floor: Float[Array, ""]
    ridge: Float[Array, ""]
    shrinkage: Float[Array, ""]
    target_variances: Float[Array, " dim"]


class GaussianMixture(Emission):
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
    regressed: Bool[Array, " dim"] | None = None
    groups: Int[Array, " states"] | None = None
    columns: tuple[int, ...] = eqx.field(static=True, default=())
    degree: int = eqx.field(static=True, default=1)
    lag: int = eqx.field(static=True, default=0)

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

    def _slopes(self) -> Float[Array, "states components dim regressors"]:
        slopes = self.coefficients
        if self.groups is not None:
            # The group's mean keeps tied coefficients tied under gradient training too.
            same = (self.groups[:, None] == self.groups[None]).astype(slopes.dtype)
            shared = matmul(
                same / same.sum(1, keepdims=True), slopes.mean(1).reshape(len(same), -1)
            )
            slopes = jnp.broadcast_to(shared.reshape(slopes[:, :1].shape), slopes.shape)
        if self.regressed is not None:
            slopes = jnp.where(self.regressed[None, None, :, None], slopes, 0.0)
        return slopes

    def components(self) -> Components:
        regression = jnp.concatenate([self.means[..., None], self._slopes()], -1)
        return Components(jax.nn.log_softmax(self.log_weights), regression, self.covariance)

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

        return as_scores(with_tight_states(frames, components, direct, expanded()))

    def statistics(self, frames: Frames, posteriors: Posteriors) -> Moments:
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

        return with_tight_states(frames, components, direct, expanded())

    def _regression_step(
        self, moments: Moments, frozen: Self
    ) -> Float[Array, "states components dim inputs"]:
        gram, cross = moments.input_input, self.covariance.colour(moments.residual_input)
        count = gram[..., :1, :1]
        # Free means absorb the centre of the regressors.
        share = jnp.where(count > UNVISITED, 1 / jnp.maximum(count, UNVISITED), 0.0)
        share = share * (not frozen.means)
        centre, slopes = gram[..., :1, 1:] * share, self._slopes()
        step = jnp.zeros_like(slopes)
        if slopes.size and not frozen.coefficients:
            ridge = self.priors.ridge * jnp.eye(slopes.shape[-1], dtype=slopes.dtype)[None, None]
            step = slope_step(
                gram[..., 1:, 1:] - gram[..., 1:, :1] * centre + ridge,
                cross[..., 1:] - cross[..., :1] * centre - self.priors.ridge * slopes,
                jnp.diagonal(gram, axis1=-2, axis2=-1).max(-1),
                self.covariance,
                self.regressed,
                self.groups,
            )
            if self.groups is None:
                step = jnp.where(count > UNVISITED, step, 0.0)
        mean_step = cross[..., :1] * share - (step * centre).sum(-1, keepdims=True)
        return jnp.concatenate([mean_step, step], -1)

    def update(self, statistics: Moments, frozen: Self) -> Self:
        covariance, priors = self.covariance, self.priors
        step = self._regression_step(statistics, frozen)
        slopes = self._slopes() + step[..., 1:]
        # The scatter is about the new means, which the update printed by Fujinaga is not.
        moved, whitened_slopes = covariance.whiten(step), covariance.whiten(slopes)
        left_over = statistics.residual_input - matmul(moved, statistics.input_input)
        scatter = (
            statistics.residual_residual
            - covariance.outer(statistics.residual_input, moved)
            - covariance.outer(moved, left_over)
            + priors.ridge * covariance.outer(whitened_slopes, whitened_slopes)
            + priors.shrinkage * covariance.whiten_diagonal(priors.target_variances)
        )
        count = statistics.input_input[..., 0, 0]
        evidence = _like(jnp.maximum(count, UNVISITED) + priors.shrinkage, scatter)
        refitted = covariance.matching(scatter / evidence, priors.variance_floor)
        weights = log_proportions(statistics.counts.T, self.log_weights.T).T
        return replace(
            self,
            log_weights=jnp.where(
                count.sum(-1)[:, None, None] > UNVISITED, weights, self.log_weights
            ),
            means=self.means + step[..., 0],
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
        return -0.5 * (priors.ridge * (covariance.whiten(self._slopes()) ** 2).sum() + shrinkage)

    def constrained(self) -> Self:
        return replace(self, covariance=self.covariance.floored(self.priors.variance_floor))

    def moments(self, frames: Frames) -> tuple[Moment, Moment] | None:
        if type(self) is not GaussianMixture:  # A subclass may change the density.
            return None
        log_weights, regression, covariance = self.components()
        centres = einsum("scdi,if->fscd", regression, self.points(frames).inputs)[:, :, None]
        weights = jnp.exp(log_weights)[None, ..., None]
        means = (weights * centres).sum(-2, keepdims=True)
        spread = covariance.variances()[None, :, None] + (centres - means) ** 2
        return means[..., 0, :], (weights * spread).sum(-2)

    def fast_route_is_exact(self) -> Bool[Array, ""]:
        return ~expansion.cancels(self.components())

    def redrawn(self, key: PRNGKeyArray) -> Self:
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
        return frame.showing(drawn[:, jax.random.categorical(choice, weights)])

    def notes(self, statistics: Moments) -> list[str]:
        idle = np.asarray(statistics.input_input)[..., 0, 0] <= UNVISITED
        if isinstance(self.covariance, Full):
            smallest = np.linalg.eigvalsh(self.covariance.matrices())[..., 0]
        else:
            smallest = np.exp(2 * np.asarray(self.covariance.log_scales())).min(-1)
        floored = (smallest < 1.01 * np.asarray(self.priors.variance_floor)).any(1)
        findings = {
            "a component that no frame visits keeps its parameters": idle.any(1) & ~idle.all(1),
            "a variance is at its floor": floored,
        }
        return [
            f"{finding} in {listed('state', np.flatnonzero(states))}"
            for finding, states in findings.items()
            if states.any()
        ]

    def parameter_count(self) -> int:
        states, components, dim = self.means.shape
        spreads = dim * (dim + 1) // 2 if isinstance(self.covariance, Full) else dim
        sets = states * components if self.groups is None else len(np.unique(self.groups))
        regressed = dim if self.regressed is None else int(np.sum(self.regressed))
        weights = states * self.log_weights.shape[1] * (components - 1)
        slopes = sets * regressed * int(np.count_nonzero(self.active))
        return weights + states * components * (dim + spreads) + slopes


def _like(by_component: Float[Array, "states components"], other: Array) -> Array:
    return by_component.reshape(*by_component.shape, *(1,) * (other.ndim - 2))
