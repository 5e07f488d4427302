"""Train every parameter of any model by gradient, with any optax optimiser."""

from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.freezing import free_leaves, frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.numerics import finite_or_zero
from mrhmm_jax.training.ascent import (
    begin,
    checked_optimiser,
    loss_gradient,
    moved,
    searches_lines,
    visible,
)
from mrhmm_jax.training.history import Fit, Run, announced
from mrhmm_jax.training.loop import PathLike, Progress, Schedule, train_alone
from mrhmm_jax.training.minibatches import Minibatches
from mrhmm_jax.training.passes import Pass, gradients, run_pass
from mrhmm_jax.training.requests import Work, call
from mrhmm_jax.training.stacking import form_of
from mrhmm_jax.training.streams import Data, Parts, nonempty
from mrhmm_jax.validation import check_key

_ADAM = optax.adam(0.05)

# An optimiser with momentum pauses at every turn, so one small change is not convergence.
_STEADY_EPOCHS = 5


@compiled
def descend(
    model: HMM,
    free: HMM,
    optimiser: optax.GradientTransformation,
    state: Any,
    total: Float[ArrayLike, ""],
    gradient: HMM,
    scales: Float[ArrayLike, " 2"],
    stacks: list[Batch],
) -> tuple[HMM, Any, Float[Array, ""]]:
    """One step, given a minibatch's log-likelihood and its gradient. Also the old log prior.

    `scales` holds the number of minibatches and of frames in the data. `stacks` holds the
    minibatch itself, for an optimiser that searches along a line.
    """
    minibatches, frames = jnp.asarray(scales)
    position = visible(model, free)

    def loss(trial: HMM, total: Any) -> Array:
        return -(minibatches * total + trial.log_prior()) / frames

    def loss_at(values: HMM) -> Array:
        trial = moved(model, free, jax.tree.map(jnp.subtract, values, position))

        def of_batch(batch: Batch) -> Array:
            totals = trial.totals(batch, trial.weights(batch, trial.frames(batch)), Sum())
            return (finite_or_zero(totals) * batch.importance).sum()

        return loss(trial, sum(jax.lax.map(of_batch, batches).sum() for batches in stacks))

    slope = loss_gradient(model, free, jax.tree.map(lambda g: minibatches * g, gradient), frames)
    extras = {"value": loss(model, total), "grad": slope, "value_fn": loss_at}
    updates, state = optax.with_extra_args_support(optimiser).update(
        slope, state, position, **extras
    )
    return moved(model, free, updates), state, model.log_prior()


def _stacks(data: Sequences) -> list[Batch]:
    by_form = defaultdict(list)
    for packed in data.packed():
        by_form[form_of(packed.batch)].append(packed.batch)
    return [jax.tree.map(lambda *leaves: np.stack(leaves), *alike) for alike in by_form.values()]


class GradientRun(Run):
    def __init__(
        self,
        model: HMM,
        parts: Parts,
        minibatches: Minibatches,
        free: HMM,
        optimiser: optax.GradientTransformation,
        tolerance: float | None,
    ) -> None:
        super().__init__(model, parts.scope)
        self._minibatches, self._free = minibatches, free
        self._optimiser, self._tolerance = optimiser, tolerance
        self.optimiser_state = begin(model, free, optimiser).optimiser_state
        self._searches = searches_lines(self.optimiser_state)

    def iterate(self) -> Work[None]:
        lengths, dtype = self.scope.lengths, self.model.log_initial.dtype
        scales = np.array([len(self._minibatches), lengths.sum()], dtype)
        totals, log_jacobians = np.zeros((2, len(lengths)))
        priors = []
        for places, data in self._minibatches.of_epoch(len(self.history.objectives)):
            found = run_pass(gradients, self.model, data, Sum(), self._free)
            totals[places], log_jacobians[places] = found.totals, found.log_jacobians
            if not (found.totals < np.inf).all():
                self.possible(totals)
            self.model, self.optimiser_state, prior = yield call(
                descend,
                *(self.model, self._free, self._optimiser, self.optimiser_state),
                dtype.type(found.totals[found.totals > -np.inf].sum()),
                *(found.summed, scales, _stacks(data) if self._searches else []),
            )
            priors.append(float(prior))
        size = self.record(Pass(totals, log_jacobians, None), float(np.mean(priors)))
        history = self.history
        if self._tolerance is not None and len(history.objectives) >= _STEADY_EPOCHS:
            shortfall = max(history.objectives) - min(history.objectives[-_STEADY_EPOCHS:])
            history.settled = bool(shortfall < self._tolerance * size)

    @property
    def converged(self) -> bool:
        """Gradient steps may fall on the way, but settle only at the best objective yet seen."""
        return self.history.settled

    def review(self) -> None:
        history = self.history
        worse = bool(history.falls) and history.objectives[-1] < history.objectives[0]
        note = "the objective ended lower than it began; try a smaller learning rate"
        history.findings = [note] * worse
        if reason := self.model.needs().not_a_density:
            history.findings.append(
                f"the model is not a density ({reason}), so gradient steps may raise its score "
                "without improving it; judge it by a metric"
            )


def fit_gradient(
    model: HMM,
    data: Data,
    optimiser: optax.GradientTransformation | None = None,
    epochs: int = 100,
    tolerance: float | None = None,
    *,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    frozen: Any = None,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Minimise the negative log-likelihood and log prior per frame, over all the parameters.

    `log_likelihoods[k]` adds each sequence's value as it was met in epoch k. The other arguments
    are as for `fit`.

    Args:
        optimiser: `optax.adam(0.05)` by default. Parameters are in standard units.
        tolerance: Stop once five epochs in a row are this close, relatively, to the best.
        batch_size: The most sequences in a step. By default all of the data, or of each part.
        key: Deals the minibatches and orders them; `jax.random.key(0)` by default.
    """
    check_count("epochs", epochs)
    check_count("batch_size", 1 if batch_size is None else batch_size)
    check_number("tolerance", tolerance or 0)
    schedule = Schedule(epochs, progress, checkpoint)
    optimiser = _ADAM if optimiser is None else checked_optimiser(optimiser)
    seed = [0, 0]
    if key is not None:
        check_key(key)
        seed = np.asarray(jax.random.key_data(key)).tolist()
    free = free_leaves(model, frozen_leaves(model, frozen), "gradient", "closed form")
    if not any(jax.tree.leaves(free)):
        raise InputError("every parameter is frozen, so there is nothing to train")
    nonempty(parts := Parts(model, data))
    minibatches = Minibatches(parts, batch_size, seed)
    run = GradientRun(model, parts, minibatches, free, optimiser, tolerance)
    settings = "gradient", optimiser, tolerance, batch_size, seed, free
    return announced(train_alone(run, parts, schedule, settings))
