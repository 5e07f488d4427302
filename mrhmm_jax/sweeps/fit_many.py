"""Many models trained in vmapped groups, each exactly as `fit` would train it alone."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, partial
from typing import Any, Literal, NamedTuple, TypedDict, Unpack

import jax
import numpy as np
from jaxtyping import Float

from mrhmm_jax.compilation import usable_cores
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError, listed
from mrhmm_jax.parallel import in_order
from mrhmm_jax.platforms import chosen_platform
from mrhmm_jax.pytrees import form_of
from mrhmm_jax.sweeps.groups import Group, Member, batch_of, shared_leaves, widths
from mrhmm_jax.training.checkpoints import Identity
from mrhmm_jax.training.em_trainer import Rules
from mrhmm_jax.training.history import Fit, History, Scope, placed
from mrhmm_jax.training.loop import Schedule, Trainer, train
from mrhmm_jax.validation import check_data

DEFAULT_MEMORY = 1 << 30


class EMOptions(TypedDict, total=False):
    method: Literal["em", "viterbi"]
    tolerance_units: Literal["standard", "user"]
    optimiser: Any
    gradient_steps: int


def reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


class Many(Trainer):
    """Members of any forms. A fault in one member, or in one form, leaves the others alone."""

    shown = "members still training"

    def __init__(
        self, members: Sequence[Member], rules: Rules, frozen: Any, memory: float, devices: Any
    ) -> None:
        self.groups: list[tuple[list[int], Group]] = []
        self.frozen: list[Any] = [None] * len(members)
        self._at_once = workers = (
            len(devices) if devices else usable_cores() if chosen_platform() == "cpu" else 1
        )
        places = itertools.cycle(devices or [None])
        for numbers in alike(members):
            (model, data), models = members[numbers[0]], [members[n].model for n in numbers]
            steps, shared = rules.of_step(model, frozen), shared_leaves(models)
            width, at_once = widths(
                model, batch := batch_of(model, data), len(numbers), memory, workers
            )
            self._at_once, source = (
                min(self._at_once, at_once),
                cache(partial(jax.device_put, batch)),
            )
            for first in range(0, len(numbers), width):
                own = slice(first, first + width)
                given = source(next(places)), Scope(data.names, data.lengths), steps, rules
                self.groups.append((numbers[own], Group(models[own], width, shared, *given)))
            for number in numbers:
                self.frozen[number] = steps.frozen

    @property
    def histories(self) -> list[History]:  # type: ignore[override]
        return self._gather(lambda group: group.histories)

    def _gather(self, find: Callable[[Group], list[Any]]) -> list[Any]:
        found: dict[int, Any] = {}
        for numbers, group in self.groups:
            found.update(zip(numbers, find(group), strict=False))
        return [found[number] for number in range(len(found))]

    def advance(self, budget: int) -> int:
        def advance(group: Group) -> int:
            done = 0
            try:
                while done < budget and any(history.running for history in group.histories):
                    done += max(group.advance(budget - done), 1)
                group.reviewed()  # Here, the host's work overlaps with another group's program.
            except Exception as error:
                for history in group.histories:
                    history.failure = reason(error)
            return done

        return max(in_order(advance, [group for _, group in self.groups], self._at_once))

    def log_likelihoods(self) -> list[Float[np.ndarray, " sequences"] | None]:
        """Of each trained model on its own data, unless its whole group failed."""

        def of_group(group: Group) -> list[Any]:
            return [None] * len(group.histories) if group.has_failed() else group.log_likelihoods()

        groups = [group for _, group in self.groups]
        tables = dict(zip(groups, in_order(of_group, groups, self._at_once), strict=True))
        return self._gather(tables.__getitem__)

    def status(self) -> float:
        return sum(history.running for history in self.histories)

    def snapshots(self) -> list[dict[str, Any]]:
        return self._gather(Group.snapshots)

    def restore(self, snapshots: list[dict[str, Any]]) -> None:
        for numbers, group in self.groups:
            group.restore([snapshots[number] for number in numbers])

    def results(self) -> list[Fit]:
        return self._gather(Group.results)


def alike(members: Sequence[Member]) -> list[list[int]]:
    """The numbers of the members that can share a program and its data."""
    by_form: dict[Hashable, list[int]] = defaultdict(list)
    for number, member in enumerate(members):
        by_form[form_of(member.model), member.data].append(number)
    return list(by_form.values())


class TrainingPlan(NamedTuple):
    """How members are trained."""

    rules: Rules
    schedule: Schedule
    frozen: Any
    memory: float
    devices: list[Any] | None = None

    def train(
        self, members: Sequence[Member], data: Callable[[], str], kind: Callable[..., Many] = Many
    ) -> tuple[list[Fit], Many]:
        """`data` gives a digest of what each member trains on."""
        many = kind(members, self.rules, self.frozen, self.memory, self.devices)

        def identity() -> Identity:
            return Identity(data(), [each.model for each in members], (self.rules, many.frozen))

        return train(many, self.schedule, identity), many


def fit_many(
    models: Iterable[HMM],
    data: Sequences,
    iterations: int = 50,
    tolerance: float | None = 1e-5,
    **options: Unpack[EMOptions],
) -> list[Fit]:
    """`fit` for each of the models, which may differ in shape. See `Fit.failure`."""
    members = [Member(model, check_data(model, data)) for model in models]
    plan = TrainingPlan(
        Rules(tolerance, **options), Schedule(iterations, None, None), None, DEFAULT_MEMORY
    )
    fits = list(map(placed, plan.train(members, str)[0]))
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
