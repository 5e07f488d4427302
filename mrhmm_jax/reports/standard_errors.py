"""The standard error of every parameter, in the user's units."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning
from mrhmm_jax.reports.described import Described
from mrhmm_jax.reports.fitted import Fitted
from mrhmm_jax.reports.information import Information
from mrhmm_jax.reports.parameters import Parameters, assembled
from mrhmm_jax.training.progress import Progress

_EDGE = 1e-4  # A probability this close to 0 or 1 is on the boundary.


def standard_errors(
    model: Any, data: Sequences, *, frozen: Any = None, part: int = 0, progress: Progress = None
) -> Parameters:
    """The standard error of every parameter, from the observed information.

    A value on a boundary, or that the data do not identify, gets NaN and a warning that names it.
    The others' errors are then conditional on it. What the model's structure fixes gets zero.

    Args:
        model: A fitted model, or its `Fit`, which knows what was held fixed.
        data: The sequences that it was fitted to.
        frozen: What was frozen in training, as for `fit`. A `Fit` knows this already.
        part: Which set of Gaussians is meant, as for `parameters`.
        progress: Whether to show a display, with a step for each parameter. By default it is shown
            if the work takes over five seconds.

    Returns:
        `Parameters` that hold the error in place of each value.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> mr.standard_errors(mr.fit(model, data), data).means.round(2).tolist()
        [[0.08], [0.08]]
    """
    fitted = Fitted.of(model, frozen)
    errors = assembled(Described(fitted.model), error_tables(fitted, data, progress), part)
    return dataclasses.replace(errors, aux_centre=0 * errors.aux_centre)


def error_tables(
    fitted: Fitted, data: Sequences, progress: Progress = None
) -> dict[str, np.ndarray]:
    def flat(model: HMM) -> np.ndarray:
        return np.concatenate([table.ravel() for table in Described(model).tables().values()])

    found, described = Information(fitted, data, progress).errors(flat), Described(fitted.model)
    tables, named = (
        described.tables(),
        {"on a boundary": list[str](), "not identified by the data": []},
    )
    ends, results = np.cumsum([table.size for table in tables.values()])[:-1], {}
    for (name, table), *own in zip(
        tables.items(), *(np.split(each, ends) for each in found[:3]), strict=True
    ):
        errors, limited, lost = (each.reshape(table.shape) for each in own)
        parameter = described.parameters[name]
        edge = limited | _on_edge(table, parameter.constraint)
        results[name] = np.where(edge | lost | ~np.isfinite(table), np.nan, errors)
        for names, flags in zip(named.values(), (edge, lost & ~edge), strict=True):
            if parameter.is_listed and (parameter.write or parameter.label):
                places = np.argwhere(described.shown(name, flags)).tolist()
                names += [f"{name.removeprefix('emission.')}{place or ''}" for place in places]
    for cause, names in named.items():
        if names:
            listed = ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
            warnings.warn(f"no standard error for {listed}: {cause}", DataWarning, stacklevel=3)
    return results


def _on_edge(table: np.ndarray, constraint: str) -> np.ndarray:
    """A probability of one is no estimate if all else in its row is ruled out."""
    if constraint not in ("probability", "simplex"):
        return np.zeros(table.shape, bool)
    has_rivals = constraint == "probability" or (table > 0).sum(-1, keepdims=True) > 1
    return (np.minimum(table, 1 - table) < _EDGE) & (table > 0) & has_rivals
