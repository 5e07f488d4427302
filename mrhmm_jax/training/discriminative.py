"""Maximum mutual information: raise the right paths against their competitors.

The objective is log p(right paths) - (1 - smoothing) log p(competing paths), with every score and
arc raised to the power `acoustic_scale`. It is divided by that scale, and the log prior is added.
At a smoothing and a scale of one, it is the objective of EM.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.layouts import Totals
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.model.checks import check_data
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.parts import as_float
from mrhmm_jax.training.ascent import begin, log_prior, take_step
from mrhmm_jax.training.em import Fit
from mrhmm_jax.training.freezing import free_leaves, frozen_leaves
from mrhmm_jax.training.passes import run_pass

DEFAULT_OPTIMISER = optax.adam(0.01, b1=0.5, b2=0.99)


@compiled
def _scaled_gradients(
    model: HMM, batch: Batch, free: HMM, scale: Float[Array, ""]
) -> tuple[Totals, Totals, HMM]:
    moving, fixed = eqx.partition(model, free)

    def totals_of(moving: HMM) -> Totals:
        whole = eqx.combine(moving, fixed)
        weights = whole.weights(batch, whole.frames(batch))
        return whole.totals(batch, jax.tree.map(lambda part: scale * part, weights), Sum())

    totals, pull_back = jax.vjp(totals_of, moving)
    return totals, model.log_jacobians(batch), pull_back(batch.importance)[0]


def mutual_information(
    model: HMM, data: Sequences, competitors: Sequences, free: HMM, scale: float, smoothing: float
) -> tuple[Float[np.ndarray, " sequences"], HMM]:
    """Each sequence's objective, and the gradient of their sum in the `free` leaves."""
    right, rivals = (
        run_pass(_scaled_gradients, model, part, free, as_float(scale))
        for part in (data, competitors)
    )
    for member in np.flatnonzero(~np.isfinite(right.totals + rivals.totals)):
        raise InputError(f"sequence {data.names[member]} has no path, so it cannot be trained on")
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
    progress: Callable[[int, float], None] | None = None,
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
    check_count("iterations", iterations)
    check_number("acoustic_scale", acoustic_scale, above=0)
    check_number("smoothing", smoothing, most=1)
    optimiser = optimiser or DEFAULT_OPTIMISER
    free = free_leaves(model, frozen_leaves(model, frozen), "closed form", "gradient")

    def measured(model: HMM) -> tuple[float, HMM]:
        terms, gradient = mutual_information(
            model, data, competitors, free, acoustic_scale, smoothing
        )
        return float(terms.sum()) + float(log_prior(model)), gradient

    (state, size), frames = begin(model, free, optimiser), as_float(data.lengths.sum())
    (objective, gradient), history = measured(model), []
    for iteration in range(iterations):
        history.append(objective)
        if progress is not None:
            progress(iteration, objective)
        trial, stepped = take_step(model, free, gradient, optimiser, state, frames, as_float(size))
        reached, slope = measured(trial)
        if reached >= objective:
            model, state, objective, gradient = trial, stepped, reached, slope
        else:
            size /= 2
    return Fit(model, np.array(history), np.array(history), converged=False)
