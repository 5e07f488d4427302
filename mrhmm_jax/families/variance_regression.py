"""Variances that depend on auxiliary features, as Fujinaga 2001 and Stephenson 2002 propose.

    log variance_smd(u) = log variance_smd + c_sd . u

for state s, component m and output d. The components of a state share its slopes c.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.core.emission import Posteriors, Scores, as_scores, by_mode
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Needs, by_gradient, setting
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.description import Description, Free, Labels, Parameter, UserUnits, numbered
from mrhmm_jax.errors import InputError
from mrhmm_jax.families.aux_columns import reading_aux, switched_columns
from mrhmm_jax.gaussian.components import (
    ByMode,
    Moments,
    log_normalisers,
    mix,
    responsibilities,
    weighted_moments,
    whitened_residuals,
)
from mrhmm_jax.gaussian.covariances import Diagonal
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.tiles import score_in_tiles, sum_in_tiles
from mrhmm_jax.gaussian.wrappers import map_gaussians
from mrhmm_jax.namespaces import Values, namespace
from mrhmm_jax.numerics import UNVISITED, leading_sum
from mrhmm_jax.pytrees import as_float, recast, replace
from mrhmm_jax.validation import check_data

# The most that c . u may add or take. Without a limit, a slope could undo the variance floor.
LARGEST_CHANGE = 8.0


def _log_stretches(
    slopes: Float[Array, "states dim columns"], aux: Float[Array, "columns frames"]
) -> Float[Array, "states 1 dim frames"]:
    # As an einsum, this gets a change of layout that jaxlib 0.12 fuses into the sums wrongly.
    change = leading_sum(slopes[:, None, ..., None] * aux, -2)
    return 0.5 * jnp.clip(change, -LARGEST_CHANGE, LARGEST_CHANGE)


def _stretched(by_state: Any, by_frame: Any) -> tuple[Array, Array, Array]:
    """The whitened residuals, the log density of each component, and the log stretches."""
    (components, slopes), (points, aux) = by_state, by_frame
    stretches = _log_stretches(slopes, aux)
    residuals = whitened_residuals(components, points) * jnp.exp(-stretches)
    normalisers = log_normalisers(components.covariance)[..., None] + stretches.sum(-2)
    return residuals, -0.5 * leading_sum(residuals**2, -2) - normalisers, stretches


def _scores(by_state: Any, by_frame: Any) -> ByMode:
    return mix(by_state[0].log_weights, _stretched(by_state, by_frame)[1])


def _statistics(by_state: Any, by_frame: Any, posteriors: ByMode) -> Moments:
    components, points = by_state[0], by_frame[0]
    residuals, densities, stretches = _stretched(by_state, by_frame)
    weights, counts = responsibilities(components.log_weights, densities, posteriors)
    # Each output would weigh a frame differently. Their largest weight gives a least-squares
    # problem with the same gradient and more curvature, whose solution cannot overshoot.
    least = stretches.min(-2)
    pulls = residuals * jnp.exp(2 * least[:, :, None] - stretches)
    bound = weighted_moments(components, points, pulls, weights * jnp.exp(-2 * least), counts)
    exact = weighted_moments(components, points, residuals, weights, counts)
    return bound._replace(counts=exact.counts, residual_residual=exact.residual_residual)


class VarianceRegression(GaussianMixture):
    """`variance_active` scales each of the `variance_columns`, so a zero switches it off."""

    variance_slopes: Float[Array, "states dim columns"] = by_gradient(kw_only=True)
    variance_active: Float[Array, " columns"] = setting(kw_only=True)
    variance_columns: tuple[int, ...] = eqx.field(static=True, kw_only=True)

    def needs(self) -> Needs:
        if not isinstance(self.covariance, Diagonal):
            raise InputError("only diagonal covariances can have variances that regress")
        columns = frozenset(self.variance_columns)
        reason = "variances that regress do not marginalise them"
        return super().needs() | Needs(
            columns=columns, complete_columns=columns, complete_outputs=reason
        )

    def _aux(self, frames: Frames) -> Float[Array, "columns frames"]:
        return frames.columns(self.variance_columns).T * self.variance_active[:, None]

    def _given(self, frames: Frames) -> tuple[Any, Any]:
        return (self.components(), self.variance_slopes), (self.points(frames), self._aux(frames))

    def scores(self, frames: Frames) -> Scores:
        given = self._given(frames)
        return as_scores(score_in_tiles(_scores, *given, frames.wanted, self.means.size))

    def statistics(self, frames: Frames, posteriors: Posteriors) -> Moments:
        given = *self._given(frames), by_mode(posteriors)
        return sum_in_tiles(_statistics, *given, frames.wanted, self.means.size)

    def update(self, statistics: Moments, frozen: Self) -> Self:
        """The mixture's own update, but for the count by which it divides the scatter."""
        priors, counts = self.priors, (statistics.input_input[..., 0, 0], statistics.counts.sum(1))
        unfloored = replace(self, priors=replace(priors, variance_floor=0 * priors.variance_floor))
        updated = GaussianMixture.update(unfloored, statistics, frozen)
        weighted, plain = (jnp.maximum(count, UNVISITED) + priors.shrinkage for count in counts)
        correction = jnp.where(counts[0] > UNVISITED, 0.5 * jnp.log(weighted / plain), 0.0)
        covariance = Diagonal(updated.covariance.log_scales() + correction[..., None])
        return replace(updated, covariance=covariance, priors=priors).constrained()

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        stretches = _log_stretches(self.variance_slopes[state][None], self._aux(frame))[..., 0]
        here = replace(self, covariance=Diagonal(self.covariance.log_scales() + stretches))
        return GaussianMixture.sample(here, key, frame, state, mode)

    def describe(self) -> Description:
        def per_unit(units: UserUnits) -> Values:
            return self.variance_active / units.aux.columns(self.variance_columns).spread

        def write(slopes: Values, units: UserUnits) -> "VarianceRegression":
            divisor = namespace(self).where(self.variance_active == 0, 1, per_unit(units))
            return replace(self, variance_slopes=slopes / divisor)

        def labels(units: UserUnits) -> Labels:
            return {
                "output": units.outputs.names,
                "aux": units.aux.columns(self.variance_columns).names,
            }

        is_on = partial(np.broadcast_to, shape=self.variance_slopes.shape)
        slopes = Parameter(
            self,
            lambda units: self.variance_slopes * per_unit(units),
            write,
            (Free(self.variance_slopes, lambda: numbered(is_on(self.variance_active != 0))),),
            ("state", "output", "aux"),
            label="{output}: log variance on {aux}",
            title="slopes of the log variance on {aux}",
            labels=labels,
            restriction="the model's `active`: those switched off must be zero",
        )
        return super().describe() | {"variance_coefficients": slopes}


