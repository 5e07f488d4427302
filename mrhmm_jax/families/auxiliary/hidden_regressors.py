"""Regressors a with a Gaussian density of their own, integrated out wherever they are NaN.

Put zeros in the gaps, and let r be the whitened residual there and G = W B the whitened loadings.
Moving the missing values to h changes a component's log density by h' G' r - h' G' G h / 2. That is
Gaussian in h, so integrating is a least squares of the size of a. This is the Woodbury identity for
the covariance Sigma + B Sigma_a B', which is never formed.

These functions solve it by Gram-Schmidt, which suits tight components and missing outputs too;
`hidden_expansion` is the fast route.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrhmm_jax.gaussian.components import (
    HALF_LOG_TWO_PI,
    ByComponent,
    ByMode,
    Components,
    Moments,
    Points,
    log_normalisers,
    mix,
    responsibilities,
)
from mrhmm_jax.gaussian.missing import Gaps, Residuals, expected_residuals
from mrhmm_jax.numerics import einsum, leading_sum, matmul

# The axes of a are short, so they lead, and all the algebra on them is elementwise.
Vector = Float[Array, "aux states #components #frames"]
Matrix = Float[Array, "aux aux states #components #frames"]


class Joint(NamedTuple):
    """p(x | a) and p(a). `placement` puts a among the inputs of the first."""

    conditional: Components
    auxiliary: Components
    placement: Float[Array, "states 1 inputs aux"]

    def loadings(self) -> Float[Array, "states components dim aux"]:
        slopes = matmul(self.conditional.regression, self.placement)
        return self.conditional.covariance.whiten(slopes)


class Observations(NamedTuple):
    points: Points  # With zeros where a is missing.
    aux: Float[Array, "aux frames"]


class Belief(NamedTuple):
    """The posterior of a in each component. `mean` and `covariance` are zero where a is known."""

    mean: Vector
    covariance: Matrix
    deviation: Vector  # Of all of a, from its mean in the state.
    log_factor: ByComponent  # What turns p(x | a) at the posterior mean into the marginal.


def whitening_of(auxiliary: Components) -> Float[Array, "states 1 aux aux"]:
    states, _, size, _ = auxiliary.regression.shape
    identity = jnp.eye(size, dtype=auxiliary.regression.dtype)
    return auxiliary.covariance.whiten(jnp.broadcast_to(identity, (states, 1, size, size)))


def log_factor(auxiliary: Components, missing: Array, energy: ByComponent) -> ByComponent:
    """`energy` is the squared whitened deviation of a, plus log det of its posterior precision."""
    volume = HALF_LOG_TWO_PI * missing.sum(0, dtype=energy.dtype)
    return volume - 0.5 * energy - log_normalisers(auxiliary.covariance)[..., None]


def second_moment(
    mean: Vector, covariance: Matrix, weights: ByComponent
) -> Float[Array, "states components aux aux"]:
    summed = ((mean[:, None] * mean[None] + covariance) * weights[None, None]).sum(-1)
    return jnp.moveaxis(summed, (0, 1), (2, 3))


def auxiliary_moments(auxiliary: Components, belief: Belief, weights: ByComponent) -> Moments:
    covariance, count = auxiliary.covariance, weights.sum((1, 2))[:, None, None]
    first = (belief.deviation * weights[None]).sum((2, 3)).T[:, None, :, None]
    second = second_moment(belief.deviation, belief.covariance, weights).sum(1, keepdims=True)
    scatter = covariance.outer(covariance.whiten(second), whitening_of(auxiliary))
    return Moments(count, count[..., None], covariance.whiten(first), scatter)


class _Solution(NamedTuple):
    """Unit noise along each axis j moves a by `aux_axes[j]` and the residual by `-axes[j]`."""

    gaps: Gaps
    belief: Belief
    residuals: Residuals
    axes: Float[Array, "aux states components dim frames"]
    aux_axes: Matrix


def _solve(joint: Joint, evidence: Observations, output_gaps: bool) -> _Solution:
    """Minimise |r - G h|^2 + |W_a (a - m)|^2. Further rows, which do not count, keep track of h."""
    gaps, residuals = expected_residuals(joint.conditional, evidence.points, output_gaps)
    auxiliary, aux, dim = joint.auxiliary, evidence.aux, residuals.shape[-2]
    missing, counted = jnp.isnan(aux)[:, None, None], dim + len(aux)
    offset = jnp.where(jnp.isnan(aux), 0.0, aux)[None, None] - auxiliary.regression

    def stacked(of_outputs: Array, of_aux: Array, tracked: Array) -> Array:
        shape = (*residuals.shape[:2], len(aux), aux.shape[1])
        lower = (jnp.broadcast_to(rows, shape) for rows in (of_aux, tracked))
        return jnp.concatenate([jnp.broadcast_to(of_outputs, residuals.shape), *lower], -2)

    def along(unit: Array, vector: Array) -> Array:
        return leading_sum((unit * vector)[..., :counted, :], -2)[..., None, :]

    loadings, whitening = joint.loadings(), whitening_of(auxiliary)
    left = stacked(residuals, -auxiliary.covariance.whiten(offset), jnp.zeros((), aux.dtype))
    units: list[Array] = []
    log_determinant = jnp.zeros((), aux.dtype)
    for index, tracked in enumerate(jnp.eye(len(aux), dtype=aux.dtype)[..., None]):
        is_hidden = missing[index, None]
        column = stacked(
            gaps.project(loadings[..., index, None]), whitening[..., index, None], tracked
        )
        for unit in units:
            column -= unit * along(unit, column)
        square = jnp.where(is_hidden, along(column, column), 1.0)
        units.append(jnp.where(is_hidden, column * jax.lax.rsqrt(square), 0.0))
        left -= units[-1] * along(units[-1], left)
        log_determinant += jnp.log(square[:, :, 0])
    axes, mean = jnp.stack(units), -jnp.moveaxis(left[..., counted:, :], 2, 0)
    aux_axes = jnp.moveaxis(axes[..., counted:, :], 3, 1)
    energy = leading_sum(left[..., dim:counted, :] ** 2, -2) + log_determinant
    belief = Belief(
        mean,
        leading_sum(aux_axes[:, :, None] * aux_axes[:, None]),
        jnp.moveaxis(offset, 2, 0) + mean,
        log_factor(auxiliary, missing, energy),
    )
    return _Solution(gaps, belief, left[..., :dim, :], axes[..., :dim, :], aux_axes)


def residual_scores(joint: Joint, evidence: Observations, *, output_gaps: bool) -> ByMode:
    gaps, belief, residuals, *_ = _solve(joint, evidence, output_gaps)
    return mix(joint.conditional.log_weights, gaps.densities(residuals) + belief.log_factor)


def residual_moments(
    joint: Joint, evidence: Observations, posteriors: ByMode, *, output_gaps: bool
) -> tuple[Moments, Moments]:
    gaps, belief, residuals, axes, aux_axes = _solve(joint, evidence, output_gaps)
    conditional = joint.conditional
    densities = gaps.densities(residuals) + belief.log_factor
    weights, counts = responsibilities(conditional.log_weights, densities, posteriors)
    # The doubt about a counts as one more frame for each of its axes.
    moves = jnp.concatenate([belief.mean, *aux_axes], -1)
    known = jnp.pad(evidence.points.inputs, [(0, 0), (0, len(axes) * weights.shape[-1])])
    inputs = known[None, None] + einsum("sia,ascf->scif", joint.placement[:, 0], moves)
    residuals = jnp.concatenate([residuals, *-axes], -1)
    repeated = jnp.tile(weights, (1, 1, 1 + len(axes)))[:, :, None]
    moments = Moments(
        weights.sum(-1)[:, None] if counts is None else counts,
        matmul(inputs * repeated, inputs.mT),
        matmul(residuals * repeated, inputs.mT),
        conditional.covariance.outer(residuals * repeated, residuals)
        + (gaps.noise(weights) if output_gaps else 0.0),
    )
    return moments, auxiliary_moments(joint.auxiliary, belief, weights)
