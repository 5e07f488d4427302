"""Expectation-maximisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import jax
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.freezing import free_leaves, frozen_leaves
from mrhmm_jax.core.hmm import HMM, Statistics
from mrhmm_jax.errors import check_choice, check_count, check_number, listed
from mrhmm_jax.gaussian.mixture import UNVISITED
from mrhmm_jax.inference.semirings import Max, Sum
from mrhmm_jax.training.history import Fit as Fit
from mrhmm_jax.training.history import Run, Scope, announced
from mrhmm_jax.training.loop import PathLike, Progress, Schedule, train_alone
from mrhmm_jax.training.passes import expectations
from mrhmm_jax.training.requests import Work, call, over_data
from mrhmm_jax.training.streams import Data, open_source

if TYPE_CHECKING:
    import optax


class EMOptions(TypedDict, total=False):
    method: Literal["em", "viterbi"]
    tolerance_units: Literal["standard", "user"]
    optimiser: "optax.GradientTransformation | None"
    gradient_steps: int


@dataclass(frozen=True)
class Rules:
    """The arguments of `fit` that decide each update and when to stop."""

    tolerance: float | None
    method: str = "em"
    tolerance_units: str = "standard"
    optimiser: "optax.GradientTransformation | None" = None
    gradient_steps: int = 4

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance or 0)
        check_choice("method", self.method, ("em", "viterbi"))
        check_choice("tolerance_units", self.tolerance_units, ("standard", "user"))
        check_count("gradient_steps", self.gradient_steps, least=0)


@partial(compiled, light=True)
def maximise(model: HMM, statistics: Statistics, frozen: HMM) -> tuple[HMM, Float[Array, ""]]:
    """The updated model, and the log prior of the old one."""
    updated = model.update(statistics, frozen)
    kept = jax.tree.map(lambda fixed, old, new: old if fixed else new, frozen, model, updated)
    return kept, model.log_prior()


class EMRun(Run):
    def __init__(self, model: HMM, scope: Scope, frozen: HMM, rules: Rules) -> None:
        super().__init__(model, scope)
        self._frozen, self._rules, self._turns = frozen, rules, model.needs().turns
        self._semiring = Sum() if rules.method == "em" else Max()
        self._statistics: Statistics | None = None
        self._climber = None
        free = free_leaves(model, frozen, "gradient")
        if rules.gradient_steps and any(jax.tree.leaves(free)):
            from mrhmm_jax.training.ascent import Climber

            self._climber = Climber(free, rules.optimiser, self._semiring, rules.gradient_steps)
            self.optimiser_state = self._climber.begin(model)

    def iterate(self) -> Work[None]:
        found = yield over_data(expectations, self.model, self._semiring)
        self.possible(found.totals)
        self._statistics = found.summed
        self.model, log_prior = yield call(maximise, self.model, found.summed, self._frozen)
        for _ in range(self._turns - 1):
            self._statistics = (yield over_data(expectations, self.model, self._semiring)).summed
            self.model, _ = yield call(maximise, self.model, self._statistics, self._frozen)
        if self._climber is not None:
            self.model, self.optimiser_state = yield from self._climber.climb(
                self.model, self.optimiser_state, self.scope.lengths
            )
        size = self.record(found, float(log_prior))
        history, tolerance = self.history, self._rules.tolerance
        latest = len(history.objectives) - 1
        if latest and tolerance is not None and latest not in history.falls:
            if self._rules.tolerance_units == "user":
                size = abs(history.objectives[-2])
            history.settled = bool(self.gain() < tolerance * size)

    def review(self) -> None:
        if self._statistics is None:
            return
        history, notes = self.history, []
        occupancy = np.asarray(self._statistics.occupancy)
        history.unvisited = np.flatnonzero(occupancy <= UNVISITED).tolist()
        if history.unvisited:
            states = listed("state", history.unvisited)
            notes.append(f"no frame visits {states}, whose parameters were kept")
        if history.falls:
            notes.append(f"the objective fell at {listed('iteration', history.falls)}")
        history.findings = notes + self.model.notes(self._statistics)


def fit(
    model: HMM,
    data: Data,
    iterations: int = 50,
    tolerance: float | None = 1e-5,
    *,
    method: Literal["em", "viterbi"] = "em",
    frozen: Any = None,
    tolerance_units: Literal["standard", "user"] = "standard",
    optimiser: "optax.GradientTransformation | None" = None,
    gradient_steps: int = 4,
    progress: Progress = None,
    devices: int | Literal["all"] | Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Train by EM until the relative gain falls below `tolerance`, and then once more.

    Args:
        data: `Sequences`; or, for more than fits in memory, a list of them or a function that
            yields the same ones whenever it is called.
        tolerance: None runs all the iterations.
        method: "viterbi" counts only the best path of each sequence.
        frozen: An equinox filter, or a function such as `lambda m: m.emission.covariance`.
        tolerance_units: The gain is relative to the objective of the standardised data, so that
            units do not matter. "user" with a tolerance of 1e-3 is the rule of Stephenson 2002.
        optimiser: For the parameters with no closed form, which take `gradient_steps` steps in
            each iteration.
        progress: True for a display on standard error, or a function that is called with each
            iteration's number and log-likelihood.
        devices: A count of this host's devices, a list, or "all". If they span the hosts of
            `jax.distributed`, each host passes its own share of the data (`[]` for none), and all
            start from the first host's model.
        checkpoint: A file that is kept up to date, and from which the same call resumes.
    """
    rules = Rules(tolerance, method, tolerance_units, optimiser, gradient_steps)
    schedule = Schedule(iterations, progress, checkpoint)
    frozen = frozen_leaves(model, frozen)
    agreed = rules, frozen, iterations, checkpoint is None
    model, source = open_source(model, data, devices, agreed)
    run = EMRun(model, source.scope, frozen, rules)
    return announced(train_alone(run, source, schedule, (rules, frozen)))
