"""Plots for a paper: a covariate's effect, the fitted densities, and a forecast.

Each returns a matplotlib figure, as those of `plots` do.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.categories import level_values, user_values
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_choice, check_count
from mrhmm_jax.families.aux_columns import chosen_columns
from mrhmm_jax.pytrees import replace
from mrhmm_jax.queries.filtering import host_frames, initial_carry
from mrhmm_jax.queries.forecasting import cdf_bounds, forecast
from mrhmm_jax.queries.scoring import mode_posteriors, posteriors
from mrhmm_jax.reports.arcs import state_means, stationary_probabilities, transition_matrix
from mrhmm_jax.reports.figures import (
    AS_TEXT,
    COLOURS,
    Destination,
    chosen_numbers,
    finished,
    legend_beside,
    names_in,
    new_figure,
    stacked_panels,
    state_labels,
    time_axis,
)
from mrhmm_jax.reports.fitted import Fitted
from mrhmm_jax.reports.intervals import Interval, interval
from mrhmm_jax.validation import check_data

_POINTS, _BARS, _FINE = 41, 30, 6
_MOST_FRAMES = 1000  # Over which a density that depends on covariates is averaged.
_EFFECTS: dict[str, Any] = {
    "transitions": transition_matrix,
    "stationary": stationary_probabilities,
    "means": state_means,
}


def plot_effect(
    model: Any,
    data: Sequences,
    covariate: str | int,
    path: Destination = None,
    *,
    of: Literal["transitions", "stationary", "means"] = "transitions",
    at: dict[str, Any] | None = None,
    level: float = 0.95,
) -> Figure:
    """Plot the transition probabilities, stationary probabilities or means against one covariate.

    Args:
        model: A fitted model, or its `Fit`, which knows what was held fixed.
        data: The sequences that it was fitted to.
        covariate: The aux column, by name or number.
        path: A file to write, in the format that its suffix names. Without one, the figure stays
            open in pyplot.
        of: What to draw: "transitions", "stationary" or "means".
        at: Values for other covariates, by name. The rest are at their means.
        level: The confidence level of the bands, which are those of `interval` at each point.

    Returns:
        The matplotlib figure.
    """
    check_choice("of", of, _EFFECTS)
    fitted = Fitted.of(model).model
    data, part = check_data(fitted, data), fitted.emission if of == "means" else fitted.transitions
    if not part.needs().columns & set(columns := chosen_columns(data, [covariate])):
        raise InputError(f"the {of} of this model do not depend on {covariate!r}")
    if fitted.modes is not None:
        raise InputError("a model with hidden modes has arcs for each; draw `interval` of those")
    name, levels = names_in(data, "aux")[columns[0]], tuple[str, ...]()
    for heading in fitted.aux_units.headings:
        name, levels = (
            heading if heading[1] and name.startswith(f"{heading[0]}=") else (name, levels)
        )
    values = data.all_aux[:, columns[0]]
    grid = (
        np.arange(len(levels))
        if levels
        else np.linspace(np.nanmin(values), np.nanmax(values), _POINTS)
    )
    given = {**(at or {}), name: list(levels) or grid}
    found = interval(partial(_EFFECTS[of], aux=given), model, data, level=level)
    states, labels = state_labels(fitted), _panel_labels(fitted, of)
    figure = new_figure(1.2 + 3.4 * min(len(labels), 3), 3.1 * -(-len(labels) // 3), path)
    for number, label in enumerate(labels):
        axes = figure.add_subplot(-(-len(labels) // 3), min(len(labels), 3), number + 1)
        place = {
            "transitions": np.s_[:, number],
            "stationary": np.s_[:],
            "means": np.s_[..., number],
        }[of]
        own = Interval(*(table[place] for table in found[:4]))
        shown = [n for n in range(fitted.states) if of != "transitions" or n != number]
        lines = [_draw_band(axes, grid, own, n, bool(levels)) for n in shown]
        if levels:
            axes.set_xticks(grid, levels, **AS_TEXT)
        else:
            axes.plot(
                values[:2000],
                np.zeros(len(values[:2000])),
                "|",
                color="0.4",
                alpha=0.4,
                transform=axes.get_xaxis_transform(),
            )
        axes.set_xlabel(name, **AS_TEXT)
        axes.set_ylabel(label, **AS_TEXT)
        if of != "means":
            axes.set_ylim(0, 1)
        axes.spines[["top", "right"]].set_visible(False)
        legend_beside(
            axes, lines, ["to " * (of == "transitions") + states[n] for n in shown], above=True
        )
    return finished(figure, path)


def _panel_labels(model: HMM, of: str) -> list[str]:
    if of == "transitions":
        return [f"probability, from {state}" for state in state_labels(model)]
    units = model.output_units
    outputs = [f"mean of {own}" for own in column_names(units.headings, "output", len(units))]
    return outputs if of == "means" else ["stationary probability"]


def _draw_band(axes: Axes, grid: np.ndarray, found: Interval, state: int, is_category: bool) -> Any:
    (middle, _, low, high), colour = (own[:, state] for own in found[:4]), f"C{state % COLOURS}"
    if is_category:
        places = grid + 0.08 * (state - (found.estimate.shape[1] - 1) / 2)
        axes.vlines(places, low, high, color=colour)
        axes.set_xlim(-0.5, len(grid) - 0.5)
        return axes.plot(places, middle, "o", color=colour)[0]
    axes.fill_between(grid, low, high, color=colour, alpha=0.2, linewidth=0)
    return axes.plot(grid, middle, color=colour)[0]


def plot_densities(
    model: Any, data: Sequences, path: Destination = None, *, outputs: Sequence[int] | None = None
) -> Figure:
    """Plot a histogram of each output, with each state's fitted density and their sum.

    A state's density is weighted by its posteriors, and averaged over the covariates of the data.

    Args:
        model: A model whose emission has a distribution function, or its `Fit`.
        data: The sequences.
        path: A file to write, in the format that its suffix names. Without one, the figure stays
            open in pyplot.
        outputs: The numbers of the output columns to draw; by default, the first three.

    Returns:
        The matplotlib figure.
    """
    model = Fitted.of(model).model
    data = check_data(model, data)
    outputs = chosen_numbers("output", outputs, data.all_outputs.shape[1])
    if model.needs().earlier_states:
        raise InputError(
            "a density in Hamilton's form depends on earlier states; see `plot_residuals`"
        )
    rows = np.linspace(
        0, len(data.all_outputs) - 1, min(len(data.all_outputs), _MOST_FRAMES)
    ).astype(int)
    frames = jax.tree.map(
        lambda leaf: leaf[rows], host_frames(model, data, initial_carry(model, data))[0]
    )
    if cdf_bounds(model, frames) is None:
        raise InputError(
            f"{model.emission} has no distribution function: give `from_density` a `cdf`"
        )
    chances = np.concatenate(posteriors(model, data))
    modes = (
        np.ones((1, 1))
        if model.modes is None
        else np.concatenate(mode_posteriors(model, data))[rows]
    )
    figure = new_figure(0.6 + 3.8 * len(outputs), 3.3, path)
    for column, axes in zip(
        outputs, figure.subplots(1, len(outputs), squeeze=False)[0], strict=True
    ):
        is_seen = ~np.isnan(values := data.all_outputs[:, column])
        weights = (chances[rows] * is_seen[rows, None])[..., None] * modes[:, None]

        def below(edge: float, column: int = column, weights: np.ndarray = weights) -> np.ndarray:
            """In each state."""
            at = model.output_units.to_standard(np.full(frames.outputs.shape, edge))
            mass = np.asarray(cdf_bounds(model, replace(frames, outputs=at))[1])[..., column]
            counted = weights * ~np.isnan(mass)
            return np.asarray(
                np.nansum(counted * mass, (0, 2)) / np.maximum(counted.sum((0, 2)), 1e-30)
            )

        is_angle, shares = column in model.needs().angles, chances[is_seen].mean(0)
        lines = _draw_densities(
            axes,
            values[is_seen],
            lambda edge, below=below, shares=shares: shares * below(edge),
            is_angle,
        )
        if levels := model.output_units.headings and model.output_units.headings[column][1]:
            axes.set_xticks(range(len(levels)), levels, **AS_TEXT)
        axes.set_xlabel(names_in(data, "output")[column], **AS_TEXT)
        axes.spines[["top", "right"]].set_visible(False)
    legend_beside(axes, lines, [*state_labels(model), "all"])
    return finished(figure, path)


def _draw_densities(axes: Axes, values: np.ndarray, below: Any, is_angle: bool) -> list[Any]:
    values = (values + np.pi) % (2 * np.pi) - np.pi if is_angle else values
    low, high = (
        (-np.pi + 1e-5, np.pi - 1e-5)
        if is_angle
        else np.quantile(values, [0.002, 0.995], method="nearest")
    )
    if is_counted := not (values % 1).any():
        width = 1 + (high - low) // (2 * _BARS)
        bars = edges = np.arange(low, high + width + 1, width) - 0.5
        masses = np.diff([below(edge - 0.5) for edge in edges], axis=0)
    else:
        bars, edges = (np.linspace(low, high, count + 1) for count in (_BARS, _BARS * _FINE))
        masses = np.diff([below(edge) for edge in edges], axis=0)
    heights = np.histogram(values, bars)[0] / (len(values) * np.diff(bars))
    axes.bar(bars[:-1], heights, np.diff(bars), align="edge", color="0.85", edgecolor="white")
    middles, densities = edges[:-1] + np.diff(edges) / 2, masses / np.diff(edges)[:, None]
    style: Any = {"marker": "o", "markersize": 4, "linewidth": 0.8} if is_counted else {}
    lines = [
        axes.plot(middles, own, color=f"C{n % COLOURS}", **style)[0]
        for n, own in enumerate(densities.T)
    ]
    lines += axes.plot(middles, densities.sum(1), "k--", **style)
    axes.set(
        ylabel="probability" if is_counted else "density",
        ylim=(0, min(axes.get_ylim()[1], 2 * heights.max())),
    )
    return lines


def plot_forecast(
    model: Any,
    data: Sequences,
    steps: int,
    path: Destination = None,
    *,
    aux: Any = None,
    sequence: int = 0,
    outputs: Sequence[int] | None = None,
    key: PRNGKeyArray | None = None,
) -> Figure:
    """Plot the end of one sequence and its forecast: the mean, and bands of 50, 80 and 95%.

    The bands come from 2,000 simulated futures, and leave out the uncertainty of the parameters.
    Dates go on at the data's usual spacing.

    Args:
        model: A model, or its `Fit`.
        data: The sequences so far.
        steps: How many frames ahead.
        path: A file to write, in the format that its suffix names. Without one, the figure stays
            open in pyplot.
        aux: This sequence's future covariates, `[steps, aux]`, if the model conditions on any.
        sequence: The number of the sequence to draw.
        outputs: The numbers of the output columns to draw; by default, the first three.
        key: A JAX random key for the futures; `jax.random.key(0)` by default.

    Returns:
        The matplotlib figure.
    """
    model = Fitted.of(model).model
    data = check_data(model, data)
    check_count("steps", steps)
    data = data[chosen_numbers("sequence", [sequence], len(data))]
    outputs = chosen_numbers("output", outputs, data.all_outputs.shape[1])
    ahead = forecast(
        model, data, steps, aux, key=jax.random.key(0) if key is None else key, draws=2000
    )
    assert ahead.draws is not None
    shown, times = min(data.lengths[0], max(4 * steps, 40)), data.times
    if times is not None and len(times) > 1:
        times = np.r_[times, times[-1] + np.median(np.diff(times)) * np.arange(1, steps + 1)]
    figure, panels = stacked_panels([2.3] * len(outputs), 8, path)
    past, future = np.split(time_axis(panels[-1], times, data.lengths[0] + steps), [-steps])
    values = user_values(data.all_outputs, data.output_headings)
    for axes, column in zip(panels, outputs, strict=True):
        mean = ahead.means[0, :, column]
        draws: Float[np.ndarray, "draws steps"] = ahead.draws[0, ..., column]
        if column in model.needs().angles:
            draws = mean + (draws - mean + np.pi) % (2 * np.pi) - np.pi
        bands = [
            axes.fill_between(
                future,
                *np.quantile(draws, [0.5 - share / 2, 0.5 + share / 2], 0),
                color=colour,
                linewidth=0,
            )
            for share, colour in ((0.95, "#dbe8f5"), (0.8, "#b3cfe9"), (0.5, "#82b0da"))
        ]
        axes.plot(past[-shown:], values[-shown:, column], color="0.25", linewidth=0.9)
        line = axes.plot(future, mean, color="#16466e")
        levels = data.output_headings[column][1] if data.output_headings else ()
        if levels and level_values(levels) is None:
            axes.set_yticks(range(len(levels)), levels, **AS_TEXT)
        axes.set_ylabel(names_in(data, "output")[column], **AS_TEXT)
    legend_beside(panels[0], line + bands[::-1], ["mean", "50%", "80%", "95%"])
    return finished(figure, path)