def add_variance_regression(
    model: HMM, data: Sequences, *, columns: Sequence[int | str] | None = None, active: Any = None
) -> HMM:
    r"""Make the Gaussians' log variances linear in aux columns $u$ (heteroscedastic regression).

    $$
    \log \sigma^2_{smd}(u) = \log \sigma^2_{smd} + c_{sd} \cdot u
    $$

    The components $m$ of a state $s$ share the slopes $c$ of each output $d$. They start at zero,
    and $c \cdot u$ is clipped to between -8 and 8.

    Args:
        model: A model built on Gaussian mixtures with diagonal covariances.
        data: The sequences that it is to be trained on.
        columns: The aux columns that the variances depend on; all by default.
        active: One or zero for each of the columns, to switch it without changing any shape.

    Returns:
        The extended model, for `fit`.
    """
    data = check_data(model, data)
    model, (chosen, switches) = reading_aux(model, data), switched_columns(data, columns, active)

    def regressing(mixture: GaussianMixture) -> VarianceRegression:
        if isinstance(mixture, VarianceRegression):
            raise InputError("this model's variances already regress on aux columns")
        states, _, dim = mixture.means.shape
        return recast(
            mixture,
            VarianceRegression,
            variance_slopes=as_float(np.zeros((states, dim, len(chosen)))),
            variance_active=as_float(switches),
            variance_columns=chosen,
        )

    model = map_gaussians(model, regressing)
    check_data(model, data)
    return model
