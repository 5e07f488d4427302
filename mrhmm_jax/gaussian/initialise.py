"""Starting parameters from a guess at the state of each frame."""

from typing import Literal, TypedDict

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.units import Units
from mrhmm_jax.errors import check_choice, check_count, check_number
from mrhmm_jax.gaussian.covariances import Covariance, Diagonal, Full
from mrhmm_jax.gaussian.kmeans import cluster
from mrhmm_jax.gaussian.mixture import VARIANCE_FLOOR, GaussianMixture, Priors
from mrhmm_jax.gaussian.wrappers import gaussians
from mrhmm_jax.pytrees import as_float, replace

CovarianceName = Literal["diag", "full"]

# Starting variances lean on this many frames' worth of the pooled variance.
_STARTING_SHRINKAGE = 2.0
_SCATTER = 0.4  # In standard deviations.


class GaussianOptions(TypedDict, total=False):
    mixtures: int
    covariance: CovarianceName
    variance_floor: float
    ridge: float
    shrinkage: float


def standard_outputs(data: Sequences) -> Float[np.ndarray, "frames dim"]:
    """The outputs in standard units, with missing values at their column's mean."""
    values = Units.of(*data.output_moments).to_standard(data.all_outputs)
    return np.nan_to_num(values) if data.output_gaps.any() else values


def covariance_of(variances: Float[np.ndarray, "states components dim"], kind: str) -> Covariance:
    diagonal = Diagonal.of(variances)
    if kind == "diag":
        return diagonal
    return Full(
        diagonal.log_deviations, as_float(np.zeros((*variances.shape, variances.shape[-1])))
    )


def fit_gaussians(
    random: np.random.Generator,
    points: Float[np.ndarray, "frames dim"],
    labels: Int[np.ndarray, " frames"],
    states: int,
    *,
    mixtures: int = 1,
    covariance: CovarianceName = "diag",
    variance_floor: float = VARIANCE_FLOOR,
    ridge: float = 0.0,
    shrinkage: float = 0.0,
) -> GaussianMixture:
    """A mixture with no regressors for each label. Frames labelled -1 are left out."""
    check_count("mixtures", mixtures)
    check_choice("covariance", covariance, ("diag", "full"))
    check_number("variance_floor", variance_floor, above=0)
    check_number("ridge", ridge)
    check_number("shrinkage", shrinkage)
    points, labels = points[labels >= 0], labels[labels >= 0]
    cells = labels * mixtures
    if mixtures > 1:
        for state in np.unique(labels):
            cells[labels == state] += cluster(random, points[labels == state], mixtures)

    def totals(values: np.ndarray) -> np.ndarray:
        columns = [np.bincount(cells, column, states * mixtures) for column in values.T]
        return np.stack(columns, -1).reshape(states, mixtures, -1)

    counts = totals(np.ones((len(cells), 1)))
    sums = totals(points)
    state_means = sums.sum(1, keepdims=True) / np.maximum(counts.sum(1, keepdims=True), 1)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), state_means)
    squares = totals((points - means.reshape(states * mixtures, -1)[cells]) ** 2)
    pooled = (squares.sum((0, 1)) + 1) / (len(points) + 1)
    variances = (squares + _STARTING_SHRINKAGE * pooled) / (counts + _STARTING_SHRINKAGE)
    variances = np.where(counts.sum(1, keepdims=True) > 0, variances, 1.0)
    weights = (counts + 1) / (counts + 1).sum(1, keepdims=True)
    return GaussianMixture(
        log_weights=as_float(np.log(weights).swapaxes(1, 2)),
        means=as_float(means),
        coefficients=as_float(np.zeros((*means.shape, 0))),
        covariance=covariance_of(np.maximum(variances, variance_floor), covariance),
        priors=Priors(*map(as_float, (variance_floor, ridge, shrinkage, pooled))),
        active=as_float(np.zeros(0)),
    )


def scattered(random: np.random.Generator, mixture: GaussianMixture) -> GaussianMixture:
    """Means moved at random within their spread, since k-means often has only one answer."""
    deviations = np.exp(np.asarray(mixture.covariance.log_scales()))
    offsets = _SCATTER * deviations * random.normal(size=deviations.shape)
    return replace(mixture, means=as_float(np.asarray(mixture.means) + offsets))


def unit_gaussians(model: HMM, rows: int, dim: int) -> GaussianMixture:
    """Standard normal densities, with the floor, shrinkage and kind of covariance of the model."""
    floor, shrinkage, kind = as_float(VARIANCE_FLOOR), as_float(0.0), "diag"
    for mixture in gaussians(model.emission)[:1]:
        floor, shrinkage = mixture.priors.variance_floor, mixture.priors.shrinkage
        kind = "full" if isinstance(mixture.covariance, Full) and dim > 1 else "diag"
    return GaussianMixture(
        log_weights=as_float(np.zeros((rows, 1, 1))),
        means=as_float(np.zeros((rows, 1, dim))),
        coefficients=as_float(np.zeros((rows, 1, dim, 0))),
        covariance=covariance_of(np.full((rows, 1, dim), max(float(floor), 1.0)), kind),
        priors=Priors(floor, as_float(0.0), shrinkage, as_float(np.ones(dim))),
        active=as_float(np.zeros(0)),
    )
