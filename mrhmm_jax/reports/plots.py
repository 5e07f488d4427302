"""Plots of training, of a sequence's states, and of a sweep.

Each returns a matplotlib figure. With `path` it is written there, in the format that the suffix
names; without, it is left open in pyplot for `plt.show()` or a notebook.
"""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.files import replacing
from mrhmm_jax.queries.filtering import host_frames, opening
from mrhmm_jax.queries.forecasting import expected_outputs, has_moments
from mrhmm_jax.queries.residuals import pseudo_residuals
from mrhmm_jax.queries.scoring import mode_posteriors, posteriors
from mrhmm_jax.validation import check_data

Destination = str | os.PathLike[str] | None

# Names from the user are never read as mathematics or LaTeX.
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_PANELS = 3
_COLOURS = 10
_SCORES = {
    "held_out": "held-out log-likelihood",
    "log_likelihood": "training log-likelihood",
    "bic": "BIC (lower is better)",
    "aic": "AIC (lower is better)",
    "metric": "metric",
}


def plot_learning(results: Any, path: Destination = None) -> Figure:
    """The log-likelihood at each iteration, of one result of `fit` or a list or dict of them."""
    if not isinstance(results, Mapping):
        results = dict(enumerate(results if isinstance(results, list | tuple) else [results]))
    if not results or not all(hasattr(each, "log_likelihoods") for each in results.values()):
        raise InputError("plot_learning needs the result of `fit`, or a list or dict of them")
    figure, (axes,) = _panels([3.6], 6.4, path)
    lines = [axes.plot(each.log_likelihoods, marker=".")[0] for each in results.values()]
    axes.set(xlabel="iteration", ylabel="log-likelihood")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if list(results) != [0]:
        _legend(axes, lines, list(results))
    return _finished(figure, path)


def plot_states(
    model: HMM,
    data: Sequences,
    path: Destination = None,
    *,
    sequence: int = 0,
    outputs: Sequence[int] | None = None,
    aux: Sequence[int] | None = None,
) -> Figure:
    """One sequence: its outputs with the likeliest state's mean, its aux, and its posteriors.

    `outputs` and `aux` choose the columns; by default, the first three of each.
    """
    data = check_data(model, data)
    data = data[_chosen("sequence", [sequence], len(data))]
    outputs = _chosen("output", outputs, data.all_outputs.shape[1])
    aux = _chosen("aux column", aux, data.all_aux.shape[1])
    (chances,) = posteriors(model, data)
    if not chances.any():
        raise InputError(f"sequence {data.names[0]} is impossible under this model")
    likeliest, time = chances.argmax(1), np.arange(len(chances))
    means = _state_means(model, data, chances)
    figure, panels = _panels([1.7] * len(outputs) + [1.0] * len(aux) + [1.4], 9, path)
    for axes, column in zip(panels, outputs, strict=False):
        axes.plot(time, data.all_outputs[:, column], color="0.65", linewidth=0.8)
        for state in np.unique(likeliest):
            held = np.where(likeliest == state, means[:, column], np.nan)
            edges = (time[:, None] + [-0.5, 0.5]).ravel()
            axes.plot(edges, held.repeat(2), color=f"C{state % _COLOURS}", linewidth=1.6)
        axes.set_ylabel(_names(data, "output")[column], **_AS_TEXT)
    for axes, column in zip(panels[len(outputs) :], aux, strict=False):
        axes.plot(time, data.all_aux[:, column], color="0.2", linewidth=0.9)
        axes.set_ylabel(_names(data, "aux")[column], **_AS_TEXT)
    _draw_posteriors(panels[-1], chances)
    title = f"sequence {data.names[0]}, with the mean of the likeliest state in colour"
    panels[0].set_title(title, loc="left", fontsize="medium", **_AS_TEXT)
    figure.align_ylabels()
    return _finished(figure, path)


def plot_residuals(
    model: HMM, data: Sequences, path: Destination = None, *, outputs: Sequence[int] | None = None
) -> Figure:
    """The `pseudo_residuals` in time, against normal quantiles, and their autocorrelation.

    If the model fits, the points follow the line, and few bars leave the band. A discrete value
    is put at a random point of its range. `outputs` chooses the columns; by default, three.
    """
    from scipy.special import ndtri

    data = check_data(model, data)
    residuals = np.concatenate(pseudo_residuals(model, data, key=jax.random.key(0)))
    outputs = _chosen("output", outputs, residuals.shape[1])
    figure = _figure(10, 2.6 * len(outputs), path)
    for column, (series, quantiles, lagged) in zip(
        outputs, figure.subplots(len(outputs), 3, squeeze=False), strict=True
    ):
        own = residuals[:, column]
        series.plot(own, ".", markersize=3, color="0.3")
        series.set_xlabel("frame")
        series.set_ylabel(f"{_names(data, 'output')[column]}, pseudo-residual", **_AS_TEXT)
        ordered = np.sort(own[~np.isnan(own)])
        quantiles.plot(
            ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", markersize=3
        )
        quantiles.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        quantiles.set_xlabel("normal quantile")
        centred, lags = (
            np.nan_to_num(own - ordered.mean()),
            np.arange(1, min(21, data.lengths.max())),
        )
        within = positions(data.lengths)
        sums = [(centred * np.roll(centred, lag))[within >= lag].sum() for lag in lags]
        lagged.bar(lags, np.array(sums) / (centred @ centred), 0.4)
        lagged.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(ordered)), color="0.9", zorder=0)
        lagged.set(xlabel="lag", ylabel="autocorrelation")
        lagged.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(figure, path)


