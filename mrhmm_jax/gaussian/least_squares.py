"""The step that takes regression coefficients to their maximum, given the covariances.

Solving for the step, and not the coefficients, leaves them alone in directions that the data do
not determine, so collinear regressors need no ridge.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.gaussian.covariances import Covariance, Full
from mrhmm_jax.linear_algebra import solve_normal
from mrhmm_jax.numerics import einsum, matmul

Slopes = Float[Array, "states components dim regressors"]
Gram = Float[Array, "states components *dim regressors regressors"]


def slope_step(
    gram: Gram,
    cross: Slopes,
    least: Float[Array, "states components regressors"],
    covariance: Covariance,
    regressed: Bool[Array, " dim"] | None,
    groups: Int[Array, " states"] | None,
) -> Slopes:
    """Maximise tr(step' P cross) - tr(step' P step gram) / 2, where P is the precision.

    Only `regressed` outputs move. All components of the states in one of the `groups` share a step.
    Pivots of `gram` up to `least` are rounding. With a diagonal P, each output may have a `gram`.
    """
    mask = jnp.ones(cross.shape[2], bool) if regressed is None else regressed
    is_full, by_output = isinstance(covariance, Full), gram.ndim == 5
    if groups is None and not by_output and not (is_full and regressed is not None):
        return jnp.where(mask[None, None, :, None], solve_normal(gram, cross, least), 0.0)

    def pooled(values: Array) -> Array:
        if groups is None:
            return values
        return jax.ops.segment_sum(values.sum(1), groups, len(values))[:, None]

    if isinstance(covariance, Full):
        whitening = covariance.whitening()
        kept = jnp.where(mask[None, None, None], whitening, 0.0)
        unknowns = cross.shape[2] * cross.shape[3]
        system = pooled(einsum("scde,scij->scdiej", matmul(kept.mT, kept), gram))
        targets = pooled(matmul(kept.mT, matmul(whitening, cross)))
        rounding = pooled(covariance.precision_diagonal()[..., None] * least[:, :, None])
        step = solve_normal(
            system.reshape(*system.shape[:2], unknowns, unknowns),
            targets.reshape(*system.shape[:2], 1, unknowns),
            rounding.reshape(*system.shape[:2], unknowns),
        ).reshape(targets.shape)
    else:
        precision = covariance.precision_diagonal()
        system = pooled(precision[..., None, None] * (gram if by_output else gram[:, :, None]))
        targets = pooled(precision[..., None] * cross)[..., None, :]
        step = solve_normal(system, targets, pooled(precision[..., None] * least[:, :, None]))[
            ..., 0, :
        ]
    step = step if groups is None else jnp.broadcast_to(step[groups], cross.shape)
    return jnp.where(mask[None, None, :, None], step, 0.0)
