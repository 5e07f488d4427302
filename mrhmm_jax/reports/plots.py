"""Plots of training, of a sequence's states, and of a sweep.

Each returns a matplotlib figure. With `path` it is written there, in the format that the suffix
names; without, it is left open in pyplot for `plt.show()` or a notebook.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.categories import user_values
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.queries.filtering import host_frames, initial_carry
from mrhmm_jax.queries.forecasting import expected_outputs, has_moments
from mrhmm_jax.queries.residuals import pseudo_residuals
from mrhmm_jax.queries.scoring import mode_posteriors, posteriors
from mrhmm_jax.reports.figures import (
    AS_TEXT,
    COLOURS,
    Destination,
    cell_edges,
    chosen_numbers,
    finished,
    legend_beside,
    names_in,
    new_figure,
    stacked_panels,
    state_labels,
    time_axis,
)
from mrhmm_jax.validation import check_data

_SCORES = {
    "held_out": "held-out log-likelihood",
    "log_likelihood": "training log-likelihood",
    "bic": "BIC (lower is better)",
    "aic": "AIC (lower is better)",
    "metric": "metric",
}


def plot_learning(results: Any, path: Destination = None) -> Figure:
    """Plot the learning curve: the log-likelihood at each iteration.

    Args:
        results: A `Fit`, or a list or dict of them for a line each.
        path: A file to write, in the format that its suffix names. Without one, the figure stays
            open in pyplot.

    Returns:
        The matplotlib figure.
    """
    if not isinstance(results, Mapping):
        results = dict(enumerate(results if isinstance(results, list | tuple) else [results]))
    if not results or not all(hasattr(each, "log_likelihoods") for each in results.values()):
        raise InputError("plot_learning needs the result of `fit`, or a list or dict of them")
    figure, (axes,) = stacked_panels([3.6], 6.4, path)
    lines = [axes.plot(each.log_likelihoods, marker=".")[0] for each in results.values()]
    axes.set(xlabel="iteration", ylabel="log-likelihood")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if list(results) != [0]:
        legend_beside(axes, lines, list(results))
    return finished(figure, path)


def plot_states(
    model: HMM,
    data: Sequences,
    path: Destination = None,
    *,
    sequence: int = 0,
    outputs: Sequence[int] | None = None,
    aux: Sequence[int] | None = None,
) -> Figure:
    """Plot one sequence: its outputs with the likeliest state's mean, its aux, and its posteriors.

    Args:
        model: The model.
        data: The sequences.
        path: A file to write, in the format that its suffix names. Without one, the figure stays
            open in pyplot.
        sequence: The number of the sequence to draw.
        outputs: The numbers of the output columns to draw; by default, the first three.
        aux: The same for the aux columns.

    Returns:
        The matplotlib figure.
    """
    data = check_data(model, data)
    data = data[chosen_numbers("sequence", [sequence], len(data))]
    outputs = chosen_numbers("output", outputs, data.all_outputs.shape[1])
    aux = chosen_numbers("aux column", aux, data.all_aux.shape[1])
    (chances,) = posteriors(model, data)
    if not chances.any():
        raise InputError(f"sequence {data.names[0]} is impossible under this model")
    likeliest, values = chances.argmax(1), user_values(data.all_outputs, data.output_headings)
    means = _state_means(model, data, chances)
    figure, panels = stacked_panels([1.7] * len(outputs) + [1.0] * len(aux) + [1.4], 9, path)
    edges = cell_edges(time := time_axis(panels[-1], data.times, len(chances)))
    for axes, column in zip(panels, outputs, strict=False):
        axes.plot(time, values[:, column], color="0.65", linewidth=0.8)
        for state in np.unique(likeliest):
            held = np.where(likeliest == state, means[:, column], np.nan)
            axes.plot(edges, held.repeat(2), color=f"C{state % COLOURS}", linewidth=1.6)
        axes.set_ylabel(names_in(data, "output")[column], **AS_TEXT)
    for axes, column in zip(panels[len(outputs) :], aux, strict=False):
        axes.plot(time, data.all_aux[:, column], color="0.2", linewidth=0.9)
        axes.set_ylabel(names_in(data, "aux")[column], **AS_TEXT)
    _draw_posteriors(panels[-1], edges, chances, state_labels(model))
    title = f"sequence {data.names[0]}, with the mean of the likeliest state in colour"
    panels[0].set_title(title, loc="left", fontsize="medium", **AS_TEXT)
    figure.align_ylabels()
    return finished(figure, path)


def plot_residuals(
    model: HMM, data: Sequences, path: Destination = None, *, outputs: Sequence[int] | None = None
) -> Figure:
    """Plot the `pseudo_residuals` in time, against normal quantiles, and their autocorrelation.

    If the model fits, the points follow the line, and few bars leave the band. A discrete value is
    put at a random point of its range.

    Args:
        model: A model whose emission has a distribution function.
        data: The sequences.
        path: A file to write, in the format that its suffix names. Without one, the figure stays
            open in pyplot.
        outputs: The numbers of the output columns to draw; by default, the first three.

    Returns:
        The matplotlib figure.
    """
    from scipy.special import ndtri

    data = check_data(model, data)
    residuals = np.concatenate(pseudo_residuals(model, data, key=jax.random.key(0)))
    outputs = chosen_numbers("output", outputs, residuals.shape[1])
    figure = new_figure(10, 2.6 * len(outputs), path)
    for column, (series, quantiles, lagged) in zip(
        outputs, figure.subplots(len(outputs), 3, squeeze=False), strict=True
    ):
        own = residuals[:, column]
        series.plot(time_axis(series, data.times, len(own)), own, ".", markersize=3, color="0.3")
        series.set_ylabel(f"{names_in(data, 'output')[column]}, pseudo-residual", **AS_TEXT)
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
    return finished(figure, path)


def plot_sweep(result: Any, path: Destination = None, *, score: str | None = None) -> Figure:
    """Plot a sweep's score against the first setting that varies, with lines for the others.

    Args:
        result: What `sweep` returned.
        path: A file to write, in the format that its suffix names. Without one, the figure stays
            open in pyplot.
        score: "held_out", "log_likelihood", "bic", "aic" or "metric"; by default, what ranked it.

    Returns:
        The matplotlib figure.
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
    figure, (axes,) = stacked_panels([3.8], 7, path)
    style = "o-" if all(_is_number(row.get(across)) for row in result.rows) else "o:"
    lines = [axes.plot(curves[which], style)[0] for which in sorted(curves)]
    axes.set_xticks(range(len(ticks)), ticks, **AS_TEXT)
    axes.set_xlabel(across, **AS_TEXT)
    axes.set_ylabel(_SCORES[score])
    if others:
        names = [
            ", ".join(
                f"{name} = {levels[name][at]}" for name, at in zip(others, which, strict=True)
            )
            for which in sorted(curves)
        ]
        legend_beside(axes, lines, names)
    return finished(figure, path)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _state_means(model: HMM, data: Sequences, chances: np.ndarray) -> Float[np.ndarray, "time dim"]:
    """The likeliest state's mean; where no formula gives it, the average of that state's frames."""
    likeliest = np.eye(model.states)[chances.argmax(1)]
    frames = host_frames(model, data, initial_carry(model, data))[0]
    if has_moments(model, frames) and not model.needs().earlier_states:
        modes = np.ones((1, 1)) if model.modes is None else mode_posteriors(model, data)[0]
        return expected_outputs(model, frames, likeliest[..., None] * modes[:, None])[0]
    counts = np.maximum(chances.T @ ~np.isnan(data.all_outputs), np.finfo(np.float32).tiny)
    return likeliest @ (
        chances.T @ np.nan_to_num(user_values(data.all_outputs, data.output_headings)) / counts
    )


def _draw_posteriors(
    axes: Axes, edges: np.ndarray, chances: Float[np.ndarray, "time states"], names: list[str]
) -> None:
    states = len(names)
    if states <= COLOURS:
        colours = [f"C{state}" for state in range(states)]
        bands = axes.stackplot(edges, chances.repeat(2, 0).T, colors=colours, linewidth=0)
        axes.set(ylabel="posterior", ylim=(0, 1))
        legend_beside(axes, bands, names, rows=5)
    else:
        axes.pcolorfast(
            np.r_[edges[::2], edges[-1]],
            np.arange(states + 1) - 0.5,
            chances.T,
            cmap="Greys",
            vmin=0,
            vmax=1,
        )
        axes.set_ylabel("state")
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set_xlim(edges[0], edges[-1])
