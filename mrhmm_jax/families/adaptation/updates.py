"""Maximise a quadratic in an affine map plus a multiple of its log-determinant, a row at a time.

With the other rows fixed the determinant is linear in one row, so that row has a closed form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import branch
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.families.adaptation.statistics import AffineStatistics, symmetric
from mrhmm_jax.gaussian.base import on_gaussians
from mrhmm_jax.gaussian.components import Moments
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.linear_algebra import each_matrix
from mrhmm_jax.numerics import UNVISITED, einsum, matmul
from mrhmm_jax.pytrees import outermost, recast, replace

_SPEAKER_SWEEPS = 10
_GLOBAL_SWEEPS = 50

Map = Float[Array, "dim inputs"]


def best_map(
    start: Map,
    gradient: Map,
    curvature: Float[Array, "dim inputs inputs"],
    count: Float[Array, ""],
    free: Bool[Array, "dim inputs"],
    basis: Float[Array, "dim dim"],
    prior: Float[Array, ""],
    sweeps: int,
) -> Map:
    """Raise Q(basis (W - start)) + count log |det W| - prior |W - I|^2 / 2 in W's `free` entries.

    Q has this gradient, and this curvature for each row. The determinant is that of W's first
    `dim` columns, and keeps its sign.
    """
    dim, inputs = start.shape
    identity = jnp.eye(inputs, dtype=start.dtype)
    both = free[:, :, None] & free[:, None]
    own = einsum("ij,ikl->jkl", basis**2, curvature) + prior * identity[None]
    compliance = jnp.where(
        both, each_matrix(jnp.linalg.inv, jnp.where(both, own, identity[None])), 0.0
    )
    stacked = curvature.reshape(-1, inputs)

    def move_row(row: Array, state: Any) -> Any:
        matrix, inverse, gradient = state
        slope = matmul(basis[:, row], gradient) - prior * (matrix[row] - identity[row])
        cofactors = jnp.pad(inverse[:, row], (0, inputs - dim))
        newton, widening = matmul(compliance[row], slope), matmul(compliance[row], cofactors)
        # The step is newton + weight * widening, where a weight^2 + b weight = count.
        a, b = matmul(cofactors, widening), 1 + matmul(cofactors, newton)
        root = jnp.sqrt(b**2 + 4 * a * count)
        weight = jnp.where(b > 0, 2 * count / (root + b), (root - b) / (2 * a))
        step = newton + weight * widening
        inverse -= jnp.outer(inverse[:, row], matmul(step[:dim], inverse)) * (weight / count)
        gradient -= basis[:, row, None] * matmul(stacked, step).reshape(dim, inputs)
        return matrix.at[row].add(step), inverse, gradient

    def sweep(_: Array, state: Any) -> Any:
        matrix, gradient = state
        inverse = each_matrix(jnp.linalg.inv, matrix[:, :dim])
        return jax.lax.fori_loop(0, dim, move_row, (matrix, inverse, gradient))[::2]

    return jax.lax.fori_loop(0, sweeps, sweep, (start, gradient))[0]


def _damped(curvature: Float[Array, "dim n n"]) -> Float[Array, "dim n n"]:
    """Stiffened by as much as rounding may have taken, so that it is positive definite."""
    size = curvature.shape[-1]
    extra = 100 * jnp.finfo(curvature.dtype).eps * jnp.eye(size, dtype=curvature.dtype)
    return curvature * (1 + extra)[None]


def speaker_maps(
    maps: Float[Array, "warps dim inputs"],
    statistics: AffineStatistics,
    free: Bool[Array, "dim inputs"],
    basis: Float[Array, "dim dim"],
    prior: Float[Array, ""],
) -> Float[Array, "warps dim inputs"]:
    """Each speaker's best map, where `basis` is the global warp that follows it.

    A speaker with no frames keeps the map that it has.
    """

    def solve(speaker: Any) -> Map:
        start, count, (gradient, pairs) = speaker

        def solved() -> Map:
            curvature = _damped(symmetric(pairs, start.shape[1]))
            best = best_map(start, gradient, curvature, count, free, basis, prior, _SPEAKER_SWEEPS)
            # Under vmap this branch runs for every member if any has heard the speaker.
            return jnp.where(count > UNVISITED, best, start)

        return branch(count > UNVISITED, solved, lambda: start)

    return jax.lax.map(solve, (maps, statistics.counts, statistics.own))


class Carried(NamedTuple):
    """What a mixture adds to the problem for a global warp, if its means move with the frames."""

    gradient: Float[Array, "dim dim"]
    curvature: Float[Array, "dim dim dim"]
    free: Bool[Array, "dim dim"] | bool


class _Carrier(GaussianMixture):
    """Stands in for a mixture, to be handed its statistics by the emissions above."""

    terms: Carried | None = None

    def update(self, statistics: Moments, frozen: Any) -> Any:
        regression, precisions = self.components().regression, self.covariance.precision_diagonal()
        residual = self.covariance.colour(statistics.residual_input)
        ridge = self.priors.times_ridge(regression.at[..., 0].set(0))
        # This turns the sums of products of outputs into those of residuals, and adds the ridge.
        explained = 2 * residual + matmul(regression, statistics.input_input) - ridge
        curvature = einsum("sci,scjk->ijk", precisions, matmul(explained, regression.mT))
        terms = Carried(
            einsum("scdi,scei->de", precisions[..., None] * (residual - ridge), regression),
            -(curvature + curvature.mT) / 2,
            self.regressed is None or self.regressed[:, None] == self.regressed[None],
        )
        return replace(self, terms=terms)


def carried_terms(emission: Emission, statistics: Any, frozen: Emission) -> list[Carried]:
    carriers = on_gaussians(emission).map_gaussians(lambda mixture: recast(mixture, _Carrier))
    return outermost(Carried, carriers.update(statistics, frozen))


def global_change(
    matrix: Float[Array, "dim dim"],
    statistics: AffineStatistics,
    free: Bool[Array, "dim dim"],
    carried: list[Carried],
    prior: Float[Array, ""],
) -> Float[Array, "dim dim"]:
    """The best M with which to multiply `matrix`, and the means that are `carried` along."""
    dim, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    gradient = statistics.own.gradient - prior * matmul(matrix - identity, matrix.T)
    curvature = _damped(symmetric(statistics.own.curvature, dim))
    curvature += prior * matmul(matrix, matrix.T)[None]
    for term in carried:
        gradient, curvature = gradient + term.gradient, curvature + term.curvature
        free &= term.free
    count, no_prior = jnp.maximum(statistics.counts[0], UNVISITED), jnp.zeros_like(prior)
    return best_map(identity, gradient, curvature, count, free, identity, no_prior, _GLOBAL_SWEEPS)
