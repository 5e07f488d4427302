"""Read and set a model's parameters in the user's units, or build a model from them."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.units import Units
from mrhmm_jax.errors import InputError
from mrhmm_jax.families.auxiliary.discrete import DiscreteAuxiliary
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.gaussian.covariances import Diagonal, Full
from mrhmm_jax.gaussian.mixture import VARIANCE_FLOOR, GaussianMixture, Priors
from mrhmm_jax.pytrees import as_float, as_log, normalised, outermost, replace
from mrhmm_jax.reports import arcs, gaussians
from mrhmm_jax.reports import given_parameters as given
from mrhmm_jax.reports.glm import read_linear
from mrhmm_jax.validation import check_is_data


@dataclass(frozen=True)
class Parameters:
    """NumPy float64 copies. A `components` or `modes` axis is present only if there are several.

    A component's mean is `means + coefficients @ r`, where `regressors` names the entries of r.
    With covariates u, an arc's probability is proportional to
    `transitions * exp(transition_coefficients @ (u - aux_centre))`.

    For `glm_hmm`, `means` are intercepts on the scale of the link, and a categorical output has one
    for each level but its first, as `outputs` names them. `shapes` holds the degrees of freedom,
    size, shape or concentration. A variance or shape that a kind does not have is NaN.
    """

    initial: Float[np.ndarray, " states"]
    transitions: Float[np.ndarray, "*modes states states"]
    final: Float[np.ndarray, " states"]
    weights: Float[np.ndarray, "states *modes components"]
    means: Float[np.ndarray, "states *components dim"]
    coefficients: Float[np.ndarray, "states *components dim regressors"]
    covariances: Float[np.ndarray, "states *components dim dim"]
    regressors: tuple[str, ...]
    aux_centre: Float[np.ndarray, " aux"]
    transition_coefficients: Float[np.ndarray, "*modes states states aux"] | None
    outputs: tuple[str, ...]
    shapes: Float[np.ndarray, "states dim"] | None
    durations: Float[np.ndarray, "states longest"] | None
    expected_durations: Float[np.ndarray, "*modes states"]
    stationary: Float[np.ndarray, "*modes states"]

    @property
    def variances(self) -> Float[np.ndarray, "states *components dim"]:
        return np.diagonal(self.covariances, axis1=-2, axis2=-1).copy()


def _several(values: np.ndarray, axis: int) -> np.ndarray:
    return values.squeeze(axis) if values.shape[axis] == 1 else values


def parameters(model: HMM, *, part: int = 0) -> Parameters:
    """The parameters in the user's units. `part` chooses among an emission's sets of mixtures.

    Beneath a warp, the Gaussians describe the warped outputs. Variances and arcs that follow the
    aux columns are given at `aux_centre`.
    """
    check_is_model(model)
    units, shapes = model.output_units, None
    if (linear := read_linear(model)) is None:
        mixture = gaussians.chosen_mixture(model, part)
        weights, *tables = gaussians.read_gaussians(model, mixture)
        means, coefficients, covariances = (_several(table, 1) for table in tables)
        regressors = gaussians.regressors_of(model, mixture).names
        outputs = column_names(units.headings, "output", len(units))
    else:
        outputs, regressors, means, coefficients, variances, shapes, _ = linear
        weights = np.ones((model.states, 1, 1))
        covariances = np.where(np.eye(len(outputs)), variances[..., None], 0.0)
    slopes, (stays, shares) = arcs.covariate_slopes(model), arcs.stays_and_shares(model)
    return Parameters(
        initial=shares[0] if model.stationary else normalised(model.log_initial),
        transitions=_several(arcs.transition_matrices(model), 0),
        final=np.exp(np.asarray(model.log_final, np.float64)),
        weights=_several(weights, 1),
        means=means,
        coefficients=coefficients,
        covariances=covariances,
        regressors=regressors,
        aux_centre=model.aux_units.centre,
        transition_coefficients=None if slopes is None else _several(slopes, 0),
        outputs=outputs,
        shapes=shapes,
        durations=arcs.durations_of(model),
        expected_durations=_several(stays, 0),
        stationary=_several(shares, 0),
    )


def with_parameters(
    model: HMM,
    *,
    initial: Any = None,
    transitions: Any = None,
    final: Any = None,
    weights: Any = None,
    means: Any = None,
    coefficients: Any = None,
    variances: Any = None,
    covariances: Any = None,
    transition_coefficients: Any = None,
    part: int = 0,
) -> HMM:
    """A copy with these parameters, in the shapes and units of `parameters`. Zeros stay zero."""
    check_is_model(model)
    model = _with_chain(model, initial, transitions, final, transition_coefficients)
    if all(each is None for each in (weights, means, coefficients, variances, covariances)):
        return model
    mixture = gaussians.chosen_mixture(model, part)
    states, components, dim, regressors = mixture.coefficients.shape
    if weights is not None:
        axes = {"states": states, "modes": mixture.log_weights.shape[1], "components": components}
        weights = given.probabilities("weights", weights, **axes)
        mixture = replace(mixture, log_weights=(logs := as_log(weights)))
        if outermost(DiscreteAuxiliary, model.emission):  # Its mixtures share their weights.
            shared = model.emission.map_gaussians(lambda each: replace(each, log_weights=logs))
            model = replace(model, emission=shared)
    if means is not None or coefficients is not None:
        old = gaussians.read_gaussians(model, mixture)
        axes = {"states": states, "components": components, "dim": dim}
        means = given.shaped("means", old.means if means is None else means, **axes)
        coefficients = old.coefficients if coefficients is None else coefficients
        coefficients = given.shaped("coefficients", coefficients, **axes, regressors=regressors)
        mixture = gaussians.with_regression(model, mixture, means, coefficients)
    if variances is not None or covariances is not None:
        matrices = given.covariance_matrices(variances, covariances, states, components, dim)
        mixture = gaussians.with_covariances(model, mixture, matrices)
    order = itertools.count()
    emission = model.emission.map_gaussians(lambda old: mixture if next(order) == part else old)
    return replace(model, emission=emission)


def _with_chain(model: HMM, initial: Any, transitions: Any, final: Any, slopes: Any) -> HMM:
    states = model.states
    if initial is not None:
        initial = given.probabilities("initial", initial, states=states)
        model = replace(model, log_initial=as_log(initial), stationary=False)
    if final is not None:
        final = given.shaped("final", final, states=states)
        if final.min() < 0 or not final.any():
            raise InputError("final must hold weights of at least 0, and not only zeros")
        model = replace(model, log_final=as_log(final))
    if transitions is None and slopes is None:
        return model
    axes = {"modes": len(arcs.transition_matrices(model)), "from": states, "to": states}
    if transitions is not None:
        model = arcs.with_matrices(model, given.probabilities("transitions", transitions, **axes))
    if slopes is not None:
        if arcs.covariate_slopes(model) is None:
            raise InputError("transition_coefficients need `add_covariate_transitions` first")
        slopes = given.shaped("transition_coefficients", slopes, **axes, aux=len(model.aux_units))
        model = arcs.with_slopes(model, slopes)
    return model


def from_parameters(
    *,
    initial: Any,
    transitions: Any,
    means: Any,
    variances: Any = None,
    covariances: Any = None,
    weights: Any = None,
    coefficients: Any = None,
    final: Any = None,
    data: Sequences | None = None,
) -> HMM:
    """A Gaussian HMM with these parameters, in the shapes of `parameters`.

    Args:
        variances: For diagonal covariances. Give `covariances` instead for full ones.
        weights: `[states, components]`, if the states are mixtures.
        coefficients: `[states, dim, aux]`, to regress the means on every aux column.
        final: The weight of ending in each state; one by default.
        data: Sets the scale on which the model computes, and on which its variance floor is
            measured. Give it if the aux columns lie far from zero or are in tiny units.
    """
    states = max(given.numbers("initial", initial).size, 1)
    components = 1 if weights is None else max(given.numbers("weights", weights).size // states, 1)
    if weights is None and given.numbers("means", means).ndim == 3:
        raise InputError("means of shape [states, components, dim] need `weights`")
    dim = max(given.numbers("means", means).size // (states * components), 1)
    centres = given.shaped("means", means, states=states, components=components, dim=dim)
    matrices = given.covariance_matrices(variances, covariances, states, components, dim)
    aux = 0 if coefficients is None else given.numbers("coefficients", coefficients).size
    aux = -(-aux // centres.size)
    if data is None:
        within = np.diagonal(matrices, axis1=-2, axis2=-1).mean((0, 1))
        output_moments = centres.mean((0, 1)), np.sqrt(within + centres.var((0, 1)))
        aux_moments = np.zeros(aux), np.ones(aux)
    else:
        check_is_data(data)
        output_moments, aux_moments = data.output_moments, data.aux_moments
        if len(output_moments[0]) != dim or aux not in (0, len(aux_moments[0])):
            raise InputError(f"the parameters are for dim={dim}, aux={aux}, unlike {data}")
    matrix = given.probabilities("transitions", transitions, **{"from": states, "to": states})
    blank = HMM(
        as_float(np.zeros(states)),
        FixedTransitions.of(matrix),
        _blank_mixture(centres.shape, aux, is_full=covariances is not None),
        as_float(np.zeros(states)),
        Units.of(*output_moments),
        Units.of(*aux_moments),
    )
    return with_parameters(
        blank,
        initial=initial,
        final=final,
        weights=weights,
        means=centres,
        coefficients=coefficients,
        covariances=matrices,
    )


def _blank_mixture(shape: tuple[int, ...], aux: int, is_full: bool) -> GaussianMixture:
    states, components, dim = shape
    zeros = as_float(np.zeros(shape))
    return GaussianMixture(
        log_weights=as_float(np.zeros((states, 1, components))),
        means=zeros,
        coefficients=as_float(np.zeros((*shape, aux))),
        covariance=Full(zeros, as_float(np.zeros((*shape, dim)))) if is_full else Diagonal(zeros),
        priors=Priors(as_float(VARIANCE_FLOOR), as_float(0), as_float(0), as_float(np.ones(dim))),
        active=as_float(np.ones(aux)),
        columns=tuple(range(aux)),
    )


def from_hmmlearn(source: Any) -> HMM:
    """A model with the likelihood of a fitted `GaussianHMM` or `GMMHMM`.

    Spherical covariances become diagonal and tied ones full, so further training unties them.
    """
    return from_parameters(**given.hmmlearn_arguments(source))
