"""A model's arcs as `[from, to]` matrices, whatever its topology."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.transitions import Transitions
from mrhmm_jax.data.arrays import aux_tracks
from mrhmm_jax.data.data_frames import headings_of
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.units import Units
from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.families.covariate_transitions import CovariateTransitions
from mrhmm_jax.families.durations import Durations
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.families.partly_hidden.arcs import HistoryArcs
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.pytrees import as_float, as_log, normalised, replace
from mrhmm_jax.reports.given_parameters import numbers
from mrhmm_jax.validation import by_name

Matrices = Float[np.ndarray, "modes states states"]


@compiled
def _usual(transitions: Transitions) -> tuple[Exits, Int[Array, "exits states"]]:
    return transitions.usual_exits(), transitions.successors()


def _by_target(values: Float[ArrayLike, "exits states *rest"], targets: ArrayLike) -> np.ndarray:
    """The values as `[from, to, *rest]`. Exits that leave the model are dropped."""
    values, targets = np.asarray(values, np.float64), np.asarray(targets)
    table = np.zeros((values.shape[1], *values.shape[1:]))
    exits, sources = np.nonzero(targets >= 0)
    np.add.at(table, (sources, targets[exits, sources]), values[exits, sources])
    return table


def transition_matrices(model: HMM) -> Matrices:
    """The arc probabilities when nothing is known about the frames."""
    exits, targets = _usual(model.transitions)
    return np.moveaxis(_by_target(normalised(np.asarray(exits)[..., 0].T).T, targets), -1, 0)


def covariate_slopes(model: HMM) -> Float[np.ndarray, "modes states states aux"] | None:
    """The change in each arc's logit for one of the user's units of each aux column."""
    arcs = model.transitions
    arcs = arcs.base if isinstance(arcs, HistoryArcs | Durations) else arcs
    if not isinstance(arcs, CovariateTransitions):
        return None
    by_column = np.eye(len(model.aux_units))[list(arcs.columns)] / model.aux_units.spread
    return np.moveaxis(_by_target(np.asarray(arcs.slopes) @ by_column, _usual(arcs)[1]), 2, 0)


def with_matrices(model: HMM, matrices: Matrices) -> HMM:
    """Fixed arcs take whichever topology suits the matrix; those that vary must keep theirs."""
    arcs = model.transitions
    if isinstance(arcs, Durations):
        inner = with_matrices(replace(model, transitions=arcs.base), matrices).transitions
        return replace(model, transitions=replace(arcs, base=inner))
    base = arcs.base if isinstance(arcs, CovariateTransitions) else arcs
    if not isinstance(base, FixedTransitions):
        raise InputError(f"{type(arcs).__name__} is not described by a transition matrix")
    targets = np.asarray(_usual(arcs)[1])
    exits = np.where(targets >= 0, matrices[:, np.arange(model.states), targets], 0.0)
    if np.count_nonzero(exits) == np.count_nonzero(matrices):
        changed = replace(base, log_weights=as_log(np.moveaxis(exits, 0, -1)))
    elif base is arcs and len(matrices) == 1 and model.topology.memory == 1:
        changed = FixedTransitions.of(matrices[0], float(base.prior))
    else:
        raise InputError("transitions gives weight to an arc that this model's topology lacks")
    return replace(model, transitions=changed if base is arcs else replace(arcs, base=changed))


def with_slopes(model: HMM, slopes: Float[np.ndarray, "modes states states aux"]) -> HMM:
    arcs = model.transitions
    if not isinstance(arcs, CovariateTransitions):
        raise InputError(f"the transition coefficients cannot be set within {type(arcs).__name__}")
    if np.delete(slopes, arcs.columns, -1).any():
        raise InputError(f"only the aux columns {list(arcs.columns)} drive this model's arcs")
    targets = np.asarray(_usual(arcs)[1])
    by_exit = (slopes * model.aux_units.spread)[:, np.arange(model.states), targets]
    by_exit = np.where(targets[..., None] >= 0, by_exit[..., list(arcs.columns)], 0.0)
    return replace(model, transitions=replace(arcs, slopes=as_float(np.moveaxis(by_exit, 0, 2))))


def transition_matrix(
    model: HMM, aux: Any = None
) -> Float[np.ndarray, "*rows_and_modes states states"]:
    """The `[from, to]` probabilities at given covariates; by default, at their means.

    With durations, these are the arcs taken when a stay ends.

    Args:
        aux: A dict from names to values, where a column that is left out is at its mean. Or a row
            of all the aux columns; or a table of such rows, for a matrix each.
    """
    check_is_model(model)
    matrices, slopes, units = transition_matrices(model), covariate_slopes(model), model.aux_units
    rows = units.centre if aux is None else _covariates(units, aux)
    tilts = np.zeros((*matrices.shape, len(units))) if slopes is None else slopes
    with np.errstate(divide="ignore"):
        found = normalised(
            np.log(matrices) + np.einsum("mija,...a->...mij", tilts, rows - units.centre)
        )
    return found[..., 0, :, :] if len(matrices) == 1 else found


def _covariates(units: Units, aux: Any) -> Float[np.ndarray, "*rows aux"]:
    names = column_names(units.headings, "aux", len(units))
    if isinstance(aux, Mapping):
        row, levels = units.centre, dict(units.headings)
        for name, value in aux.items():
            check_choice("each name in aux", name, levels or names)
            if levels.get(name):
                check_choice(name, str(value), levels[name])
                for level in levels[name][1:]:
                    row[names.index(f"{name}={level}")] = level == str(value)
            else:
                row[names.index(name)] = numbers(name, value)
        return row
    rows = (
        by_name(aux_tracks(aux), "aux", units).all_aux
        if headings_of(aux)
        else np.atleast_1d(numbers("aux", aux))
    )
    if rows.shape[-1] != len(units):
        raise InputError(
            f"each row of aux must have the model's {len(units)} columns, not {rows.shape[-1]}"
        )
    return numbers("aux", rows)


def durations_of(model: HMM) -> Float[np.ndarray, "states longest"] | None:
    """The chance of a stay of 1, 2, ... frames. The last is of that many or more."""
    arcs = model.transitions
    return normalised(np.asarray(arcs.log_durations).T) if isinstance(arcs, Durations) else None


def stays_and_shares(model: HMM) -> tuple[np.ndarray, np.ndarray]:
    """The expected length of a stay in each state, and its long-run share, for each mode."""
    matrices = transition_matrices(model)
    identity, visit = np.eye(model.states), np.ones(model.states)
    if (durations := durations_of(model)) is not None:
        tail = normalised(np.asarray(model.transitions.log_tail).T)  # type: ignore[attr-defined]
        visit = (
            durations @ np.arange(1, durations.shape[1] + 1)
            + durations[:, -1] * tail[:, 1] / tail[:, 0]
        )
    power = matrices + identity
    for _ in range(60):
        power = power @ power
        power /= power.sum(-1, keepdims=True)
    shares = power.mean(1) * visit
    with np.errstate(divide="ignore"):
        return visit / (matrices * (1 - identity)).sum(-1), shares / shares.sum(-1, keepdims=True)
