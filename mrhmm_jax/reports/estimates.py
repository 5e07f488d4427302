"""A table of estimates, with standard errors and intervals."""

import itertools
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.families.glm.outcome import KINDS
from mrhmm_jax.reports.glm import read_linear
from mrhmm_jax.reports.parameters import Parameters, parameters
from mrhmm_jax.reports.standard_errors import standard_errors

_NORMAL_QUANTILE = 1.959964  # For 95%.

Interval = Literal["plain", "positive", "chance"]


def estimates(model: HMM, data: Sequences) -> list[dict[str, Any]]:
    """A row for each estimate: its `parameter`, `state`, `estimate`, `error`, `low` and `high`.

    The 95% intervals are Wald's: on the logit scale for a probability, and on the log scale for
    what must be positive. What has no standard error gets NaN. `pandas.DataFrame` takes the list.
    """
    found, errors = parameters(model), standard_errors(model, data)
    rows = []
    for (name, state, value, kind), (_, _, error, _) in zip(
        _entries(model, found), _entries(model, errors), strict=True
    ):
        if np.isfinite(value) and error != 0:
            low, high = _interval(value, error, kind)
            numbers = {"estimate": value, "error": error, "low": low, "high": high}
            rows.append(
                {"parameter": name, "state": state} | {k: float(v) for k, v in numbers.items()}
            )
    return rows


def _interval(value: float, error: float, kind: Interval) -> np.ndarray:
    reach = _NORMAL_QUANTILE * error * np.array([-1, 1])
    if kind == "plain" or np.isnan(error):
        return value + reach
    with np.errstate(over="ignore"):
        if kind == "positive":
            return value * np.exp(reach / value)
        return 1 / (1 + (1 - value) / value * np.exp(-reach / (value * (1 - value))))


def _entries(model: HMM, found: Parameters) -> Iterator[tuple[str, int, float, Interval]]:
    states, linear = model.states, read_linear(model)
    level = (
        "mean" if model.needs().earlier_states or not (found.regressors or linear) else "intercept"
    )
    means = found.means.reshape(states, -1, len(found.outputs))
    slopes = found.coefficients.reshape(*means.shape, len(found.regressors))
    variances = found.variances.reshape(means.shape)
    for output, component in np.ndindex(means.shape[:0:-1]):
        name = found.outputs[output] + f", component {component}" * (means.shape[1] > 1)
        kind = KINDS[linear.kinds[output] if linear else "gaussian"]
        tables: list[tuple[str, np.ndarray, Interval]] = [
            (level, means[:, component, output], "plain")
        ]
        tables += [
            (own, slopes[:, component, output, n], "plain")
            for n, own in enumerate(found.regressors)
        ]
        spread = "squared scale" if kind.shape_name else "variance"
        tables.append((spread, variances[:, component, output], "positive"))
        if found.shapes is not None:
            tables.append((kind.shape_name, found.shapes[:, output], "positive"))
        for (what, values, interval), state in itertools.product(tables, range(states)):
            yield f"{name}: {what}", state, values[state], interval
    weights = found.weights.reshape(states, -1, means.shape[1])
    for state, mode, component in np.ndindex(weights.shape):
        label = f"weight of component {component}" + f", mode {mode}" * (weights.shape[1] > 1)
        yield label, state, float(weights[state, mode, component]), "chance"
    yield from _chain_entries(model, found)


def _chain_entries(model: HMM, found: Parameters) -> Iterator[tuple[str, int, float, Interval]]:
    states = model.states
    names = column_names(model.aux_units.headings, "aux", len(model.aux_units))
    matrices = found.transitions.reshape(-1, states, states)
    for mode, matrix in enumerate(matrices):
        own = f", mode {mode}" * (len(matrices) > 1)
        for state, target in np.ndindex(matrix.shape):
            yield f"transition to {target}{own}", state, float(matrix[state, target]), "chance"
        if found.transition_coefficients is not None:
            slopes = found.transition_coefficients.reshape(*matrices.shape, -1)[mode]
            for state, target, column in np.ndindex(slopes.shape):
                name = f"transition to {target}{own}: {names[column]}"
                yield name, state, slopes[state, target, column], "plain"
        for state, duration in enumerate(found.expected_durations.reshape(-1, states)[mode]):
            yield f"expected duration{own}", state, duration, "positive"
        for state, share in enumerate(found.stationary.reshape(-1, states)[mode]):
            yield f"stationary{own}", state, share, "chance"
    for state in range(0 if model.stationary else states):
        yield "initial", state, found.initial[state], "chance"


def estimate_lines(model: HMM, data: Sequences) -> list[str]:
    cells = [["parameter", "state", "estimate", "error", "95% interval"]]
    for row in estimates(model, data):
        # Enough digits to show the error, even for a value far from zero.
        digits = 4 + int(
            np.clip(np.nan_to_num(np.log10(abs(row["estimate"]) / row["error"] + 1)) - 1, 0, 8)
        )
        value, low, high = (f"{row[name]:.{digits}g}" for name in ("estimate", "low", "high"))
        spread = (
            ["-", "boundary, or not identified"]
            if np.isnan(row["error"])
            else [f"{row['error']:.3g}", f"{low} to {high}"]
        )
        cells.append([row["parameter"], str(row["state"]), value, *spread])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, middle, widths[1:]), interval])
        for name, *middle, interval in cells
    ]
