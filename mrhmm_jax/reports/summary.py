"""A model in words and small tables."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Part
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, listed
from mrhmm_jax.families.glm.outcome import KINDS, Outcome
from mrhmm_jax.gaussian import wrappers
from mrhmm_jax.gaussian.covariances import Full
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.pytrees import normalised
from mrhmm_jax.reports import arcs, gaussians
from mrhmm_jax.reports.estimates import estimate_lines
from mrhmm_jax.reports.glm import read_linear

_MOST_ROWS, _MOST_COLUMNS = 16, 8


def summary(model: Any, data: Sequences | None = None) -> str:
    """Text to print about a model, or about the result of `fit`, in the user's units.

    Given the data that it was fitted to, each estimate has a standard error and a 95% interval.
    """
    result, model = model, getattr(model, "model", model)
    check_is_model(model)
    sections = [_outline(model)]
    if result is not model:
        sections.append(_training(result))
    if data is None:
        sections += [*_chain_tables(model), *_gaussian_tables(model), *_linear_tables(model)]
    else:
        sections.append(estimate_lines(model, data))
    return "\n\n".join("\n".join(section) for section in sections if section)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _outline(model: HMM) -> list[str]:
    needs = model.needs()
    sizes = _count(model.states, "state"), _count(len(model.output_units), "output")
    lines = [f"HMM: {', '.join(sizes)}, {_count(model.parameter_count(), 'free parameter')}"]
    facts = {
        "emission": _described(model.emission),
        "transitions": f"{_described(model.transitions)}, {_shape_of_arcs(model)}",
        "hidden modes": model.modes is not None and len(model.modes),
        "conditions on": _columns(model, needs.columns - set(needs.modelled_columns)),
        "also models": _columns(model, set(needs.modelled_columns)),
        "not a density": needs.not_a_density,
    }
    return lines + [f"  {name}: {fact}" for name, fact in facts.items() if fact]


def _columns(model: HMM, columns: frozenset[int] | set[int]) -> str:
    if not model.aux_units.headings:
        return listed("aux column", sorted(columns)) if columns else ""
    names = column_names(model.aux_units.headings, "aux", len(model.aux_units))
    return ", ".join(names[column] for column in sorted(columns))


def _shape_of_arcs(model: HMM) -> str:
    exists = arcs.transition_matrices(model).any(0)
    if exists.all():
        return "ergodic"
    return _count(int(exists.sum()), "arc") if np.tril(exists, -1).any() else "left to right"


def _described(part: Part) -> str:
    kinds = Counter(_described(child) for child in part.children())
    details = [f"{count} x " * (count > 1) + kind for kind, count in kinds.items()]
    if isinstance(part, GaussianMixture):
        kind = "full" if isinstance(part.covariance, Full) else "diagonal"
        details = [_count(part.means.shape[1], f"{kind} Gaussian")]
        details += [_count(len(part.active), "regressor")] * bool(len(part.active))
        details += [f"lag {part.lag}"] * bool(part.lag)
    if isinstance(part, Outcome):
        return f"{part.kind}, {KINDS[part.kind].link} link"
    return type(part).__name__ + f"({', '.join(details)})" * bool(details)


def _training(result: Any) -> list[str]:
    if not hasattr(result, "log_likelihoods"):
        return []
    history = result.log_likelihoods
    outcome = "converged" if result.converged else "not converged"
    lines = [f"{outcome} after {_count(len(history), 'iteration')}"]
    lines += [f"  log-likelihood: {history[0]:,.2f} at first, {history[-1]:,.2f} at last"]
    if getattr(result, "restarts", 1) > 1:
        lines.append(f"  {result.reached} of {result.restarts} restarts reached this fit")
    return lines + [f"  note: {note}" for note in result.notes]


def _table(title: str, rows: Sequence[str], columns: Sequence[str], values: Any) -> list[str]:
    shown = np.asarray(values)[:_MOST_ROWS, :_MOST_COLUMNS]
    digits = _digits(shown)
    cells = [[title, *columns[:_MOST_COLUMNS]]]
    for name, row in zip(rows, shown, strict=False):
        cells.append([f"  {name}", *(f"{value:.{digits}g}" for value in row)])
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in cells]
    if shown.shape != np.shape(values):
        lines.append(f"  (the first of {len(rows)} rows and {len(columns)} columns)")
    return lines


def _digits(table: np.ndarray) -> int:
    """Enough to tell the rows apart, even if they lie far from zero."""
    spread = np.ptp(table, axis=0)
    ratio = np.abs(table).max(0)[spread > 0] / spread[spread > 0]
    return 4 + min(int(np.log10(ratio.max(initial=1))), 8)


def _chain_tables(model: HMM) -> Iterator[list[str]]:
    states = [f"state {state}" for state in range(model.states)]
    targets = [f"to {state}" for state in range(model.states)]
    stays, shares = arcs.stays_and_shares(model)
    initial = shares[0] if model.stationary else normalised(model.log_initial)
    yield _table("initial", states, ["probability"], initial[:, None].round(4))
    matrices = arcs.transition_matrices(model)
    for mode, matrix in enumerate(matrices):
        title = "transitions" + f", mode {mode}" * (len(matrices) > 1)
        yield _table(title, states, targets, matrix.round(4))
        if np.isfinite(stays[mode]).all():
            table = np.column_stack([stays[mode], shares[mode].round(4)])
            yield _table("in the long run", states, ["expected duration", "stationary"], table)
    if (slopes := arcs.covariate_slopes(model)) is not None:
        names = column_names(model.aux_units.headings, "aux", len(model.aux_units))
        for mode, column in itertools.product(
            range(len(slopes)), sorted(model.transitions.needs().columns)
        ):
            title = f"transition coefficients on {names[column]}" + f", mode {mode}" * (
                len(slopes) > 1
            )
            yield _table(title, states, targets, slopes[mode, ..., column])
    if model.modes is not None:
        modes = [f"mode {mode}" for mode in range(len(model.modes))]
        switches = normalised(model.modes.log_switches).round(4)
        yield _table("mode switches", modes, [f"to {mode}" for mode in modes], switches)


def _gaussian_tables(model: HMM) -> Iterator[list[str]]:
    try:
        mixture = gaussians.chosen_mixture(model, 0)
    except InputError:
        return
    weights, means, coefficients, covariances = gaussians.read_gaussians(model, mixture)
    states, components, dim = means.shape
    rows = [
        f"state {state}" + f", component {component}" * (components > 1)
        for state in range(states)
        for component in range(components)
    ]
    outputs = column_names(model.output_units.headings, "output", dim)
    names = gaussians.regressors_of(model, mixture).names
    if (parts := len(wrappers.gaussians(model.emission))) > 1:
        yield [f"Below is part 0 of {parts} sets of Gaussians; `parameters` gives the others."]
    if wrappers.moves_outputs(model.emission):
        yield ["These Gaussians describe the outputs after they are warped."]
    if components > 1:
        modes = [f"mode {mode}" for mode in range(weights.shape[1])]
        by_row = weights.swapaxes(1, 2).reshape(len(rows), -1).round(4)
        yield _table("weights", rows, modes if len(modes) > 1 else ["probability"], by_row)
    tables = {"intercepts" if names else "means": means}
    for number, name in enumerate(names[:_MOST_COLUMNS]):
        tables[f"slopes on {name}"] = coefficients[..., number]
    tables["standard deviations"] = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    for title, values in tables.items():
        yield _table(title, rows, outputs, values.reshape(-1, dim))


def _linear_tables(model: HMM) -> Iterator[list[str]]:
    if (linear := read_linear(model)) is None:
        return
    tables = {"means" if model.needs().earlier_states else "intercepts": linear.intercepts}
    for number, name in enumerate(linear.regressors):
        tables[f"slopes on {name}"] = linear.coefficients[..., number]
    tables["standard deviations, or scales"] = np.sqrt(linear.variances)
    for name in dict.fromkeys(KINDS[kind].shape_name for kind in linear.kinds):
        own = [KINDS[kind].shape_name == name for kind in linear.kinds]
        tables[name] = np.where(own, linear.shapes, np.nan)
    for title, values in tables.items():
        if len(shown := np.flatnonzero(~np.isnan(values[0]))):
            states = [f"state {state}" for state in range(model.states)]
            yield _table(title, states, [linear.names[n] for n in shown], values[:, shown])
