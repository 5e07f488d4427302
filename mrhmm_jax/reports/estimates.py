"""A table of estimates, with standard errors, intervals and tests."""

import math
from typing import Any

import numpy as np

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.description import Parameter
from mrhmm_jax.reports.described import Described
from mrhmm_jax.reports.fitted import Fitted
from mrhmm_jax.reports.names import entries
from mrhmm_jax.reports.standard_errors import error_tables

_NORMAL_QUANTILE = 1.959964  # For 95%.

Row = dict[str, Any]


def estimates(model: Any, data: Sequences, *, frozen: Any = None) -> list[Row]:
    """A table of estimates, with standard errors, Wald intervals and tests.

    The 95% intervals are taken on the logit scale for a probability, and on the log scale for what
    must be positive. `z` and `p` test against zero, for what may be negative. What has no standard
    error gets NaN, and what was held fixed has no row.

    Args:
        model: A fitted model, or its `Fit`, which knows what was held fixed.
        data: The sequences that it was fitted to.
        frozen: What was frozen in training, as for `fit`. A `Fit` knows this already.

    Returns:
        A list that `pandas.DataFrame` takes, with a dict for each value, of `parameter`, `state`,
            `estimate`, `error`, `low`, `high`, `z` and `p`. A value with no axis for the states has
            a `state` of None.
    """
    return [row for _, row in rows_of(Fitted.of(model, frozen), data)]


def rows_of(fitted: Fitted, data: Sequences) -> list[tuple[Parameter, Row]]:
    described, errors, rows = Described(fitted.model), error_tables(fitted, data), []
    for name, place, label, state in entries(described, tables := described.tables()):
        value, error, own = tables[name][place], errors[name][place], described.parameters[name]
        if error != 0:
            low, high = _interval(value, error, own.constraint)
            z = value / error if own.constraint == "real" else math.nan
            numbers = {"estimate": value, "error": error, "low": low, "high": high}
            numbers |= {"z": z, "p": math.erfc(abs(z) / math.sqrt(2))}
            rows.append(
                (
                    own,
                    {"parameter": label, "state": state}
                    | {k: float(v) for k, v in numbers.items()},
                )
            )
    return rows


def _interval(value: float, error: float, constraint: str) -> np.ndarray:
    reach = _NORMAL_QUANTILE * error * np.array([-1, 1])
    if constraint == "real" or np.isnan(error):
        return value + reach
    with np.errstate(over="ignore"):
        if constraint == "positive":
            return value * np.exp(reach / value)
        return 1 / (1 + (1 - value) / value * np.exp(-reach / (value * (1 - value))))
