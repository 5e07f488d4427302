"""A model's arcs, long run and means at given covariates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.stationary import stationary_distribution
from mrhmm_jax.data.arrays import aux_tracks
from mrhmm_jax.data.categories import level_number
from mrhmm_jax.data.data_frames import headings_of
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.namespaces import (
    Values,
    check_finite,
    logarithm,
    namespace,
    normalised,
    numbers,
    product,
)
from mrhmm_jax.queries.filtering import blank_carry, host_frames
from mrhmm_jax.queries.forecasting import cell_moments, has_moments
from mrhmm_jax.reports.described import Described
from mrhmm_jax.validation import by_name


def transition_matrix(
    model: HMM, aux: Any = None
) -> Float[np.ndarray, "*rows_and_modes states states"]:
    """The transition probabilities at given covariates, which works under `jit`, `vmap` and `grad`.

    With durations, these are the arcs taken when a stay ends.

    Args:
        model: The model.
        aux: A dict from names to values, where a column that is left out is at its mean. Or a row
            of all the aux columns; or a table of such rows. By default, all are at their means.

    Returns:
        `[from, to]`, after an axis for the rows of `aux`, and one for hidden modes, where there are
            any.
    """
    check_is_model(model)
    described = Described(model)
    matrices, centre = described.table("transitions"), described.units.aux.centre
    offsets = (centre if aux is None else _covariates(described, aux)) - centre
    slopes = np.zeros((*matrices.shape, len(centre)))
    if "transition_coefficients" in described.parameters:
        slopes = described.table("transition_coefficients")
    elif aux is not None and model.transitions.needs().columns:
        raise InputError(
            f"{type(model.transitions).__name__} describes no `transition_coefficients`"
        )
    tilts = product(offsets, slopes.reshape(matrices.size, len(centre)).T)
    found = normalised(logarithm(matrices) + tilts.reshape(*offsets.shape[:-1], *matrices.shape))
    return found[..., 0, :, :] if len(matrices) == 1 else found


def stationary_probabilities(
    model: HMM, aux: Any = None
) -> Float[np.ndarray, "*rows_and_modes states"]:
    """The stationary distribution: each state's share of a long sequence at constant covariates.

    Args:
        model: The model.
        aux: The covariates, as for `transition_matrix`.

    Returns:
        `[states]`, after the same leading axes as in `transition_matrix`.

    Examples:
        >>> arcs = [[0.9, 0.1], [0.3, 0.7]]
        >>> model = mr.from_parameters(
        ...     initial=[0.5, 0.5], transitions=arcs, means=[0, 5], variances=[1, 1]
        ... )
        >>> mr.stationary_probabilities(model).round(2).tolist()
        [0.75, 0.25]
    """
    matrices, described = transition_matrix(model, aux), Described(model)
    shares = stationary_distribution(matrices.reshape(-1, *matrices.shape[-2:])).reshape(
        matrices.shape[:-1]
    )
    if "visits" in described.parameters:
        shares = shares * described.shown("visits", described.table("visits"))
    return shares / shares.sum(-1, keepdims=True)


def state_means(model: HMM, aux: Any = None) -> Float[np.ndarray, "*rows states dim"]:
    """The mean of each output in each state, at given covariates.

    Args:
        model: A model whose emission has `moments`, and that has no lags or hidden modes.
        aux: The covariates, as for `transition_matrix`.

    Returns:
        `[states, dim]`, after an axis for the rows of `aux` if it has several. The means are on the
            response's scale, not the link's, and circular for an angle.
    """
    check_is_model(model)
    described = Described(model)
    rows = np.asarray(described.units.aux.centre if aux is None else _covariates(described, aux))
    if model.needs().lags or model.modes is not None:
        raise InputError("this model's means depend on earlier frames or on hidden modes")
    flat = rows.reshape(math.prod(rows.shape[:-1]), -1)
    outputs = np.zeros((len(flat), len(model.output_units)))
    data = Sequences(outputs, flat, np.array([len(flat)]), ("",))
    frames = host_frames(model, data, blank_carry(model, data))[0]
    if not has_moments(model, frames):
        raise InputError(
            f"the means of {model.emission} are not known: only a subclass of Emission can define "
            "`moments`. For a function of your parameters, with its errors, use `interval`"
        )
    return cell_moments(model, frames)[0][:, :, 0].reshape(*rows.shape[:-1], model.states, -1)


def _covariates(described: Described, aux: Any) -> Values:
    units, (centre, _, names, _) = described.model.aux_units, described.units.aux
    labels = aux.index if hasattr(aux, "loc") and aux.ndim == 1 else None
    if labels is not None and units.headings and all(isinstance(own, str) for own in labels):
        aux = {name: aux[name] for name, _ in units.headings if name in labels}  # A row of pandas.
        for column in (name for name, _ in units.headings if name not in aux):
            raise InputError(f"the model's aux {column!r} is not in this row")
    if isinstance(aux, Mapping):
        row, levels = list(centre), dict(units.headings)
        for name, value in aux.items():
            check_choice("each name in aux", name, levels or names)
            if levels.get(name):
                given = np.asarray(value, object)
                chosen = [level_number(name, own, levels[name], "aux") for own in given.ravel()]
                for number, level in enumerate(levels[name][1:], 1):
                    row[names.index(f"{name}={level}")] = 1.0 * (
                        np.reshape(chosen, given.shape) == number
                    )
            else:
                row[names.index(name)] = check_finite(name, numbers(name, value))
        xp = namespace(row)
        return xp.stack(xp.broadcast_arrays(*row), -1) if row else centre
    rows = (
        by_name(aux_tracks(aux), "aux", units).all_aux if headings_of(aux) else numbers("aux", aux)
    )
    rows = namespace(rows).atleast_1d(check_finite("aux", rows))
    if rows.shape[-1] != len(names):
        raise InputError(
            f"each row of aux must have the model's {len(names)} columns, not {rows.shape[-1]}"
        )
    return rows
