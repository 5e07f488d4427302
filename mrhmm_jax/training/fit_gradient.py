"""Train every parameter of any model by gradient, with any optax optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_is_model, check_key
from mrhmm_jax.core.convergence import rounding
from mrhmm_jax.core.freezing import free_leaves, frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.optimisers import checked_optimiser, moved, searches_lines, visible, with_prior
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.files import PathLike
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.numerics import finite_or_zero
from mrhmm_jax.packing import stacked
from mrhmm_jax.platforms import chosen_platform
from mrhmm_jax.training.checkpoints import Identity, values_of, with_saved_values
from mrhmm_jax.training.devices import Devices, own_devices
from mrhmm_jax.training.gradients import Gradients, optimiser_state
from mrhmm_jax.training.history import NAN_UPDATE, Fit, History, emit_warnings, has_nan
from mrhmm_jax.training.hosts import open_stream
from mrhmm_jax.training.loop import Schedule, Trainer, train
from mrhmm_jax.training.minibatches import Minibatches
from mrhmm_jax.training.progress import Progress
from mrhmm_jax.training.streams import Parts, Stream
from mrhmm_jax.validation import check_data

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
    batch: Batch | None,
) -> tuple[HMM, Any, Float[Array, ""]]:
    """One step, given a minibatch's log-likelihood and its gradient. Also the old log prior.

    `scales` holds the number of minibatches and of frames in the data. `batch` holds the
    minibatch itself, for an optimiser that searches along a line.
    """
    minibatches, frames = jnp.asarray(scales)
    position = visible(model, free)

    def loss(trial: HMM, total: Any) -> Array:
        return -(minibatches * total + trial.log_prior()) / frames

    def loss_at(values: HMM) -> Array:
        trial = moved(model, free, jax.tree.map(jnp.subtract, values, position))
        assert batch is not None
        totals = batch.map(_totals, trial)[0][0]
        pairs = zip(totals, batch.stacks, strict=True)
        return loss(
            trial, sum((finite_or_zero(own) * chunks.importance).sum() for own, chunks in pairs)
        )

    scaled = jax.tree.map(lambda leaf: minibatches * leaf, gradient)
    slope = jax.tree.map(lambda leaf: -leaf / frames, with_prior(model, free, 0.0, scaled)[1])
    extras = {"value": loss(model, total), "grad": slope, "value_fn": loss_at}
    updates, state = optax.with_extra_args_support(optimiser).update(
        slope, state, position, **extras
    )
    return moved(model, free, updates), state, model.log_prior()


class _GradientTrainer(Trainer):
    def __init__(
        self,
        model: HMM,
        stream: Stream,
        minibatches: Minibatches,
        free: HMM,
        optimiser: optax.GradientTransformation,
        tolerance: float | None,
    ) -> None:
        self._model, self._stream, self._minibatches = model, stream, minibatches
        self._free, self._optimiser, self._tolerance = free, optimiser, tolerance
        self._state = optimiser_state(model, free, optimiser)
        self._searches, self._gradients = searches_lines(optimiser, model, free), Gradients(free)
        self.histories = [History()]

    def advance(self, budget: int) -> int:
        (history,), scope, dtype = self.histories, self._stream.scope, self._model.log_initial.dtype
        scales = np.array([len(self._minibatches), scope.lengths.sum()], dtype)
        totals, changes = np.zeros((2, len(scope.lengths)))
        priors = []
        for places, data in self._minibatches.of_epoch(len(history.objectives)):
            found, changes[places], gradient = self._gradients(self._model, self._stream.part(data))
            totals[places] = found
            if not (found < np.inf).all():
                break
            total = dtype.type(found[found > -np.inf].sum())
            batch = (
                stacked(
                    self._model,
                    [each.chunk for each in check_data(self._model, data).packed()],
                    chosen_platform(),
                )
                if self._searches
                else None
            )
            self._model, self._state, log_prior = descend(
                self._model,
                self._free,
                self._optimiser,
                self._state,
                total,
                gradient,
                scales,
                batch,
            )
            priors.append(float(log_prior))
        history.check(totals, scope)
        if history.failure:
            return 0
        possible, prior, objectives = totals > -np.inf, float(np.mean(priors)), history.objectives
        history.likelihoods.append(float((totals + changes)[possible].sum()))
        objectives.append(history.likelihoods[-1] + prior)
        frames = int(scope.lengths[possible].sum())
        size = max(abs(float(totals[possible].sum()) + prior), frames)
        if objectives[1:] and objectives[-2] - objectives[-1] > rounding(self._model, size, frames):
            history.falls.append(len(objectives) - 1)
        if self._tolerance is not None and len(objectives) >= _STEADY_EPOCHS:
            shortfall = max(objectives) - min(objectives[-_STEADY_EPOCHS:])
            history.converged = bool(shortfall < self._tolerance * size)
        return 1

    def snapshots(self) -> list[dict[str, Any]]:
        return [
            {"values": values_of((self._model, self._state)), "history": self.histories[0].stored()}
        ]

    def restore(self, snapshots: list[dict[str, Any]]) -> None:
        tree, values = (self._model, self._state), snapshots[0]["values"]
        self._model, self._state = with_saved_values(
            tree, values, len(values) < len(jax.tree.leaves(tree))
        )
        self.histories = [History.restored(snapshots[0]["history"])]

    def results(self) -> list[Fit]:
        """Gradient steps may fall on the way, but settle only at the best objective yet seen."""
        (history,) = self.histories
        if not history.failure and has_nan(self._model):
            history.failure = NAN_UPDATE
        worse = bool(history.falls) and history.objectives[-1] < history.objectives[0]
        note = "the objective ended lower than it began; try a smaller learning rate"
        history.findings = [note] * worse
        if reason := self._model.needs().not_a_density:
            history.findings.append(
                f"the model is not a density ({reason}), so gradient steps may raise its score "
                "without improving it; judge it by a metric"
            )
        frozen = tuple(not is_free for is_free in jax.tree.leaves(self._free))
        return [history.result(self._model, self._stream.scope, history.converged, frozen)]


def fit_gradient(
    model: HMM,
    data: Parts,
    optimiser: optax.GradientTransformation | None = None,
    epochs: int = 100,
    tolerance: float | None = None,
    *,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    frozen: Any = None,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    devices: Devices = None,
) -> Fit:
    """Train all of a model's parameters by gradient descent, with any optax optimiser.

    The loss is the negative log-likelihood and log prior, per frame.

    Args:
        model: The starting model.
        data: The training sequences, in any form that `fit` takes.
        optimiser: `optax.adam(0.05)` by default. Parameters are in standard units.
        epochs: The most passes over the data.
        tolerance: Stop once five epochs in a row are this close, relatively, to the best. None runs
            all the epochs.
        batch_size: The most sequences in a step. By default all of the data, or of each part.
        key: Deals the minibatches and orders them; `jax.random.key(0)` by default.
        frozen: Parameters to leave as they are, as for `fit`.
        progress: As for `fit`, with a step for each epoch.
        checkpoint: As for `fit`.
        devices: Some of this host's devices, which share each minibatch.

    Returns:
        A `Fit`, whose `log_likelihoods[k]` adds each sequence's value as it was met in epoch k.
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
    check_is_model(model)
    free = free_leaves(model, frozen_leaves(model, frozen), "gradient", "closed form")
    if not any(jax.tree.leaves(free)):
        raise InputError("every parameter is frozen, so there is nothing to train")
    model, stream = open_stream(model, data, own_devices(devices, "fit_gradient"), None)
    minibatches = Minibatches(stream, batch_size, seed)
    trainer = _GradientTrainer(model, stream, minibatches, free, optimiser, tolerance)

    def identity() -> Identity:
        settings = "gradient", optimiser, tolerance, batch_size, seed, free
        return Identity(stream.digest(), [model], settings)

    return emit_warnings(train(trainer, schedule, identity, stream)[0])


def _totals(model: HMM, chunk: Chunk, _: None) -> Any:
    return (model.totals(chunk, model.frames(chunk), Sum()),), None
