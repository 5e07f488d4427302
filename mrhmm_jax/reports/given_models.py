"""Gaussian models from the user's own parameters, or from hmmlearn's."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.units import Units
from mrhmm_jax.errors import InputError
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.gaussian.covariances import Diagonal, Full
from mrhmm_jax.gaussian.mixture import VARIANCE_FLOOR, GaussianMixture, Priors
from mrhmm_jax.inference.topologies import Dense
from mrhmm_jax.namespaces import (
    Values,
    check_finite,
    is_traced,
    namespace,
    numbers,
    without_gradient,
)
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.reports.described import shaped
from mrhmm_jax.reports.parameters import with_parameters
from mrhmm_jax.validation import check_is_data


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
    """Build a Gaussian HMM from given parameters, in your units. They may be tracers.

    Axes of length one may be left out. With `weights`, the means, variances, covariances and
    coefficients have an axis for the components after that for the states.

    Args:
        initial: The probability of starting in each state, `[states]`.
        transitions: `[from, to]` probabilities. A zero stays zero in training.
        means: `[states, dim]`. With `coefficients`, these are the intercepts.
        variances: `[states, dim]`, for diagonal covariances.
        covariances: `[states, dim, dim]`, for full ones. Give either this or `variances`.
        weights: `[states, components]`, if the states are mixtures.
        coefficients: `[states, dim, aux]`, to regress the means on every aux column.
        final: The weight of ending in each state, `[states]`; one by default.
        data: Sets the scale on which the model computes, and on which its variance floor is
            measured. Give it if the aux columns lie far from zero or are in tiny units.

    Returns:
        The model.

    Examples:
        >>> arcs = [[0.9, 0.1], [0.3, 0.7]]
        >>> model = mr.from_parameters(
        ...     initial=[0.5, 0.5], transitions=arcs, means=[0, 5], variances=[1, 1]
        ... )
        >>> mr.best_paths(model, mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9]))[0].tolist()
        [0, 0, 0, 1, 1, 1]
    """
    if (variances is None) == (covariances is None):
        raise InputError("give either `variances` (diagonal) or `covariances` (full matrices)")
    states, means = (
        max(numbers("initial", initial).size, 1),
        check_finite("means", numbers("means", means)),
    )
    components = 1 if weights is None else max(numbers("weights", weights).size // states, 1)
    if weights is None and means.ndim == 3:
        raise InputError("means of shape [states, components, dim] need `weights`")
    axes = {
        "state": states,
        "component": components,
        "output": max(means.size // (states * components), 1),
    }
    centres, dim = shaped("means", means, **axes), axes["output"]
    aux = (
        0
        if coefficients is None
        else -(-numbers("coefficients", coefficients).size // centres.size)
    )
    if data is not None:
        check_is_data(data)
        units = Units.of(*data.output_moments), Units.of(*data.aux_moments)
        if len(units[0]) != dim or aux not in (0, len(units[1])):
            raise InputError(f"the parameters are for dim={dim}, aux={aux}, unlike {data}")
    else:
        within = (
            shaped("variances", variances, **axes)
            if covariances is None
            else shaped("covariances", covariances, **axes, other=dim).diagonal(0, -2, -1)
        )
        units = _units_of(centres, within), Units.of(np.zeros(aux), np.ones(aux))
    mixture = _blank_mixture(centres.shape, aux, is_full=covariances is not None)
    zeros = as_float(np.zeros(states))
    return with_parameters(
        HMM(zeros, _blank_arcs(transitions, states), mixture, zeros, *units),
        initial=initial,
        transitions=transitions,
        final=final,
        weights=weights,
        means=centres,
        coefficients=coefficients,
        variances=variances,
        covariances=covariances,
    )


def _units_of(means: Values, variances: Values) -> Units:
    """Those of data drawn equally from all the components. Bad values are refused later."""
    xp = namespace(means, variances)
    spread = xp.sqrt(
        abs(xp.nan_to_num(variances, posinf=1, neginf=1)).mean((0, 1)) + means.var((0, 1))
    )
    if xp is np:
        return Units.of(means.mean((0, 1)), spread)
    centre, spread = (
        without_gradient(jnp.asarray(each, float)) for each in (means.mean((0, 1)), spread)
    )
    return Units(centre, jnp.zeros_like(centre), spread)


def _blank_arcs(given: Any, states: int) -> FixedTransitions:
    """In the topology that suits the matrix, if its zeros are known."""
    matrix = shaped("transitions", given, state=states, to=states)
    if is_traced(matrix) or not matrix.any():
        return FixedTransitions.of_exits(np.ones((states, states)), Dense())
    return FixedTransitions.of((matrix != 0).astype(float))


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
    """Convert a fitted Gaussian model of hmmlearn.

    Spherical covariances become diagonal and tied ones full, so further training unties them.

    Args:
        source: A fitted `GaussianHMM` or `GMMHMM`.

    Returns:
        A model with the same likelihood.
    """
    return from_parameters(**_hmmlearn_arguments(source))


def _hmmlearn_arguments(source: Any) -> dict[str, Any]:
    """What `from_parameters` needs, from the attributes of a GaussianHMM or a GMMHMM."""
    is_mixture = hasattr(source, "n_mix")
    # GaussianHMM.covars_ is derived from _covars_, and has the wrong shape if that is spherical.
    names = "startprob_", "transmat_", "means_", "covars_" if is_mixture else "_covars_"
    if not all(hasattr(source, name) for name in names) or hasattr(source, "means_posterior_"):
        raise InputError(
            f"expected a fitted GaussianHMM or GMMHMM, but this {type(source).__name__} is not one"
        )
    initial, transitions, means, spreads = (numbers(name, getattr(source, name)) for name in names)
    arguments = {"initial": initial, "transitions": transitions, "means": means}
    if is_mixture:
        arguments["weights"] = source.weights_
    if source.covariance_type in ("spherical", "diag"):
        spreads = spreads.reshape(*means.shape[:-1], -1)
        return arguments | {"variances": np.broadcast_to(spreads, means.shape)}
    if source.covariance_type == "tied":
        spreads = spreads[..., None, :, :]
    return arguments | {"covariances": np.broadcast_to(spreads, (*means.shape, means.shape[-1]))}
