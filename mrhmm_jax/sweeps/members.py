"""Build, train and score the members of a sweep. Whatever fails is flagged, and the rest go on."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.freezing import frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.pytrees import form_of
from mrhmm_jax.sweeps.common_rows import conditioned_rows, joined, row_densities, with_even_start
from mrhmm_jax.sweeps.fit_many import TrainingPlan, alike, reason
from mrhmm_jax.sweeps.grids import Settings
from mrhmm_jax.sweeps.groups import Member, log_likelihoods
from mrhmm_jax.sweeps.ranking import Trial, working
from mrhmm_jax.sweeps.starts import starts
from mrhmm_jax.training.fingerprints import digest
from mrhmm_jax.validation import check_data, check_is_data


@contextlib.contextmanager
def flagging(*trials: Trial, stage: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        for trial in trials:
            trial.failure = stage + reason(error)


@dataclass
class SweepRunner:
    """The arguments of `sweep`, checked."""

    keys: PRNGKeyArray  # One for each restart.
    build: Callable[..., HMM] | HMM
    data: Sequences
    combinations: list[Settings]
    folds: Int[np.ndarray, " sequences"] | None
    held_out: Sequences | None
    metric: Callable[[HMM, Sequences], float] | None
    prepare: Callable[..., Sequences] | None
    frozen: Any
    memory: float
    is_one_series: bool = False  # If so, `data` holds its blocks of time.
    common: dict[bool, np.ndarray] = field(default_factory=dict)  # Rows, by whether held out.
    _prepared: dict[tuple[Sequences, int], Sequences] = field(default_factory=dict)
    _distinct: dict[str, Sequences] = field(default_factory=dict)
    _parts: dict[tuple[Sequences, int, bool], Sequences] = field(default_factory=dict)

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

    def part(self, data: Sequences, fold: int | None, held_out: bool = False) -> Sequences:
        if fold is None:
            return self._whole(data)
        if (place := (data, fold, held_out)) not in self._parts:
            self._parts[place] = data[(self.folds == fold) == held_out]
        return self._parts[place]

    def start(self, restarts: Sequence[Trial]) -> None:
        """Build the members of one combination and fold."""
        first = restarts[0]
        settings = self.combinations[first.combination]
        with flagging(*restarts):
            data = self.prepared(self.data, first.combination)
            part = self.part(data, first.fold)
            checked: dict[Hashable, tuple[Sequences, Sequences]] = {}
            build = partial(self.build, **settings) if callable(self.build) else self.build
            for trial, model in zip(restarts, starts(build, self.keys, part), strict=True):
                with flagging(trial):
                    if isinstance(model, Exception):
                        raise model
                    check_is_model(model)
                    if (form := (form_of(model), id(model.output_units.scale))) not in checked:
                        self._check(model, first.combination)
                        checked[form] = check_data(model, part), check_data(model, data)
                    trial.member, trial.whole = Member(model, checked[form][0]), checked[form][1]

    def _check(self, model: HMM, combination: int) -> None:
        if self.held_out is not None:
            check_data(model, self.prepared(self.held_out, combination))
        frozen_leaves(model, self.frozen)

    def train(self, trials: Sequence[Trial], plan: TrainingPlan) -> None:
        """Build and train the members, and score the sequences of the data with each."""
        for first in range(0, len(trials), len(self.keys)):
            self.start(trials[first : first + len(self.keys)])
        if not (built := working(trials)):
            return

        def subset(trial: Trial) -> np.ndarray:
            return np.full(len(self.data), trial.fold is None or self.folds != trial.fold)

        def data_digest() -> str:
            distinct = {data: digest(data) for data in {trial.whole for trial in built}}
            return digest([(distinct[trial.whole], subset(trial)) for trial in built])

        fits, many = plan.train([trial.member for trial in built], data_digest)
        for trial, fit in zip(built, fits, strict=True):
            trial.fit, trial.failure = fit, fit.failure
        if self.is_one_series and built[0].fold is None:
            return  # The best settings, trained again.
        if (common := self._common_rows(trials, lambda trial: trial.whole, False)) is not None:
            scored = self._on_rows(trials, lambda trial: trial.whole, common)
        elif all(trial.fold is None for trial in built) and plan.rules.method == "em":
            scored = _finite(zip(built, many.log_likelihoods(), strict=True), self.data)
        else:
            scored = self._likelihoods(trials, lambda trial: trial.whole)
        for trial, scores in scored:
            rows = (
                trial.whole.lengths
                if common is None
                else np.add.reduceat(common, trial.whole.starts, dtype=int)
            )
            trial.training, trial.rows = scores[subset(trial)], rows[subset(trial)]
            trial.held_out = None if trial.fold is None else scores[~subset(trial)]

    def _common_rows(
        self, trials: Sequence[Trial], data_of: Callable[[Any], Sequences], held_out: bool
    ) -> np.ndarray | None:
        """The rows that every member scores, unless each can simply score all of its own."""
        kinds = {(trial.combination, trial.fold): trial for trial in working(trials)}.values()
        pairs = [(trial.fit.model, self._whole(data_of(trial))) for trial in kinds]
        if not pairs or any(
            data.graphs is not None or not np.array_equal(data.lengths, pairs[0][1].lengths)
            for _, data in pairs
        ):
            return None
        if not self.is_one_series and any(model.needs().not_a_density for model, _ in pairs):
            return None
        rows = [conditioned_rows(*pair) for pair in pairs]
        if all(np.array_equal(own, rows[0]) for own in rows):
            return rows[0] if self.is_one_series else None
        self.common[held_out] = common = np.logical_and.reduce(rows)
        return common

    def _whole(self, data: Sequences) -> Sequences:
        return joined(data) if self.is_one_series else data

    def _on_rows(
        self, trials: Sequence[Trial], data_of: Callable[[Any], Sequences], rows: np.ndarray
    ) -> Iterator[tuple[Any, np.ndarray]]:
        for trial in working(trials):
            with flagging(trial):
                model, data = trial.fit.model, data_of(trial)
                model = with_even_start(model) if self.is_one_series else model
                densities = row_densities(model, self._whole(data))
                scores = np.add.reduceat(
                    np.where(rows | np.isneginf(densities), densities, 0), data.starts
                )
                yield from _finite([(trial, scores)], data)

    def _likelihoods(
        self, trials: Sequence[Trial], data_of: Callable[[Any], Sequences]
    ) -> Iterator[tuple[Any, np.ndarray]]:
        trained = working(trials)
        members = [Member(trial.fit.model, data_of(trial)) for trial in trained]
        for numbers in alike(members):
            own, data = [trained[number] for number in numbers], members[numbers[0]].data
            with flagging(*own):
                table = log_likelihoods([trial.fit.model for trial in own], data, self.memory)
                yield from _finite(zip(own, table, strict=True), data)

    def test(self, trials: Sequence[Trial]) -> None:
        if self.held_out is not None:
            common, judged = self._common_rows(trials, self._judged_on, True), self._judged_on
            for trial, scores in (
                self._likelihoods(trials, judged)
                if common is None
                else self._on_rows(trials, judged, common)
            ):
                trial.held_out = scores
        if self.metric is not None:
            for trial in working(trials):
                with flagging(trial, stage="the metric failed: "):
                    trial.metric = _number(
                        self.metric(trial.result().model, self._judged_on(trial))
                    )

    def _judged_on(self, trial: Any) -> Sequences:
        if self.held_out is not None:
            return check_data(trial.fit.model, self.prepared(self.held_out, trial.combination))
        return self.part(trial.whole, trial.fold, held_out=True)


def _finite(
    scored: Iterable[tuple[Trial, Any]], data: Sequences
) -> Iterator[tuple[Any, np.ndarray]]:
    for trial, scores in scored:
        for broken in () if trial.failure else np.flatnonzero(~(scores < np.inf))[:1]:
            trial.failure = (
                f"the trained model's score for sequence {data.names[broken]} is not finite"
            )
        if not trial.failure:
            yield trial, scores


def _number(value: Any) -> float:
    if math.isnan(number := float(value)):
        raise InputError("it returned NaN")
    return number
