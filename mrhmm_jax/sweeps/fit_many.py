"""Many models trained together by vmapped EM, each exactly as `fit` would train it alone."""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Unpack

import numpy as np

from mrhmm_jax.core.freezing import frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError, check_number, listed
from mrhmm_jax.training.cohorts import Cohort, Member
from mrhmm_jax.training.fingerprints import digest
from mrhmm_jax.training.fit import EMOptions, EMRun, Rules
from mrhmm_jax.training.history import Fit, Run, Scope
from mrhmm_jax.training.loop import PathLike, Progress, Schedule, train
from mrhmm_jax.training.passes import Kernel, Pass
from mrhmm_jax.training.requests import Request, over_data, resume
from mrhmm_jax.training.stacking import form_of
from mrhmm_jax.training.streams import Site
from mrhmm_jax.validation import check_data, check_is_data

DEFAULT_MEMORY = 1 << 30


def reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


class Ensemble:
    """Members of any forms. A fault in one member, or in one form, leaves the others alone."""

    def __init__(self, members: Sequence[Member], memory: float, frozen: Any = None) -> None:
        self.members, self._memory = members, memory
        self._frozen = [frozen_leaves(member.model, frozen) for member in members]
        by_form: dict[Hashable, list[int]] = defaultdict(list)
        for number, member in enumerate(members):
            by_form[form_of((member.model, self._frozen[number])), member.data].append(number)
        self._alike = list(by_form.values())
        self._cohorts: dict[int, Cohort] = {}

    def answer(self, requests: dict[int, Request]) -> dict[int, Any]:
        """Each member's result, or the exception that its cohort raised.

        Members of one form take the same steps, so they always ask for the same function.
        """
        results: dict[int, Any] = {}
        for kind, alike in enumerate(self._alike):
            if not (asking := [number for number in alike if number in requests]):
                continue
            try:
                if kind not in self._cohorts:
                    self._cohorts[kind] = Cohort([self.members[n] for n in alike], self._memory)
                found = self._cohorts[kind].answer(
                    [requests[number] for number in asking],
                    [self.members[number].subset for number in asking],
                )
            except Exception as error:
                found = [error] * len(asking)
            results.update(zip(asking, found, strict=True))
        return results

    def passes(self, kernel: Kernel, models: dict[int, HMM], *arguments: Any) -> dict[int, Any]:
        """A `Pass` over all of each member's data, its subset or not."""
        return self.answer({n: over_data(kernel, model, *arguments) for n, model in models.items()})

    def fit(self, rules: Rules, schedule: Schedule) -> list[Fit]:
        runs = [
            EMRun(model, Scope.of(data, subset), frozen, rules)
            for (model, data, subset), frozen in zip(self.members, self._frozen, strict=True)
        ]
        checkpoint = None
        if schedule.checkpoint is not None:
            from mrhmm_jax.training.checkpoints import Checkpoint

            distinct = {data: digest(data) for data in {each.data for each in self.members}}
            data = digest([(distinct[each.data], each.subset) for each in self.members])
            checkpoint = Checkpoint(schedule.checkpoint, runs, data, (rules, self._frozen), Site())
        return train(
            runs,
            lambda: self._advance(runs),
            lambda: ("members still training", sum(run.running for run in runs)),
            schedule,
            checkpoint,
        )

    def _advance(self, runs: Sequence[Run]) -> None:
        work = {number: run.iterate() for number, run in enumerate(runs) if run.running}
        results: dict[int, Any] = dict.fromkeys(work)
        while results:
            requests = {}
            for number, result in results.items():
                try:
                    request = resume(work[number], self._as_seen_by(number, result))
                except Exception as error:
                    runs[number].history.failure, request = reason(error), None
                if request is not None:
                    requests[number] = request
            results = self.answer(requests)

    def _as_seen_by(self, number: int, result: Any) -> Any:
        if isinstance(result, Exception):
            raise result
        if not isinstance(result, Pass):
            return result
        subset = self.members[number].subset
        return Pass(result.totals[subset], result.log_jacobians[subset], result.summed)


def fit_many(
    models: Iterable[HMM],
    data: Sequences,
    iterations: int = 50,
    tolerance: float | None = 1e-5,
    *,
    subsets: Sequence[Any] | None = None,
    frozen: Any = None,
    memory: float = DEFAULT_MEMORY,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    **options: Unpack[EMOptions],
) -> list[Fit]:
    """`fit` for each of the models, which may differ in shape. See `Fit.failure`.

    Args:
        subsets: For each model, a mask or the numbers of the sequences that it trains on.
        memory: About how many bytes the members of one chunk may take together.
        progress: True for a display, or a function of the iteration and the members still running.
    """
    rules, schedule = Rules(tolerance, **options), Schedule(iterations, progress, checkpoint)
    check_number("memory", memory, above=0)
    check_is_data(data)
    if isinstance(models, HMM):
        raise InputError("`fit_many` takes a list of models; for one, use `fit`")
    starts = list(models)
    chosen = [slice(None)] * len(starts) if subsets is None else subsets
    if len(chosen) != len(starts):
        raise InputError(f"there are {len(chosen)} subsets for {len(starts)} models")
    members = []
    for number, (model, subset) in enumerate(zip(starts, chosen, strict=True)):
        try:
            check_data(model, data)
            members.append(Member(model, data, _mask(subset, len(data))))
        except InputError as error:
            raise InputError(f"member {number}: {error}") from None
    fits = Ensemble(members, memory, frozen).fit(rules, schedule)
    for note in gathered([f"failed: {fit.failure}"] if fit.failure else fit.notes for fit in fits):
        warnings.warn(note, DataWarning, stacklevel=2)
    return fits


def gathered(notes: Iterable[Iterable[str]]) -> list[str]:
    """Each distinct note once, with the members that it concerns."""
    concerned = defaultdict(list)
    for number, own in enumerate(notes):
        for note in own:
            concerned[note].append(number)
    return [f"{listed('member', numbers)}: {note}" for note, numbers in concerned.items()]


def _mask(subset: Any, size: int) -> np.ndarray:
    mask = np.zeros(size, bool)
    try:
        mask[subset if isinstance(subset, slice) else np.asarray(subset)] = True
    except IndexError as error:
        raise InputError(f"its subset does not fit {size} sequences: {error}") from None
    if not mask.any():
        raise InputError("its subset holds no sequences")
    return mask
