"""Starting parameters from a guess at the state of each frame."""

from typing import Literal, NamedTuple, TypedDict, Unpack

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.units import Units
from mrhmm_jax.errors import InputError, check_choice, check_count, check_number, listed
from mrhmm_jax.gaussian.covariances import Covariance, Diagonal, Full
from mrhmm_jax.gaussian.kmeans import Generators, cell_sums, cluster, members_of
from mrhmm_jax.gaussian.mixture import SCATTER, VARIANCE_FLOOR, GaussianMixture, Priors
from mrhmm_jax.gaussian.wrappers import gaussians
from mrhmm_jax.pytrees import as_float

CovarianceName = Literal["diag", "full"]

# Starting variances lean on this many frames' worth of the pooled variance.
_STARTING_SHRINKAGE = 2.0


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


class Estimates(NamedTuple):
    """Starting values, for each of several seeds or for one."""

    log_weights: Float[np.ndarray, "*seeds states 1 components"]
    means: Float[np.ndarray, "*seeds states components dim"]
    log_deviations: Float[np.ndarray, "*seeds states components dim"]
    pooled: Float[np.ndarray, "*seeds dim"]

    def scattered(self, randoms: Generators) -> "Estimates":
        """Means moved at random within their spread, since k-means often has only one answer."""
        noise = np.array([random.normal(size=self.means.shape[1:]) for random in randoms])
        return self._replace(means=self.means + SCATTER * np.exp(self.log_deviations) * noise)


def check_options(**options: Unpack[GaussianOptions]) -> None:
    if unknown := sorted(set(options) - set(GaussianOptions.__annotations__)):
        raise InputError(f"there is no {listed('option', unknown)}")
    check_count("mixtures", options.get("mixtures", 1))
    check_choice("covariance", options.get("covariance", "diag"), ("diag", "full"))
    check_number("variance_floor", options.get("variance_floor", VARIANCE_FLOOR), above=0)
    check_number("ridge", options.get("ridge", 0))
    check_number("shrinkage", options.get("shrinkage", 0))


def estimate_gaussians(
    randoms: Generators,
    points: Float[np.ndarray, "frames dim"],
    labels: Int[np.ndarray, "seeds frames"],
    states: int,
    options: GaussianOptions,
) -> Estimates:
    mixtures = options.get("mixtures", 1)
    cells = labels * mixtures
    for random, own, given in zip(randoms, cells, labels, strict=True):
        for members in members_of(given, states) if mixtures > 1 else ():
            own[members] += cluster([random], points[members], mixtures)[0]

    def totals(values: np.ndarray) -> np.ndarray:
        return cell_sums(values, cells, states * mixtures).reshape(len(cells), states, mixtures, -1)

    counts, sums = totals(np.ones((1, 1, 1))), totals(points[None])
    in_state = counts.sum(2, keepdims=True)
    state_means = sums.sum(2, keepdims=True) / np.maximum(in_state, 1)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), state_means)
    squares = np.maximum(totals(points[None] ** 2) - sums * means, 0)
    pooled = (squares.sum((1, 2)) + 1) / (len(points) + 1)
    leaning = _STARTING_SHRINKAGE * pooled[:, None, None]
    variances = np.where(in_state > 0, (squares + leaning) / (counts + _STARTING_SHRINKAGE), 1.0)
    variances = np.maximum(variances, options.get("variance_floor", VARIANCE_FLOOR))
    weights = (counts + 1) / (counts + 1).sum(2, keepdims=True)
    return Estimates(np.log(weights).mT, means, 0.5 * np.log(variances), pooled)


def mixture_of(estimates: Estimates, options: GaussianOptions) -> GaussianMixture:
    """A mixture with no regressors, from one seed's estimates."""
    log_weights, means, log_deviations, pooled = map(as_float, estimates)
    covariance: Covariance = Diagonal(log_deviations)
    if options.get("covariance") == "full":
        covariance = Full(log_deviations, as_float(np.zeros((*means.shape, means.shape[-1]))))
    floor = options.get("variance_floor", VARIANCE_FLOOR)
    priors = map(as_float, (floor, options.get("ridge", 0.0), options.get("shrinkage", 0.0)))
    return GaussianMixture(
        log_weights=log_weights,
        means=means,
        coefficients=as_float(np.zeros((*means.shape, 0))),
        covariance=covariance,
        priors=Priors(*priors, pooled),  # type: ignore[call-arg]
        active=as_float(np.zeros(0)),
    )


def fit_gaussians(
    random: np.random.Generator,
    points: Float[np.ndarray, "frames dim"],
    labels: Int[np.ndarray, " frames"],
    states: int,
    **options: Unpack[GaussianOptions],
) -> GaussianMixture:
    """A mixture with no regressors for each label. Frames labelled -1 are left out."""
    check_options(**options)
    known = labels >= 0
    found = estimate_gaussians([random], points[known], labels[None, known], states, options)
    return mixture_of(Estimates(*(rows[0] for rows in found)), options)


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
