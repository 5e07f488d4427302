"""A model in words and small tables."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_choice, counted, listed
from mrhmm_jax.reports.described import Described
from mrhmm_jax.reports.fitted import Fitted
from mrhmm_jax.reports.paper_table import PaperTable

_MOST_ROWS, _MOST_COLUMNS = 16, 8


def summary(
    model: Any, data: Sequences | None = None, *, format: Literal["text", "frame", "latex"] = "text"
) -> Any:
    """Summarise a model or a fit in your units, as text to print or as a table of estimates.

    Args:
        model: A model, or its `Fit`. That knows what was frozen, which is then neither counted nor
            shown as an estimate.
        data: The sequences that it was fitted to. With them, each estimate has a standard error, a
            95% interval, and where that makes sense a test against zero. Below are n, the
            log-likelihood, AIC and BIC.
        format: With data, "frame" gives that table as a data frame, and "latex" as a `tabular` for
            booktabs.

    Returns:
        A string, or for "frame" a data frame of the kind that the data came from, or else of
            pandas.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> print(mr.summary(model).splitlines()[0])
        HMM: 2 states, 1 output, 5 free parameters
    """
    check_choice("format", format, ("text", "frame", "latex"))
    fitted = Fitted.of(model)
    if data is None and format != "text":
        raise InputError(f"a summary as {format} has errors, so it needs the data")
    table = None if data is None else PaperTable.of(fitted, data)
    if table is not None and data is not None and format != "text":
        return table.latex() if format == "latex" else table.frame(data)
    described = Described(fitted.model)
    count = fitted.parameter_count() if table is None else int(table.figures["parameters"])
    sections = [_outline(described, count), _training(model)]
    if table is None:
        sections += [own for name in described.parameters for own in _tables(described, name)]
    else:
        sections.append(table.lines())
    return "\n\n".join("\n".join(section) for section in sections if section)


def _outline(described: Described, parameters: int) -> list[str]:
    needs = (model := described.model).needs()
    sizes = counted(model.states, "state"), counted(len(model.output_units), "output")
    lines = [f"HMM: {', '.join(sizes)}, {counted(parameters, 'free parameter')}"]
    facts = {
        "emission": str(model.emission),
        "transitions": f"{model.transitions}, {_shape_of_arcs(described.table('transitions'))}",
        "states": ", ".join(model.state_names),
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


def _shape_of_arcs(matrices: np.ndarray) -> str:
    exists = matrices.any(0)
    if exists.all():
        return "ergodic"
    return counted(int(exists.sum()), "arc") if np.tril(exists, -1).any() else "left to right"


def _training(result: Any) -> list[str]:
    if not hasattr(result, "log_likelihoods"):
        return []
    history = result.log_likelihoods
    outcome = "converged" if result.converged else "not converged"
    lines = [f"{outcome} after {counted(len(history), 'iteration')}"]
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


def _tables(described: Described, name: str) -> Iterator[list[str]]:
    """One for each place along the axes that the title names. The last other axis makes columns."""
    own = described.parameters[name]
    if own.title == "":
        return
    table = described.table(name)
    table = table.round(4) if own.constraint in ("probability", "simplex") else table
    words, named = described.labels(name, table.shape), own.labels(described.units)
    apart = [axis for axis in words if f"{{{axis}}}" in (own.title or "")]
    rest = [axis for axis in words if axis not in apart]
    table = table.transpose([list(words).index(axis) for axis in apart + rest])

    def headings(axis: str) -> list[str]:
        is_worded = axis in named or f"?{axis}" in (own.axes or ()) or axis.startswith("axis")
        is_worded |= axis == "state" and bool(described.model.state_names)
        return [word if is_worded else f"{axis} {word}" for word in words[axis]]

    across = rest.pop() if len(rest) > 1 else None
    columns = (
        ["probability" if own.constraint == "simplex" else "value"]
        if across is None
        else headings(across)
    )
    rows = [
        ", ".join(word.removeprefix(", ") for word in row if word)
        for row in itertools.product(*map(headings, rest))
    ]
    for place in itertools.islice(np.ndindex(table.shape[: len(apart)]), _MOST_COLUMNS):
        values = table[place].reshape(len(rows), len(columns))
        said = {axis: words[axis][at] for axis, at in zip(apart, place, strict=True)}
        title = name.removeprefix("emission.") if own.title is None else own.title.format(**said)
        # Columns that do not exist are left out, as are slopes on what the model does not read.
        if len(shown := np.flatnonzero(np.isfinite(values).all(0))) and (
            values.any() or "aux" not in apart
        ):
            yield _table(own.prefix + title, rows, [columns[n] for n in shown], values[:, shown])