def plot_sweep(result: Any, path: Destination = None, *, score: str | None = None) -> Figure:
    """A sweep's score against the first setting that varies, with a line for each of the rest.

    `score` is "held_out", "log_likelihood", "bic", "aic" or "metric"; by default, what ranked it.
    """
    if not hasattr(result, "ranked_by"):
        raise InputError(f"plot_sweep needs the result of `sweep`, not a {type(result).__name__}")
    if (score := score or result.ranked_by) is None:
        raise InputError(f"this sweep has no score to draw: {'; '.join(result.notes)}")
    check_choice("score", score, _SCORES)
    if not any(_is_number(row[score]) for row in result.summary):
        raise InputError(f"no member of this sweep has a finite {score}")
    # The rows keep the order of the grid, which the ranked summary has lost.
    levels = {
        name: list(dict.fromkeys(str(row[name]) for row in result.rows)) for name in result.settings
    }
    across, *others = [name for name in levels if len(levels[name]) > 1] or [*levels, ""][:1]
    ticks = levels.get(across, [""])
    curves: dict[tuple[int, ...], np.ndarray] = {}
    for row in result.summary:
        which = tuple(levels[name].index(str(row[name])) for name in others)
        curve = curves.setdefault(which, np.full(len(ticks), np.nan))
        curve[ticks.index(str(row.get(across, "")))] = (
            row[score] if _is_number(row[score]) else None
        )
    figure, (axes,) = _panels([3.8], 7, path)
    style = "o-" if all(_is_number(row.get(across)) for row in result.rows) else "o:"
    lines = [axes.plot(curves[which], style)[0] for which in sorted(curves)]
    axes.set_xticks(range(len(ticks)), ticks, **_AS_TEXT)
    axes.set_xlabel(across, **_AS_TEXT)
    axes.set_ylabel(_SCORES[score])
    if others:
        names = [
            ", ".join(
                f"{name} = {levels[name][at]}" for name, at in zip(others, which, strict=True)
            )
            for which in sorted(curves)
        ]
        _legend(axes, lines, names)
    return _finished(figure, path)


def _names(data: Sequences, what: str) -> tuple[str, ...]:
    table = data.all_aux if what == "aux" else data.all_outputs
    return column_names(getattr(data, f"{what}_headings"), what, table.shape[1])


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _chosen(noun: str, numbers: Any, available: int) -> list[int]:
    if numbers is None:
        return list(range(min(available, _MOST_PANELS)))
    for number in (chosen := np.ravel(numbers).tolist()):
        if type(number) is not int or not 0 <= number < available:
            raise InputError(f"there is no {noun} {number!r}: the data have {available}")
    return chosen


def _state_means(model: HMM, data: Sequences, chances: np.ndarray) -> Float[np.ndarray, "time dim"]:
    """The likeliest state's mean; where no formula gives it, the average of that state's frames."""
    likeliest = np.eye(model.states)[chances.argmax(1)]
    frames = host_frames(model, data, opening(model, data))[0]
    if has_moments(model, frames) and not model.needs().earlier_states:
        modes = np.ones((1, 1)) if model.modes is None else mode_posteriors(model, data)[0]
        return expected_outputs(model, frames, likeliest[..., None] * modes[:, None])[0]
    counts = np.maximum(chances.T @ ~np.isnan(data.all_outputs), np.finfo(np.float32).tiny)
    return likeliest @ (chances.T @ np.nan_to_num(data.all_outputs) / counts)


def _draw_posteriors(axes: Axes, chances: Float[np.ndarray, "time states"]) -> None:
    time, states = chances.shape
    if states <= _COLOURS:
        edges = (np.arange(time)[:, None] + [-0.5, 0.5]).ravel()
        colours = [f"C{state}" for state in range(states)]
        bands = axes.stackplot(edges, chances.repeat(2, 0).T, colors=colours, linewidth=0)
        axes.set(ylabel="posterior", ylim=(0, 1))
        _legend(axes, bands, [f"state {state}" for state in range(states)], rows=5)
    else:
        axes.imshow(chances.T, "Greys", aspect="auto", origin="lower", vmin=0, vmax=1)
        axes.set_ylabel("state")
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set(xlabel="frame", xlim=(-0.5, time - 0.5))


def _legend(axes: Axes, handles: Sequence[Any], names: Sequence[object], rows: int = 14) -> None:
    # Labels are set afterwards, since matplotlib hides those that begin with an underscore.
    legend = axes.legend(
        handles,
        ["."] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        ncols=-(-len(handles) // rows),
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), **_AS_TEXT)


def _figure(width: float, height: float, path: Destination) -> Figure:
    options: dict[str, Any] = {"figsize": (width, height), "layout": "constrained"}
    if path is not None:
        return Figure(**options)
    from matplotlib import pyplot

    return pyplot.figure(**options)


def _panels(heights: list[float], width: float, path: Destination) -> tuple[Figure, list[Axes]]:
    figure = _figure(width, sum(heights) + 0.4, path)
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(panels)


def _finished(figure: Figure, path: Destination) -> Figure:
    if path is not None:
        formats = [f".{kind}" for kind in figure.canvas.get_supported_filetypes()]
        check_choice(f"{path}: the suffix", Path(path).suffix.lower(), formats)
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=130)
    return figure
