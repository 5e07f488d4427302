"""Maximum mutual information: raise the right paths against their competitors.

The objective is log p(right paths) - (1 - smoothing) log p(competing paths), with every score and
arc raised to the power `acoustic_scale`. It is divided by that scale, and the log prior is added.
At a smoothing and a scale of one, it is the objective of EM.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.freezing import free_leaves, frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.optimisers import checked_optimiser, moved, visible, with_prior
from mrhmm_jax.data.chunk import Source
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import ALL_IMPOSSIBLE, InputError, check_number, listed
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.queries.cores import OnCores
from mrhmm_jax.queries.scoring import log_likelihood
from mrhmm_jax.training.gradients import Gradients, optimiser_state
from mrhmm_jax.training.history import Fit, History, emit_warnings
from mrhmm_jax.training.loop import Schedule, Trainer, train
from mrhmm_jax.training.progress import Progress
from mrhmm_jax.validation import check_data

DEFAULT_OPTIMISER = optax.adam(0.01, b1=0.5, b2=0.99)


def mutual_information(
    model: HMM, right: Source, rivals: Source, gradients: Gradients, scale: float, smoothing: float
) -> tuple[Float[np.ndarray, " sequences"], HMM]:
    """Each sequence's objective, and the gradient of their sum."""
    found = (gradients(model, part, as_float(scale))[::2] for part in (right, rivals))
    terms, gradient = jax.tree.map(lambda up, down: (up - (1 - smoothing) * down) / scale, *found)
    return terms, jax.tree.map(as_float, gradient)


_with_prior = compiled(with_prior)


@compiled
def _stepped(
    model: HMM, free: HMM, gradient: HMM, optimiser: Any, state: Any, frames: Array, size: Array
) -> tuple[HMM, Any]:
    loss = jax.tree.map(lambda slope: -slope / frames, gradient)
    updates, state = optimiser.update(loss, state, visible(model, free))
    return moved(model, free, jax.tree.map(lambda update: size * update, updates)), state


class _MMITrainer(Trainer):
    shown = "objective"

    def __init__(
        self,
        model: HMM,
        free: HMM,
        optimiser: Any,
        measured: Callable[[HMM], tuple[float, HMM]],
        frames: int,
    ) -> None:
        self._model, self._free, self._optimiser, self._measured = model, free, optimiser, measured
        self._state, self._size, self._frames = (
            optimiser_state(model, free, optimiser),
            1.0,
            as_float(frames),
        )
        (self._objective, self._gradient), self.histories = measured(model), [History()]
        if not np.isfinite(self._objective):
            raise InputError("the competitors must include the right paths, with finite scores")

    def advance(self, budget: int) -> int:
        self.histories[0].likelihoods.append(self._objective)
        given = self._free, self._gradient, self._optimiser, self._state, self._frames
        trial, self._state = _stepped(self._model, *given, as_float(self._size))
        reached, slope = self._measured(trial)
        if reached >= self._objective:
            self._model, self._objective, self._gradient = trial, reached, slope
        else:
            self._size /= 2
        return 1

    def results(self) -> list[Fit]:
        objectives = np.array(self.histories[0].likelihoods)
        return [Fit(self._model, objectives, objectives, converged=False)]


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
    r"""Train a model discriminatively, by maximum mutual information (MMI).

    $$
    \frac{1}{\kappa} (\log p_\kappa(\text{right}) - (1 - h) \log p_\kappa(\text{competing}))
    $$

    The objective is this plus the log prior, where $p_\kappa$ sums over paths with every score and
    arc raised to the power $\kappa$. A step that lowers it is undone, and later steps are halved.

    Args:
        model: The starting model, usually trained by `fit`.
        data: Sequences whose known or allowed `states` say which paths are right.
        competitors: The same frames with all the paths that compete, the right ones included. By
            default, the data without their restrictions.
        iterations: The number of steps, all of which are tried.
        acoustic_scale: $\kappa$.
        smoothing: $h$, from 0 to 1. With this and the scale at 1, the objective is that of EM.
        optimiser: An optax optimiser; by default Adam with a learning rate of 0.01.
        frozen: Parameters to leave as they are, as for `fit`.
        progress: As for `fit`, but with the objective.

    Returns:
        A `Fit`, both of whose histories hold the objective before each step, in standard units. Its
            `converged` is always false.
    """
    data = check_data(model, data)
    if competitors is None:
        if data.known is None and data.allowed is None:
            raise InputError("say which paths are right: give `sequences(..., states=...)`")
        competitors = dataclasses.replace(data, known=None, allowed=None)
    competitors = check_data(model, competitors)
    if not np.array_equal(data.all_outputs, competitors.all_outputs, equal_nan=True):
        raise InputError("the competitors must have the same frames as the data")
    check_number("acoustic_scale", acoustic_scale, above=0)
    check_number("smoothing", smoothing, most=1)
    optimiser = DEFAULT_OPTIMISER if optimiser is None else checked_optimiser(optimiser)
    schedule = Schedule(iterations, progress, None)
    free = free_leaves(model, frozen_leaves(model, frozen), "closed form", "gradient")
    data, competitors, skipped = _possible(model, data, competitors)
    sources, gradients = (OnCores.of(model, data), OnCores.of(model, competitors)), Gradients(free)

    def measured(model: HMM) -> tuple[float, HMM]:
        terms, gradient = mutual_information(model, *sources, gradients, acoustic_scale, smoothing)
        prior, gradient = _with_prior(model, free, as_float(0.0), gradient)
        return float(terms.sum()) + float(prior), gradient

    trainer = _MMITrainer(model, free, optimiser, measured, int(data.lengths.sum()))
    (result,) = train(trainer, schedule)
    notes = (f"left out {listed('sequence', skipped)}: no path is possible",) * bool(skipped)
    return emit_warnings(dataclasses.replace(result, skipped=skipped, notes=notes))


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
