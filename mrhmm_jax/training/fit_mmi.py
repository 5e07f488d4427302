"""Maximum mutual information: raise the right paths against their competitors.

The objective is log p(right paths) - (1 - smoothing) log p(competing paths), with every score and
arc raised to the power `acoustic_scale`. It is divided by that scale, and the log prior is added.
At a smoothing and a scale of one, it is the objective of EM.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Float

from mrhmm_jax.core.freezing import free_leaves, frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import ALL_IMPOSSIBLE, InputError, check_number, listed
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.queries.scoring import log_likelihood
from mrhmm_jax.training.ascent import begin, checked_optimiser, log_prior, take_step
from mrhmm_jax.training.history import Fit, announced
from mrhmm_jax.training.loop import Display, Progress, Schedule
from mrhmm_jax.training.passes import gradients, run_pass
from mrhmm_jax.validation import check_data

DEFAULT_OPTIMISER = optax.adam(0.01, b1=0.5, b2=0.99)


def mutual_information(
    model: HMM, data: Sequences, competitors: Sequences, free: HMM, scale: float, smoothing: float
) -> tuple[Float[np.ndarray, " sequences"], HMM]:
    """Each sequence's objective, and the gradient of their sum in the `free` leaves."""
    right, rivals = (
        run_pass(gradients, model, part, Sum(), free, as_float(scale))
        for part in (data, competitors)
    )
    gradient = jax.tree.map(
        lambda up, down: as_float((np.asarray(up) - (1 - smoothing) * np.asarray(down)) / scale),
        right.summed,
        rivals.summed,
    )
    return (right.totals - (1 - smoothing) * rivals.totals) / scale, gradient


def fit_mmi(
    model: HMM,
    data: Sequences,
    competitors: Sequences | None = None,
    *,
    iterations: int = 10,
    acoustic_scale: float = 0.1,
    smoothing: float = 0.02,
    optimiser: optax.GradientTransformation | None = None,
    frozen: Any = None,
    progress: Progress = None,
) -> Fit:
    """Train any family discriminatively. A step that lowers the objective is undone and halved.

    Args:
        data: Sequences whose known or allowed `states` say which paths are right.
        competitors: The same frames with all the paths that compete, the right ones included.
            By default, the data without their restrictions.

    Both histories of the result hold the objective before each step, in standard units.
    """
    check_data(model, data)
    if competitors is None:
        if data.known is None and data.allowed is None:
            raise InputError("say which paths are right: give `sequences(..., states=...)`")
        competitors = dataclasses.replace(data, known=None, allowed=None)
    check_data(model, competitors)
    if not np.array_equal(data.all_outputs, competitors.all_outputs, equal_nan=True):
        raise InputError("the competitors must have the same frames as the data")
    check_number("acoustic_scale", acoustic_scale, above=0)
    check_number("smoothing", smoothing, most=1)
    optimiser = DEFAULT_OPTIMISER if optimiser is None else checked_optimiser(optimiser)
    Schedule(iterations, progress, None)
    free = free_leaves(model, frozen_leaves(model, frozen), "closed form", "gradient")
    data, competitors, skipped = _possible(model, data, competitors)

    def measured(model: HMM) -> tuple[float, HMM]:
        terms, gradient = mutual_information(
            model, data, competitors, free, acoustic_scale, smoothing
        )
        return float(terms.sum()) + float(log_prior(model)), gradient

    (state, size), frames = begin(model, free, optimiser), as_float(data.lengths.sum())
    (objective, gradient), history, display = measured(model), [], Display()
    if not np.isfinite(objective):
        raise InputError("the competitors must include the right paths, with finite scores")
    for iteration in range(iterations):
        history.append(objective)
        if callable(progress):
            progress(iteration, objective)
        elif progress:
            display.show(f"iteration {iteration + 1}/{iterations}: objective {objective:.8g}")
        trial, state = take_step(model, free, gradient, optimiser, state, frames, as_float(size))
        reached, slope = measured(trial)
        if reached >= objective:
            model, objective, gradient = trial, reached, slope
        else:
            size /= 2
    display.close()
    notes = (f"left out {listed('sequence', skipped)}: no path is possible",) * bool(skipped)
    return announced(Fit(model, np.array(history), np.array(history), False, skipped, notes=notes))


def _possible(
    model: HMM, data: Sequences, competitors: Sequences
) -> tuple[Sequences, Sequences, tuple[str, ...]]:
    possible = np.asarray(log_likelihood(model, data)) > -np.inf
    if possible.all():
        return data, competitors, ()
    if not possible.any():
        raise InputError(ALL_IMPOSSIBLE)
    skipped = tuple(data.names[member] for member in np.flatnonzero(~possible))
    return data[possible], competitors[possible], skipped
