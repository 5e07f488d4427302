"""Build, train and score the members of a sweep. Whatever fails is flagged, and the rest go on."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mrhmm_jax.core.freezing import frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.sweeps.fit_many import Ensemble, reason
from mrhmm_jax.sweeps.grids import Settings
from mrhmm_jax.sweeps.ranking import Trial, working
from mrhmm_jax.training.cohorts import Member
from mrhmm_jax.training.fingerprints import digest
from mrhmm_jax.training.fit import Rules
from mrhmm_jax.training.loop import Schedule
from mrhmm_jax.training.passes import expectations
from mrhmm_jax.validation import check_data, check_is_data


@contextlib.contextmanager
def flagging(trial: Trial, stage: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        trial.failure = stage + reason(error)


@dataclass
class Study:
    """The arguments of `sweep`, checked."""

    key: PRNGKeyArray
    build: Callable[..., HMM]
    data: Sequences
    combinations: list[Settings]
    folds: Int[np.ndarray, " sequences"] | None
    held_out: Sequences | None
    metric: Callable[[HMM, Sequences], float] | None
    prepare: Callable[..., Sequences] | None
    frozen: Any
    memory: float
    _prepared: dict[tuple[Sequences, int], Sequences] = field(default_factory=dict)
    _distinct: dict[str, Sequences] = field(default_factory=dict)
    _parts: dict[tuple[Sequences, bytes], Sequences] = field(default_factory=dict)

    def prepared(self, data: Sequences, combination: int) -> Sequences:
        if self.prepare is None:
            return data
        if (data, combination) not in self._prepared:
            made = self.prepare(data, **self.combinations[combination])
            check_is_data(made)
            if len(made) != len(data):
                raise InputError(f"`prepare` turned {len(data)} sequences into {len(made)}")
            # Equal data must be one object for their members to be trained together.
            self._prepared[data, combination] = self._distinct.setdefault(digest(made), made)
        return self._prepared[data, combination]

    def part(self, data: Sequences, subset: np.ndarray) -> Sequences:
        """Trials come fold by fold, so only the latest part is worth keeping."""
        if subset.all():
            return data
        if (place := (data, subset.tobytes())) not in self._parts:
            self._parts = {place: data[subset]}
        return self._parts[place]

    def start(self, trial: Trial) -> None:
        data = self.prepared(self.data, trial.combination)
        subset = np.full(len(data), trial.fold is None or self.folds != trial.fold)
        key = jax.random.fold_in(self.key, trial.restart)
        model = self.build(key, self.part(data, subset), **self.combinations[trial.combination])
        check_data(model, data)
        if self.held_out is not None:
            check_data(model, self.prepared(self.held_out, trial.combination))
        frozen_leaves(model, self.frozen)
        trial.member = Member(model, data, subset)

    def train(self, trials: Sequence[Trial], rules: Rules, schedule: Schedule) -> None:
        """Build and train the members, and score the sequences of the data with each."""
        for trial in _fold_by_fold(trials):
            with flagging(trial):
                self.start(trial)
        built = working(trials)
        ensemble = Ensemble([trial.member for trial in built], self.memory, self.frozen)
        for trial, fit in zip(built, ensemble.fit(rules, schedule), strict=True):
            trial.fit, trial.failure = fit, fit.failure
        for trial, scores in _likelihoods(ensemble, built):
            trial.training = scores[trial.member.subset]
            trial.held_out = None if trial.fold is None else scores[~trial.member.subset]

    def test(self, trials: Sequence[Trial]) -> None:
        if self.held_out is not None:
            trained, everything = working(trials), np.ones(len(self.held_out), bool)
            members = [
                Member(trial.fit.model, self.prepared(self.held_out, trial.combination), everything)
                for trial in trained
            ]
            for trial, scores in _likelihoods(Ensemble(members, self.memory), trained):
                trial.held_out = scores
        if self.metric is not None:
            for trial in _fold_by_fold(working(trials)):
                with flagging(trial, "the metric failed: "):
                    trial.metric = _number(self.metric(trial.fit.model, self._judged_on(trial)))

    def _judged_on(self, trial: Any) -> Sequences:
        if self.held_out is not None:
            return self.prepared(self.held_out, trial.combination)
        _, data, subset = trial.member
        return data if trial.fold is None else self.part(data, ~subset)


def _fold_by_fold(trials: Sequence[Trial]) -> list[Any]:
    return sorted(trials, key=lambda trial: trial.fold or 0)


def _likelihoods(ensemble: Ensemble, trials: list[Any]) -> Iterator[tuple[Any, np.ndarray]]:
    models = {number: each.fit.model for number, each in enumerate(trials) if not each.failure}
    # The E-step is more than is needed, but it is already compiled.
    for number, found in ensemble.passes(expectations, models, Sum()).items():
        if isinstance(found, Exception):
            trials[number].failure = reason(found)
        elif len(broken := np.flatnonzero(~(found.totals < np.inf))):
            name = ensemble.members[number].data.names[broken[0]]
            trials[number].failure = f"the trained model's score for sequence {name} is not finite"
        else:
            yield trials[number], found.totals + found.log_jacobians


def _number(value: Any) -> float:
    if math.isnan(number := float(value)):
        raise InputError("it returned NaN")
    return number
