"""The fast route for hidden regressors: `expansion` with zeros in the gaps, and a correction.

G' r is linear in the frame, so the correction costs one more matrix product for each column of a.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.families.auxiliary.hidden_regressors import (
    Belief,
    Joint,
    Matrix,
    Observations,
    Vector,
    auxiliary_moments,
    log_factor,
    second_moment,
    whitening_of,
)
from mrhmm_jax.gaussian import expansion
from mrhmm_jax.gaussian.components import (
    ByComponent,
    ByMode,
    Components,
    LogWeights,
    Moments,
    mix,
    responsibilities,
)
from mrhmm_jax.gaussian.covariances import Full
from mrhmm_jax.numerics import leading_sum, matmul


class Expanded(NamedTuple):
    log_weights: LogWeights
    natural: expansion.Natural  # Of each component alone, with leading axes [states, components].
    pull: Float[Array, "states components aux inputs_and_dim"]
    curvature: Float[Array, "states components aux aux"]
    auxiliary: Components


class ExpandedSums(NamedTuple):
    """Weighted sums, where h holds the missing values of a."""

    counts: LogWeights
    zero_filled: expansion.Natural
    hidden_frame: Float[Array, "states components aux inputs_and_dim"]
    hidden_hidden: Float[Array, "states components aux aux"]
    auxiliary: Moments


def _flat(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)


def _by_state(tree: Any, states: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(states, -1, *leaf.shape[1:]), tree)


def _singly(components: Components) -> Components:
    """Each component as a state of its own."""
    regression, covariance = jax.tree.map(lambda leaf: leaf[:, None], _flat(components[1:]))
    return Components(jnp.zeros_like(regression[..., :1, 0]), regression, covariance)


def expand(joint: Joint) -> Expanded:
    conditional, loadings = joint.conditional, joint.loadings()
    covariance = conditional.covariance
    if isinstance(covariance, Full):
        on_outputs = matmul(loadings.mT, covariance.whitening())
    else:
        on_outputs = covariance.whiten(loadings).mT
    return Expanded(
        conditional.log_weights,
        _by_state(expansion.natural_parameters(_singly(conditional)), len(loadings)),
        jnp.concatenate([-matmul(on_outputs, conditional.regression), on_outputs], -1),
        matmul(loadings.mT, loadings),
        joint.auxiliary,
    )


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return leading_sum(matrix.swapaxes(0, 1) * vector[:, None])


def _leading(matrices: Float[Array, "states components aux aux"]) -> Matrix:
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


def _infer(
    auxiliary: Components, aux: Float[Array, "aux frames"], pull: Vector, curvature: Matrix
) -> Belief:
    """Combine p(a) with the outputs' evidence: `pull` is G' r and `curvature` is G' G."""
    missing = jnp.isnan(aux)[:, None, None]
    both = missing[:, None] & missing[None]
    whitening = whitening_of(auxiliary)
    precision = _leading(matmul(whitening.mT, whitening))
    centre = jnp.moveaxis(auxiliary.regression, 2, 0)
    offset = jnp.where(missing, 0.0, aux[:, None, None]) - centre
    unit = _identity(len(aux)).astype(aux.dtype)
    inverse, log_determinant = _invert(jnp.where(both, curvature + precision, unit))
    covariance = jnp.where(both, inverse, 0.0)
    mean = _times(covariance, pull - _times(precision, offset))
    deviation = offset + mean
    energy = leading_sum(_times(_leading(whitening), deviation) ** 2) + log_determinant
    return Belief(mean, covariance, deviation, log_factor(auxiliary, missing, energy))


def _densities(expanded: Expanded, evidence: Observations) -> tuple[ByComponent, Belief]:
    rows, curvature = jnp.moveaxis(expanded.pull, 2, 0), _leading(expanded.curvature)
    pull = matmul(rows.reshape(-1, rows.shape[-1]), jnp.concatenate(evidence.points))
    pull = pull.reshape(*rows.shape[:-1], -1)
    belief = _infer(expanded.auxiliary, evidence.aux, pull, curvature)
    zero_filled = expansion.expanded_scores(_flat(expanded.natural), evidence.points)
    gain = leading_sum(belief.mean * (pull - 0.5 * _times(curvature, belief.mean)))
    return zero_filled.reshape(gain.shape) + gain + belief.log_factor, belief


def scores(expanded: Expanded, evidence: Observations) -> ByMode:
    return mix(expanded.log_weights, _densities(expanded, evidence)[0])


def sums(expanded: Expanded, evidence: Observations, posteriors: ByMode) -> ExpandedSums:
    densities, belief = _densities(expanded, evidence)
    weights, counts = responsibilities(expanded.log_weights, densities, posteriors)
    zero_filled = expansion.expanded_sums(
        _flat(expanded.natural), evidence.points, _flat(weights)[:, None]
    )
    hidden = belief.mean * weights[None]
    hidden_frame = matmul(hidden.reshape(-1, hidden.shape[-1]), jnp.concatenate(evidence.points).T)
    return ExpandedSums(
        weights.sum(-1)[:, None] if counts is None else counts,
        _by_state(zero_filled, len(weights)),
        jnp.moveaxis(hidden_frame.reshape(*hidden.shape[:-1], -1), 0, 2),
        second_moment(belief.mean, belief.covariance, weights),
        auxiliary_moments(expanded.auxiliary, belief, weights),
    )


def moments_of_sums(joint: Joint, summed: ExpandedSums) -> tuple[Moments, Moments]:
    """Move the inputs by `placement` h, and the residuals by -G h."""
    conditional, placement, loadings = joint.conditional, joint.placement, joint.loadings()
    covariance = conditional.covariance
    alone = expansion.moments_of_sums(_singly(conditional), _flat(summed.zero_filled))
    base = _by_state(jax.tree.map(lambda leaf: leaf[:, 0], alone), len(loadings))
    input_hidden, output_hidden = jnp.split(summed.hidden_frame.mT, [placement.shape[-2]], -2)
    residual_hidden = covariance.whiten(
        output_hidden - matmul(conditional.regression, input_hidden)
    )
    moved_input = input_hidden + matmul(placement, summed.hidden_hidden)
    moved_residual = residual_hidden - matmul(loadings, summed.hidden_hidden)
    moments = Moments(
        summed.counts,
        base.input_input + matmul(moved_input, placement.mT) + matmul(placement, input_hidden.mT),
        base.residual_input
        + matmul(moved_residual, placement.mT)
        - matmul(loadings, input_hidden.mT),
        base.residual_residual
        - covariance.outer(moved_residual, loadings)
        - covariance.outer(loadings, residual_hidden),
    )
    return moments, summed.auxiliary
