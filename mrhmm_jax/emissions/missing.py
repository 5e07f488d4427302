"""Linear-Gaussian components on frames with missing outputs (NaN), marginalised exactly.

In whitened coordinates a missing output leaves the residual free along one column of the whitening
map. Given the rest, the residual is its projection off those columns plus unit noise along them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
    weighted_moments,
    whitened_residuals,
)
from mrhmm_jax.emissions.covariances import Full
from mrhmm_jax.numerics import einsum, matmul


class _Completed(NamedTuple):
    densities: ByComponent
    residuals: Float[Array, "states components dim frames"]
    free: Float[Array, "states components frames dim dim"] | Bool[Array, "dim frames"]


def _complete(components: Components, points: Points) -> _Completed:
    covariance, missing = components.covariance, jnp.isnan(points.outputs)
    filled = Points(points.inputs, jnp.where(missing, 0.0, points.outputs))
    residuals, free = whitened_residuals(components, filled), missing
    if isinstance(covariance, Full):
        columns = jnp.where(missing.T[None, None, :, None], covariance.whitening()[:, :, None], 0.0)
        present = jnp.eye(len(missing), dtype=columns.dtype)[None] * ~missing.T[:, None]
        root = jnp.linalg.cholesky(matmul(columns.mT, columns) + present[None, None])
        free = jax.lax.linalg.triangular_solve(root, columns.mT, left_side=True, lower=True)
        along = einsum("scfmd,scdf->scfm", free, residuals)
        residuals -= einsum("scfmd,scfm->scdf", free, along)
        log_volume = -jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    else:
        residuals = jnp.where(missing[None, None], 0.0, residuals)
        log_volume = matmul(covariance.log_scales(), missing.astype(residuals.dtype))
    log_volume += HALF_LOG_TWO_PI * missing.sum(0, dtype=residuals.dtype)[None, None]
    densities = log_volume - 0.5 * (residuals**2).sum(-2) - log_normalisers(covariance)[..., None]
    return _Completed(densities, residuals, free)


def marginal_scores(components: Components, points: Points) -> ByMode:
    return mix(components.log_weights, _complete(components, points).densities)


def marginal_moments(components: Components, points: Points, posteriors: ByMode) -> Moments:
    densities, residuals, free = _complete(components, points)
    weights, counts = responsibilities(components.log_weights, densities, posteriors)
    moments = weighted_moments(components, points, residuals, weights, counts)
    if isinstance(components.covariance, Full):
        noise = einsum("scfmd,scfme->scde", free * weights[..., None, None], free)
    else:
        noise = matmul(weights, free.T.astype(weights.dtype))
    return moments._replace(residual_residual=moments.residual_residual + noise)
