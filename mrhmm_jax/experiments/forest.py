"""Forest plots: relative changes in errors, each with its interval."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mrhmm_jax.speech.study.figures import save_figure

CHANGE_AXIS = "change in errors, with 95% interval"
_OURS: dict[str, Any] = {"color": "#1f5fa8", "marker": "o", "markersize": 3.5, "linewidth": 1.2}
_PUBLISHED: dict[str, Any] = {"color": "#c2410c", "marker": "D", "markersize": 4, "linestyle": ""}
_FURTHEST = 0.5  # A published change this far beyond all of ours is written at the edge.


class Line(NamedTuple):
    """With no `change`, it has only its label."""

    label: str
    change: float | None
    interval: Sequence[float] | None
    published: float | None = None


def draw_changes(axes: Axes, lines: Sequence[Line]) -> None:
    ends = [0.0, *(end for line in lines for end in line.interval or [line.change or 0.0])]
    sizes = [line.published for line in lines if line.published is not None]
    ends += [size for size in sizes if size < max(ends) + _FURTHEST]
    room = 0.05 * (np.ptp(ends) or 1.0)
    edge = max(ends) + room * (5 if max(sizes, default=0.0) > max(ends) else 1)
    for place, (_, change, interval, published) in enumerate(lines):
        if interval:
            axes.hlines(
                place, interval[0], interval[1], color=_OURS["color"], linewidth=_OURS["linewidth"]
            )
        if change is not None:
            axes.plot(change, place, **_OURS)
        if published is not None and published <= max(ends):
            axes.plot(published, place, markerfacecolor="none", **_PUBLISHED)
        elif published is not None:
            style = {"color": _PUBLISHED["color"], "fontsize": 7, "ha": "right", "va": "center"}
            axes.text(edge, place, f"{published:+.0%} →", **style)
    axes.axvline(0, color="0.3", linewidth=0.6, zorder=1)
    axes.set_yticks(range(len(lines)), [line.label for line in lines], parse_math=False)
    axes.set(xlim=(min(ends) - room, edge), ylim=(max(len(lines), 1) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{100 * x:+g}%" if round(x, 9) else "0")
    )
    axes.tick_params(labelsize=7.5)
    axes.tick_params("y", length=0)
    axes.grid(axis="y", color="0.93")
    axes.spines[["top", "right", "left"]].set_visible(False)


def save_for_print(stem: Path, figure: Figure) -> None:
    for suffix in "svg", "pdf", "png":
        save_figure(stem.with_name(f"{stem.name}.{suffix}"), figure)


def _label(finding: Mapping[str, Any]) -> str:
    """A task's title begins with its corpus."""
    return f"{finding['claim']} ({finding['task'].partition(',')[0]})"


def forest_plot(stem: Path, papers: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
    """Plot findings beside the published changes, in a panel for each paper.

    Args:
        stem: The path of the files, less `.svg`, `.pdf` and `.png`.
        papers: By title, the findings of a script's `NAME-verdicts.json`.
    """
    counts = [len(findings) for findings in papers.values()]
    height = 0.6 + 0.42 * len(counts) + 0.14 * sum(counts)
    figure = Figure(figsize=(7.2, height), layout="constrained")
    panels = figure.subplots(len(counts), height_ratios=counts, squeeze=False)[:, 0]
    for axes, (title, findings) in zip(panels, papers.items(), strict=True):
        draw_changes(axes, [Line(_label(each), **each["effect"]) for each in findings])
        axes.set_title(title, loc="left", fontsize=8.5, weight="bold", pad=3, parse_math=False)
        for label, each in zip(axes.get_yticklabels(), findings, strict=True):
            label.set_fontweight("bold" if each["headline"] else "normal")
    panels[-1].set_xlabel(CHANGE_AXIS, fontsize=8)
    keys = Line2D([], [], **_OURS), Line2D([], [], markerfacecolor="none", **_PUBLISHED)
    names = "ours", "published"
    figure.legend(keys, names, loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    save_for_print(stem, figure)
