"""Regressors a with a Gaussian density of their own, integrated out wherever they are NaN.

Put zeros in the gaps, and let r be the whitened residual there and G = W B the whitened loadings.
Moving the missing values to h changes a component's log density by h' G' r - h' G' G h / 2. That is
Gaussian in h, so integrating takes the inverse of one matrix of the size of a. This is the Woodbury
identity for the covariance Sigma + B Sigma_a B', which is never formed.

These functions work from residuals. They are accurate for any parameters and allow missing
outputs too; `hidden_expansion` is the fast route.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.emissions.components import (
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
from mrhmm_jax.emissions.missing import Gaps, Residuals, expected_residuals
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


class Evidence(NamedTuple):
    points: Points  # With zeros where a is missing.
    aux: Float[Array, "aux frames"]


class Belief(NamedTuple):
    """The posterior of a in each component. `mean` and `covariance` are zero where a is known."""

    mean: Vector
    covariance: Matrix
    deviation: Vector  # Of all of a, from its mean in the state.
    log_factor: ByComponent  # What turns p(x | a) at the posterior mean into the marginal.


def times(matrix: Matrix, vector: Vector) -> Vector:
    return leading_sum(matrix.swapaxes(0, 1) * vector[:, None])


def leading(matrices: Float[Array, "states components aux aux"]) -> Matrix:
    return jnp.moveaxis(matrices, (2, 3), (0, 1))[..., None]


def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=bool)[..., None, None, None]


def _invert(matrix: Matrix) -> tuple[Matrix, ByComponent]:
    """The inverse and log-determinant of positive definite matrices, by the sweep operator."""
    log_pivots = []
    for index, is_pivot in enumerate(_identity(len(matrix))):
        pivot = matrix[index, index]
        column = jnp.where(is_pivot, -1.0, matrix[index])
        elsewhere = jnp.where(is_pivot[:, None] | is_pivot[None], 0.0, matrix)
        matrix = elsewhere - column[:, None] * (column / pivot[None])[None]
        log_pivots.append(jnp.log(pivot))
    return -matrix, leading_sum(jnp.stack(log_pivots))


def _whitening(auxiliary: Components) -> Float[Array, "states 1 aux aux"]:
    states, _, size, _ = auxiliary.regression.shape
    identity = jnp.eye(size, dtype=auxiliary.regression.dtype)
    return auxiliary.covariance.whiten(jnp.broadcast_to(identity, (states, 1, size, size)))


def infer(
    auxiliary: Components, aux: Float[Array, "aux frames"], pull: Vector, curvature: Matrix
) -> Belief:
    """Combine p(a) with the outputs' evidence: `pull` is G' r and `curvature` is G' G."""
    missing = jnp.isnan(aux)[:, None, None]
    both = missing[:, None] & missing[None]
    whitening = _whitening(auxiliary)
    precision = leading(matmul(whitening.mT, whitening))
    centre = jnp.moveaxis(auxiliary.regression, 2, 0)
    offset = jnp.where(missing, 0.0, aux[:, None, None]) - centre
    unit = _identity(len(aux)).astype(aux.dtype)
    inverse, log_determinant = _invert(jnp.where(both, curvature + precision, unit))
    covariance = jnp.where(both, inverse, 0.0)
    mean = times(covariance, pull - times(precision, offset))
    deviation = offset + mean
    log_factor = (
        HALF_LOG_TWO_PI * missing.sum(0, dtype=aux.dtype)
        - 0.5 * (leading_sum(times(leading(whitening), deviation) ** 2) + log_determinant)
        - log_normalisers(auxiliary.covariance)[..., None]
    )
    return Belief(mean, covariance, deviation, log_factor)


def second_moment(
    mean: Vector, covariance: Matrix, weights: ByComponent
) -> Float[Array, "states components aux aux"]:
    summed = ((mean[:, None] * mean[None] + covariance) * weights[None, None]).sum(-1)
    return jnp.moveaxis(summed, (0, 1), (2, 3))


def auxiliary_moments(auxiliary: Components, belief: Belief, weights: ByComponent) -> Moments:
    covariance, count = auxiliary.covariance, weights.sum((1, 2))[:, None, None]
    first = (belief.deviation * weights[None]).sum((2, 3)).T[:, None, :, None]
    second = second_moment(belief.deviation, belief.covariance, weights).sum(1, keepdims=True)
    scatter = covariance.outer(covariance.whiten(second), _whitening(auxiliary))
    return Moments(count, count[..., None], covariance.whiten(first), scatter)


def _complete(
    joint: Joint, evidence: Evidence, output_gaps: bool
) -> tuple[Gaps, Float[Array, "aux states components dim frames"], Belief, Residuals]:
    """The gaps, the loadings that they leave, the belief about a, and the expected residuals."""
    gaps, residuals = expected_residuals(joint.conditional, evidence.points, output_gaps)
    columns = jnp.moveaxis(joint.loadings(), -1, 0)[..., None]
    loadings = jnp.stack([gaps.project(column) for column in columns])
    pull, curvature = (loadings * residuals[None]).sum(-2), loadings[:, None] * loadings[None]
    belief = infer(joint.auxiliary, evidence.aux, pull, curvature.sum(-2))
    return gaps, loadings, belief, residuals - leading_sum(loadings * belief.mean[..., None, :])


def residual_scores(joint: Joint, evidence: Evidence, *, output_gaps: bool) -> ByMode:
    gaps, _, belief, residuals = _complete(joint, evidence, output_gaps)
    return mix(joint.conditional.log_weights, gaps.densities(residuals) + belief.log_factor)


def residual_moments(
    joint: Joint, evidence: Evidence, posteriors: ByMode, *, output_gaps: bool
) -> tuple[Moments, Moments]:
    gaps, loadings, belief, residuals = _complete(joint, evidence, output_gaps)
    conditional, placement = joint.conditional, joint.placement
    densities = gaps.densities(residuals) + belief.log_factor
    weights, counts = responsibilities(conditional.log_weights, densities, posteriors)
    inputs = evidence.points.inputs[None, None] + einsum(
        "sia,ascf->scif", placement[:, 0], belief.mean
    )
    weighted = residuals * weights[:, :, None]
    # The doubt about a adds to every product of two terms that depend on it.
    doubt = belief.covariance * weights[None, None]
    spread = leading_sum(doubt[..., None, :] * loadings[:, None])
    among_inputs = matmul(placement, jnp.moveaxis(doubt.sum(-1), (0, 1), (2, 3)))
    moments = Moments(
        weights.sum(-1)[:, None] if counts is None else counts,
        matmul(inputs * weights[:, :, None], inputs.mT) + matmul(among_inputs, placement.mT),
        matmul(weighted, inputs.mT) - matmul(jnp.moveaxis(spread.sum(-1), 0, -1), placement.mT),
        conditional.covariance.outer(weighted, residuals)
        + sum(map(conditional.covariance.outer, spread, loadings))
        + (gaps.noise(weights) if output_gaps else 0.0),
    )
    return moments, auxiliary_moments(joint.auxiliary, belief, weights)
