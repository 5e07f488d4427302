"""An interval for any function of a fitted model, by the delta method."""

import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.namespaces import precise
from mrhmm_jax.reports.fitted import Fitted
from mrhmm_jax.reports.information import Information

Vector = Float[np.ndarray, " values"]


class Interval(NamedTuple):
    """The result of `interval` or `bootstrap`. Each field has the form of the function's result.

    Attributes:
        estimate: The function of the fitted model.
        error: Its standard error.
        low: The lower confidence limit.
        high: The upper confidence limit.
        draws: From `bootstrap`, the function of each refit, along a new first axis; otherwise None.
    """

    estimate: Any
    error: Any
    low: Any
    high: Any
    draws: Any = None


def flattened(
    function: Callable[[HMM], Any], model: HMM
) -> tuple[Callable[[HMM], Vector], Callable[[np.ndarray], Any]]:
    """The function with one vector for its result, and what gives that the result's form again."""
    if not callable(function):
        raise InputError(f"the function must take a model, but is a {type(function).__name__}")
    leaves, structure = jax.tree.flatten(function(model))
    if not leaves or any(np.asarray(leaf).dtype.kind not in "fiub" for leaf in leaves):
        raise InputError("the function must give numbers, an array, or a dict or tuple of those")
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def flat(model: HMM) -> Vector:
        return np.concatenate(
            [np.ravel(leaf) for leaf in jax.tree.leaves(function(model))], dtype=float
        )

    def formed(values: np.ndarray) -> Any:
        pairs = zip(np.split(values, ends, -1), leaves, strict=True)
        return jax.tree.unflatten(
            structure,
            (own.reshape((*values.shape[:-1], *np.shape(leaf)))[()] for own, leaf in pairs),
        )

    return flat, formed


def check_level(level: float) -> None:
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")


def interval(
    function: Callable[[HMM], Any],
    model: Any,
    data: Sequences,
    *,
    level: float = 0.95,
    frozen: Any = None,
) -> Interval:
    """A standard error and confidence interval for any function of a model, by the delta method.

    Each limit is the function's value where the parameters have moved so many errors in the
    direction that changes it most. So a probability's limits lie between 0 and 1, and a linear
    function's are the usual ones. What is on a boundary or not identified gets NaN, and a warning.

    Args:
        function: Gives numbers from a model, as an array or a dict or tuple of them, such as
            `lambda m: mr.transition_matrix(m, {"x": 2})`.
        model: A fitted model, or its `Fit`, which knows what was held fixed.
        data: The sequences that it was fitted to.
        level: The confidence level.
        frozen: What was frozen in training, as for `fit`. A `Fit` knows this already.

    Returns:
        An `Interval`, with `estimate`, `error`, `low` and `high`.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> gap = mr.interval(lambda m: np.ptp(mr.parameters(m).means), mr.fit(model, data), data)
        >>> np.round([gap.low, gap.estimate, gap.high], 1).tolist()
        [4.8, 5.0, 5.2]
    """
    check_level(level)
    fitted = Fitted.of(model, frozen)
    with jax.enable_x64():
        flat, formed = flattened(function, precise(fitted.model))
        estimate = flat(precise(fitted.model))
    information = Information(fitted, data, None)
    found = information.errors(flat)
    errors = np.where(found.limited | found.lost, np.nan, found.errors)
    if unknown := np.count_nonzero(np.isnan(errors) & np.isfinite(estimate)):
        message = f"{unknown} of the values get no interval: on a boundary, or not identified"
        warnings.warn(message, DataWarning, stacklevel=2)
    reach, limits = NormalDist().inv_cdf((1 + level) / 2), np.tile(estimate + 0 * errors, (2, 1))
    with jax.enable_x64():
        for n in np.flatnonzero(errors > 0):
            ends = [flat(information.moved(sign * reach * found.steps[n]))[n] for sign in (-1, 1)]
            # A function that turns within reach, as an angle may, keeps the symmetric limits.
            is_monotone = ends[0] <= estimate[n] <= ends[1]
            limits[:, n] = (
                ends if is_monotone else estimate[n] + reach * errors[n] * np.array([-1, 1])
            )
    return Interval(*map(formed, (estimate, errors, *limits)))
