"""What a sweep returns: tidy tables, and the models behind them."""

import csv
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
from jaxtyping import Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.files import write_text
from mrhmm_jax.spreadsheets import spreadsheet_text
from mrhmm_jax.training.history import Fit

Row = dict[str, Any]
Criterion = Literal["metric", "held_out", "bic"]

SCORES = "parameters", "log_likelihood", "held_out", "aic", "bic", "metric"
MEMBER_COLUMNS = "restart", "fold", "iterations", "converged", *SCORES, "impossible", "failure"
COLUMNS = "rank", *MEMBER_COLUMNS

_SHOWN_ROWS = 30


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The result of `sweep`: tidy tables, and the models behind them.

    A member is one combination of settings, fold and restart. In the tables, a number that does not
    apply is None.

    Attributes:
        settings: The names of the settings in the grid.
        rows: A dict for each member, with its settings and scores.
        summary: A dict for each combination of settings, best first.
        folds: The fold in which each sequence was held out, `[sequences]`; or None.
        comparable: Whether the likelihoods of different settings can be compared.
        ranked_by: "metric", "held_out" or "bic"; None if nothing could be ranked.
        notes: The warnings, in words.
    """

    settings: tuple[str, ...]
    rows: list[Row]
    summary: list[Row]
    _fits: list[Callable[[], Fit | None]]
    folds: Int[np.ndarray, " sequences"] | None
    comparable: bool
    ranked_by: Criterion | None
    notes: tuple[str, ...]
    _best: tuple[Row, HMM] | None

    @cached_property
    def fits(self) -> list[Fit | None]:
        """Each member's `Fit`, in the order of `rows`; None if it could not be built."""
        return [fit() for fit in self._fits]

    @property
    def models(self) -> list[HMM | None]:
        """Each member's trained model, or None if it failed."""
        pairs = zip(self.fits, self.rows, strict=True)
        return [None if fit is None or row["failure"] else fit.model for fit, row in pairs]

    @property
    def best_settings(self) -> Row:
        """The settings that ranked first. It is an `InputError` if none did."""
        return self._winner()[0]

    @property
    def best_model(self) -> HMM:
        """The likeliest restart with the best settings, trained on all of the data."""
        return self._winner()[1]

    def _winner(self) -> tuple[Row, HMM]:
        if self._best is None:
            raise InputError(self.notes[0])
        return self._best

    def to_csv(self, path: str | os.PathLike[str], *, summary: bool = False) -> None:
        """Write a table as CSV. Text that a spreadsheet would run or convert stays text.

        Args:
            path: The file to write.
            summary: Whether to write `summary` in place of `rows`.
        """
        rows, text = self.summary if summary else self.rows, io.StringIO()
        writer = csv.writer(text)
        writer.writerow(map(spreadsheet_text, rows[0]))
        writer.writerows(map(_csv_cell, row.values()) for row in rows)
        write_text(path, text.getvalue())

    def __repr__(self) -> str:
        shown = self.summary[:_SHOWN_ROWS]
        names = [name for name in shown[0] if any(_cell(row[name]) for row in shown)]
        cells = [names, *([_cell(row[name]) for name in names] for row in shown)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(
                cell if name == "failure" else cell.rjust(width)
                for name, cell, width in zip(names, row, widths, strict=True)
            ).rstrip()
            for row in cells
        ]
        order = f"ranked by {self.ranked_by}" if self.ranked_by else "not ranked"
        rest = len(self.summary) - len(shown)
        lines += [f"and {rest} more in `summary`"] * bool(rest)
        return "\n".join([f"Sweep of {len(self.rows)} members, {order}", *lines])


def _csv_cell(value: Any) -> Any:
    return value if value is None or isinstance(value, Real) else spreadsheet_text(_text(value))


def _text(value: Any) -> str:
    return getattr(value, "__name__", None) or str(value)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.1f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
    return "" if value is None else " ".join(_text(value).split())
