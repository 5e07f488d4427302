"""The best of many restarts."""

import dataclasses
from functools import partial
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mrhmm_jax.core.checks import check_key
from mrhmm_jax.core.freezing import frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.files import PathLike
from mrhmm_jax.sweeps.fit_many import DEFAULT_MEMORY, EMOptions, Many, TrainingPlan
from mrhmm_jax.sweeps.groups import Member
from mrhmm_jax.sweeps.starts import restart_keys, starts
from mrhmm_jax.training.devices import Devices, own_devices
from mrhmm_jax.training.diagnosis import add_diagnostics, has_collapsed
from mrhmm_jax.training.em_trainer import ROOM, Rules
from mrhmm_jax.training.fingerprints import digest
from mrhmm_jax.training.history import Fit, History, emit_warnings
from mrhmm_jax.training.loop import Schedule
from mrhmm_jax.training.progress import Progress
from mrhmm_jax.validation import check_data

_SAME = 0.01  # Objectives this close, or as close as rounding allows, are one maximum.


class Race(Many):
    """Restarts, of which those that cannot catch up with a finished one are dropped."""

    def __init__(self, iterations: int, *given: Any) -> None:
        super().__init__(*given)
        self._iterations = iterations

    def advance(self, budget: int) -> int:
        # They are judged at fixed iterations, so that the result does not depend on the clock.
        before = max(len(history.objectives) for history in self.histories)
        ran = super().advance(min(budget, ROOM - before % ROOM))
        if (before + ran) % ROOM == 0 and (left := self._iterations - before - ran):
            finished = [fit for fit in self.results() if fit.converged and not fit.skipped]
            sound = [fit.objectives[-1] for fit in finished if not has_collapsed(fit)]
            for _, group in self.groups:
                group.drop(partial(_cannot_reach, max(sound, default=-np.inf) - _SAME, left))
        return ran


def _cannot_reach(target: float, iterations: int, history: History) -> bool:
    """Even if each of these iterations gained as much as the last."""
    before, now = history.objectives[-2:]
    return now + iterations * abs(now - before) < target


def fit_restarts(
    key: PRNGKeyArray,
    model: HMM,
    data: Sequences,
    restarts: int = 32,
    iterations: int = 1000,
    tolerance: float | None = 1e-7,
    *,
    frozen: Any = None,
    progress: Progress = None,
    devices: Devices = None,
    checkpoint: PathLike | None = None,
    **options: Unpack[EMOptions],
) -> Fit:
    """Train by EM from many random starts at once, and keep the best fit.

    A start that collapses on a few frames or on the variance floor has a high likelihood and no
    meaning, so it is passed over unless all do. Once a start has converged, any other is dropped
    that would not catch up with it by gaining as much in every iteration left as in its last.
    `sweep` trains every start to the end.

    Args:
        key: A JAX random key.
        model: The first start. The others are drawn from it by `restart`.
        data: The training sequences.
        restarts: The number of starts, the model included.
        iterations: The most iterations of each.
        tolerance: As for `fit`.
        frozen: Parameters to leave as they are, as for `fit`.
        progress: True for a display, or a function of the iteration and the starts still running.
        devices: Some of this host's devices, which take groups of starts in turn.
        checkpoint: As for `fit`.
        **options: `method`, `tolerance_units`, `optimiser` and `gradient_steps`, as for `fit`.

    Returns:
        The best `Fit`, whose `reached` says how many starts found its maximum.
    """
    check_key(key)
    check_count("restarts", restarts)
    rules, schedule = Rules(tolerance, **options), Schedule(iterations, progress, checkpoint)
    data, fixed = check_data(model, data), frozen_leaves(model, frozen)
    plan = TrainingPlan(
        rules, schedule, frozen, DEFAULT_MEMORY, own_devices(devices, "fit_restarts")
    )
    drawn = starts(model, restart_keys(key, np.arange(restarts, dtype=np.uint32)), data)[1:]
    if any(jax.tree.leaves(fixed)):
        drawn = [eqx.combine(eqx.filter(model, fixed), start) for start in drawn]
    members = [Member(start, data) for start in (model, *drawn)]  # type: ignore[arg-type]
    fits = plan.train(members, lambda: digest(data), partial(Race, iterations))[0]
    if not (working := [fit for fit in fits if not fit.failure]):
        raise InputError(add_diagnostics(fits[0], model, data, (), tolerance).failure)
    sound = [fit for fit in working if not has_collapsed(fit)] or working
    best = max(sound, key=lambda fit: (-len(fit.skipped), fit.objectives[-1]))
    close = max(_SAME, 10 * np.finfo(model.log_initial.dtype).eps * len(data.all_outputs.ravel()))
    reached = sum(abs(fit.objectives[-1] - best.objectives[-1]) < close for fit in sound)
    data_warnings = model.data_warnings(data)
    if better := sum(fit.objectives[-1] > best.objectives[-1] + close for fit in working):
        data_warnings.append(
            f"passed over {better} likelier restarts, in which a state had collapsed"
        )
    if reached == 1 < restarts:
        data_warnings.append(
            f"only one of {restarts} restarts reached this fit, so more may find a better"
        )
    result = dataclasses.replace(best, restarts=restarts, reached=int(reached))
    return emit_warnings(add_diagnostics(result, model, data, data_warnings, tolerance))
