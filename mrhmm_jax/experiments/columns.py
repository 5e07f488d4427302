"""The table of one comparison: each row's counts, and all that was tuned or probed for it."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mrhmm_jax.errors import DataWarning
from mrhmm_jax.speech.study.results import Results, Row
from mrhmm_jax.speech.study.tables import Table, p_value, percent, row_name

POST_HOC = " ‡"
# Beyond these, two systems' weights differ widely. The penalty's is in units of the weight.
_WEIGHT_RATIO, _PENALTY_GAP = 1.5, 2.0


def change_cell(change: float | None, interval: Sequence[float] | None = None) -> str:
    if change is None or not np.isfinite(change):
        return ""
    is_bounded = interval is not None and np.isfinite(interval).all()
    ends = " to ".join(f"{100 * end:+.1f}" for end in interval or ())
    return percent(change + 0.0, signed=True) + f" ({ends})" * bool(is_bounded)


def change_of(row: Row) -> tuple[float | None, list[float] | None]:
    """In errors, from its baseline's, with the interval."""
    ends = row.get("reduction_interval")
    return None if row["reduction"] is None else -row["reduction"], ends and [-ends[1], -ends[0]]


def full_table(results: Results) -> Table:
    """A column that would be empty is left out."""
    lines = [_cells(row, results["rows"][0]["label"]) for row in results["rows"]]
    names = dict.fromkeys(name for line in lines for name in line)
    header = [name for name in names if any(line.get(name) for line in lines)]
    return Table(header, [[line.get(name, "") for name in header] for line in lines])


def _cells(row: Row, first: str) -> dict[str, str]:
    folds, (change, ends) = row.get("folds", ()), change_of(row)
    weighted = [fold for fold in folds if fold.get("has_language_model", True)]
    cells = {
        "system": row_name(row) + POST_HOC * row.get("post_hoc", False),
        "errors": f"{row['errors']}/{row['total']}",
        "by repeat": ", ".join(str(each["errors"]) for each in row.get("repeats", ())),
        "rate": percent(row["error_rate"]),
        "against": "" if row["against"] in (first, row["label"]) else row["against"],
        "change (95% interval)": change_cell(change, ends),
        "p": p_value(row["p_value"]),
        "correct": percent(row["correctness"]) if row["insertions"] else "",
        "parameters": f"{row['parameters']:,}" if folds else "",
        "weight, penalty": _by_fold(
            f"{fold['language_weight']:g}, {fold['insertion_penalty']:g}" for fold in weighted
        ),
        "ridge": _by_fold(f"{fold['ridge']:g}" for fold in folds if fold.get("ridge")),
        "chose": _by_fold(filter(None, (fold.get("best") or fold.get("chose") for fold in folds))),
    }
    probed = [fold["measured"] for fold in folds if isinstance(fold["measured"], dict)]
    for name, value in (probed[0] if probed else {}).items():
        if isinstance(value, int | float):
            mean = np.mean([each[name] for each in probed])
            cells[f"probed {name}" if name in cells else name] = f"{mean:.3g}"
    return cells


def _by_fold(values: Iterable[str]) -> str:
    """Each value once, with how often it came if they differ."""
    counts = Counter(values)
    return "; ".join(
        value + f" (x{n})" * (n > 1 and len(counts) > 1) for value, n in counts.items()
    )


def unlike_weights(title: str, results: Results) -> Iterator[str]:
    """Warns of, and says, each row whose weights are far from its baseline's in some fold."""
    rows = {row["label"]: row for row in results["rows"]}
    for label, row in rows.items():
        pairs = zip(row.get("folds", ()), rows[row["against"]].get("folds", ()), strict=True)
        if any(_differ_widely(*pair) for pair in pairs):
            message = (
                f'"{label}" and "{row["against"]}" were decoded with widely different weights, '
                "so their difference may be the tuner's"
            )
            warnings.warn(f"{title}: {message}", DataWarning, stacklevel=2)
            yield message


def _differ_widely(first: dict[str, Any], second: dict[str, Any]) -> bool:
    low, high = sorted(fold["language_weight"] for fold in (first, second))
    gap = abs(first["insertion_penalty"] - second["insertion_penalty"])
    return bool(high > _WEIGHT_RATIO * low or gap > _PENALTY_GAP * low)
