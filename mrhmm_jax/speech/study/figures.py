"""Figures of results."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrhmm_jax.files import replacing
from mrhmm_jax.speech.study.results import Results
from mrhmm_jax.speech.study.tables import corpus_name, row_name

_STAMPS = {"png": "Software", "svg": "Date", "pdf": "CreationDate"}
# Publishers refuse Type 3 fonts.
_REPEATABLE: Any = {"svg.hashsalt": "mrhmm", "pdf.fonttype": 42}


def draw_errors(axes: Axes, results: Results) -> None:
    """Each system's error rate with its interval. Baselines are grey."""
    rows = [row for row in results["rows"] if "errors" in row]
    rates = 100 * np.array([row["error_rate"] for row in rows])
    arms = np.abs(100 * np.array([row["interval"] for row in rows]).T - rates)
    colours = ["0.7" if row["against"] == row["label"] else "tab:blue" for row in rows]
    axes.barh(range(len(rows)), rates, xerr=arms, color=colours, ecolor="0.25", capsize=3)
    axes.set_yticks(range(len(rows)), [row_name(row) for row in rows], parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xlim(left=0)
    axes.set_xlabel("errors (%), with 95% interval")
    axes.set_title(corpus_name(results), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def plot_errors(path: Path, results: Results) -> None:
    figure = Figure(figsize=(7, 1.3 + 0.32 * len(results["rows"])), layout="constrained")
    draw_errors(figure.subplots(), results)
    save_figure(path, figure)


def save_figure(path: Path, figure: Figure) -> None:
    """In the format that the suffix names. The same figure gives the same bytes."""
    kind = path.suffix.removeprefix(".")
    with replacing(path) as scratch, matplotlib.rc_context(_REPEATABLE):
        figure.savefig(scratch, format=kind, dpi=100, metadata={_STAMPS[kind]: None})
