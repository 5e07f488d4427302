"""The plain HMM, from which every family starts."""

from collections.abc import Iterable
from typing import Any, Literal, Unpack

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from mrhmm_jax.core.checks import check_key
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import Headings, fitting
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.data.units import Units
from mrhmm_jax.errors import InputError, check_choice, check_count, check_number
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.gaussian.initialise import (
    Estimates,
    GaussianOptions,
    check_options,
    estimate_gaussians,
    mixture_of,
    standard_outputs,
)
from mrhmm_jax.gaussian.kmeans import Generators, cluster, drawn_on_host
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import map_gaussians
from mrhmm_jax.pytrees import as_float, as_log, replace
from mrhmm_jax.validation import check_is_data

TopologyName = Literal["ergodic", "left_to_right"]

_CACHED_VALUES = 1 << 16  # Seeds are clustered together while their frames stay in cache.
_SPLIT_OFFSET = 0.2  # In standard deviations.


class ChainOptions(GaussianOptions, total=False):
    topology: TopologyName
    transition_prior: float


def plain_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    topology: TopologyName = "ergodic",
    transition_prior: float = 0.0,
    **options: Unpack[GaussianOptions],
) -> HMM:
    """A Gaussian-mixture HMM that reads no aux column."""
    check_is_data(data)
    check_size(data, states, topology, **options)
    is_free = topology == "ergodic" and states > 1 and data.known is None and data.allowed is None

    def draw(randoms: Generators) -> Estimates:
        points, parts = standard_outputs(data), []
        for first in range(0, len(randoms), width := max(_CACHED_VALUES // points.size, 1)):
            own = randoms[first : first + width]
            labels = guess_states(own, points, data, states, topology)
            found = estimate_gaussians(own, points, labels, states, options)
            parts.append(found.scattered(own) if is_free else found)
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    shape = states, options.get("mixtures", 1), data.all_outputs.shape[1]
    shapes = (states, 1, shape[1]), shape, shape, shape[2:]
    if topology == "ergodic" or shape[1] > 1:
        drawn = drawn_on_host(key, draw, shapes)
    else:  # Nothing is left to chance.
        check_key(key)
        drawn = [rows[0] for rows in draw([np.random.default_rng(0)])]
    emission = mixture_of(Estimates(*drawn), options)
    return assemble(data, emission, states, topology, transition_prior)


def split_mixtures(model: HMM, mixtures: int) -> HMM:
    """Grow each state's Gaussian mixture by splitting its heaviest component, one at a time.

    Args:
        model: A model built on Gaussian mixtures.
        mixtures: The number of components that each state is to have.

    Returns:
        The extended model, for `fit`.
    """
    check_count("mixtures", mixtures)
    return map_gaussians(model, lambda mixture: _split(mixture, mixtures))


def _split(mixture: GaussianMixture, mixtures: int) -> GaussianMixture:
    states, present, _ = mixture.means.shape
    if mixtures < present:
        raise InputError(f"the model already has {present} components in each state")
    rows = np.arange(states)
    weights = np.exp(np.asarray(mixture.log_weights, np.float64)).swapaxes(1, 2)
    means, parents = np.array(mixture.means), np.tile(np.arange(present), (states, 1))
    deviations = np.exp(np.asarray(mixture.covariance.log_scales()))
    for _ in range(present, mixtures):
        heaviest = rows, weights.sum(-1).argmax(1)
        offset = _SPLIT_OFFSET * deviations[rows, parents[heaviest]]
        weights[heaviest] /= 2
        weights = np.concatenate([weights, weights[heaviest][:, None]], 1)
        parents = np.concatenate([parents, parents[heaviest][:, None]], 1)
        means = np.concatenate([means, (means[heaviest] + offset)[:, None]], 1)
        means[heaviest] -= offset

    def inherited(values: Any) -> Any:
        return as_float(np.asarray(values)[rows[:, None], parents])

    return replace(
        mixture,
        log_weights=as_log(weights.swapaxes(1, 2)),
        means=as_float(means),
        coefficients=inherited(mixture.coefficients),
        covariance=jax.tree.map(inherited, mixture.covariance),
        centring=mixture.centring
        and replace(mixture.centring, origin=inherited(mixture.centring.origin)),
    )


def guess_states(
    randoms: Generators,
    points: Float[np.ndarray, "frames dim"],
    data: Sequences,
    states: int,
    topology: TopologyName,
) -> Int[np.ndarray, "seeds frames"]:
    """Uniform segments for a left-to-right model, clusters for an ergodic one."""
    if topology == "left_to_right":
        segments = positions(data.lengths) * states // np.repeat(data.lengths, data.lengths)
        guesses = np.tile(segments, (len(randoms), 1))
    else:
        guesses = cluster(randoms, points, states)
    known = data.known
    if data.allowed is not None and data.allowed.shape[1] == states:
        known = np.where(data.allowed.sum(1) == 1, data.allowed.argmax(1), -1)
    if known is None:
        return guesses
    labelled = (known >= 0) & (known < states)
    if topology == "ergodic":
        from scipy.optimize import linear_sum_assignment

        for guess in guesses:
            agreement = np.zeros((states, states))
            np.add.at(agreement, (guess[labelled], known[labelled]), 1)
            guess[:] = linear_sum_assignment(agreement, maximize=True)[1][guess]
    return np.where(labelled, known, guesses)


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
    headings = fitting(data.output_headings, "output", data.all_outputs.shape[1])
    units = (
        shown_units(*data.output_moments, headings, emission.needs().given_outputs),
        data.aux_units,
    )
    transitions = FixedTransitions.of(matrix, transition_prior)
    return HMM(as_log(initial), transitions, emission, as_log(final), *units)


def shown_units(
    centre: np.ndarray, spread: np.ndarray, headings: Headings, given: Iterable[int] | bool
) -> Units:
    """Columns that are shown as given get no Jacobian either."""
    dim = len(centre)
    columns = list(range(dim * given) if isinstance(given, bool) else given)
    for column in set(columns) - set(range(dim)):
        raise InputError(f"the emission asks for output {column} as given, but there are {dim}")
    as_given = np.isin(np.arange(dim), columns)
    return Units.of(np.where(as_given, 0.0, centre), np.where(as_given, 1.0, spread), headings)


def check_size(
    data: Sequences, states: int, topology: str, **options: Unpack[GaussianOptions]
) -> None:
    check_options(**options)
    check_count("states", states)
    check_choice("topology", topology, ("ergodic", "left_to_right"))
    components, frames = states * options.get("mixtures", 1), len(data.all_outputs)
    if components > frames:
        raise InputError(f"{components} Gaussians cannot be estimated from {frames} frames")
    if topology == "left_to_right" and data.lengths.max() < states:
        raise InputError(f"every sequence is shorter than the {states} left-to-right states")
