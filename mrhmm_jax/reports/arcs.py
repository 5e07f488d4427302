"""A model's arcs as `[from, to]` matrices, whatever its topology."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.transitions import Transitions
from mrhmm_jax.errors import InputError
from mrhmm_jax.families.covariate_transitions import CovariateTransitions
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.families.partly_hidden.arcs import HistoryArcs
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.pytrees import as_float, as_log, normalised, replace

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
    arcs = arcs.base if isinstance(arcs, HistoryArcs) else arcs
    if not isinstance(arcs, CovariateTransitions):
        return None
    by_column = np.eye(len(model.aux_units))[list(arcs.columns)] / model.aux_units.spread
    return np.moveaxis(_by_target(np.asarray(arcs.slopes) @ by_column, _usual(arcs)[1]), 2, 0)


def with_matrices(model: HMM, matrices: Matrices) -> HMM:
    """Fixed arcs take whichever topology suits the matrix; those that vary must keep theirs."""
    arcs = model.transitions
    base = arcs.base if isinstance(arcs, CovariateTransitions) else arcs
    if not isinstance(base, FixedTransitions):
        raise InputError(f"{type(arcs).__name__} is not described by a transition matrix")
    targets = np.asarray(_usual(arcs)[1])
    exits = np.where(targets >= 0, matrices[:, np.arange(model.states), targets], 0.0)
    if np.count_nonzero(exits) == np.count_nonzero(matrices):
        changed = replace(base, log_weights=as_log(np.moveaxis(exits, 0, -1)))
    elif base is arcs and len(matrices) == 1:
        changed = FixedTransitions.of(matrices[0], float(base.prior))
    else:
        raise InputError("transitions gives weight to an arc that this model's topology lacks")
    return replace(model, transitions=changed if base is arcs else replace(arcs, base=changed))


def with_slopes(model: HMM, slopes: Float[np.ndarray, "modes states states aux"]) -> HMM:
    arcs = model.transitions
    assert isinstance(arcs, CovariateTransitions)
    if np.delete(slopes, arcs.columns, -1).any():
        raise InputError(f"only the aux columns {list(arcs.columns)} drive this model's arcs")
    targets = np.asarray(_usual(arcs)[1])
    by_exit = (slopes * model.aux_units.spread)[:, np.arange(model.states), targets]
    by_exit = np.where(targets[..., None] >= 0, by_exit[..., list(arcs.columns)], 0.0)
    return replace(model, transitions=replace(arcs, slopes=as_float(np.moveaxis(by_exit, 0, 2))))
