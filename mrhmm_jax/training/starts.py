"""Starting parameters from a guess at the state of each frame."""

from typing import Literal, TypedDict, Unpack

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.data.units import Units
from mrhmm_jax.emissions.base import Emission
from mrhmm_jax.emissions.covariances import Covariance, Diagonal, Full
from mrhmm_jax.emissions.gaussian import VARIANCE_FLOOR, GaussianMixture, Priors
from mrhmm_jax.errors import InputError, check_choice, check_count, check_number, listed
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.parts import as_float, as_log, replace
from mrhmm_jax.training.clustering import cluster
from mrhmm_jax.transitions.fixed import FixedTransitions

TopologyName = Literal["ergodic", "left_to_right"]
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


def guess_states(
    random: np.random.Generator, data: Sequences, states: int, topology: TopologyName
) -> Int[np.ndarray, " frames"]:
    """Uniform segments for a left-to-right model, clusters for an ergodic one."""
    if topology == "left_to_right":
        guess = positions(data.lengths) * states // np.repeat(data.lengths, data.lengths)
    else:
        guess = cluster(random, standard_outputs(data), states)
    known = data.known
    if data.allowed is not None and data.allowed.shape[1] == states:
        known = np.where(data.allowed.sum(1) == 1, data.allowed.argmax(1), -1)
    if known is None:
        return guess
    labelled = (known >= 0) & (known < states)
    if topology == "ergodic":
        from scipy.optimize import linear_sum_assignment

        agreement = np.zeros((states, states))
        np.add.at(agreement, (guess[labelled], known[labelled]), 1)
        guess = linear_sum_assignment(agreement, maximize=True)[1][guess]
    return np.where(labelled, known, guess)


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


def assemble(
    data: Sequences,
    emission: Emission,
    states: int,
    topology: TopologyName,
    transition_prior: float,
) -> HMM:
    """A model around an emission, in the standard units of the data."""
    check_number("transition_prior", transition_prior)
    identity = np.eye(states)
    if topology == "left_to_right":
        leave = np.clip(states / data.lengths.mean(), 0.01, 0.5)
        matrix = (1 - leave) * identity + leave * np.eye(states, k=1)
        matrix[-1, -1] = 1
        initial, final = identity[0], identity[-1]
    else:
        matrix = 0.5 * identity + 0.5 / states
        initial, final = np.full(states, 1 / states), np.ones(states)
    units = Units.of(*data.output_moments), Units.of(*data.aux_moments)
    transitions = FixedTransitions.of(matrix, transition_prior)
    return HMM(as_log(initial), transitions, emission, as_log(final), *units)


def check_size(
    data: Sequences, states: int, topology: str, **options: Unpack[GaussianOptions]
) -> None:
    if unknown := sorted(set(options) - set(GaussianOptions.__annotations__)):
        raise InputError(f"there is no {listed('option', unknown)}")
    check_count("states", states)
    check_count("mixtures", options.get("mixtures", 1))
    check_choice("topology", topology, ("ergodic", "left_to_right"))
    components, frames = states * options.get("mixtures", 1), len(data.all_outputs)
    if components > frames:
        raise InputError(f"{components} Gaussians cannot be estimated from {frames} frames")
    if topology == "left_to_right" and data.lengths.max() < states:
        raise InputError(f"every sequence is shorter than the {states} left-to-right states")
