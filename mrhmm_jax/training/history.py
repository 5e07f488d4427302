"""What is recorded of one model's training, and what the user gets."""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import ALL_IMPOSSIBLE, DataWarning, InputError, listed
from mrhmm_jax.pytrees import ARRAYS, on_device


@dataclass(frozen=True)
class Fit:
    """The result of training: the model, its history, and any warnings.

    Attributes:
        model: The trained model.
        log_likelihoods: The total before each update, in your units, `[iterations]`.
        objectives: The same with the log prior added.
        converged: Whether training stopped by its tolerance. For EM, the objective must also never
            have fallen.
        skipped: The names of the sequences that the model cannot produce, which were left out.
        unvisited: The states that no frame visits, which kept their parameters.
        falls: The iterations at which the objective fell by more than rounding.
        notes: All of the warnings, in words.
        failure: Why a member of a sweep could not be trained. A fit on its own raises that instead.
        occupancy: The expected number of frames in each state, `[states]`; None unless it was EM.
        restarts: How many starts `fit_restarts` made.
        reached: How many of those reached this fit.
        frozen: For each leaf of the model, whether it was left untrained. Reports allow for this.
        constraints: Those of `fit_constrained`, or None. Reports allow for these too.
    """

    model: HMM
    log_likelihoods: Float[np.ndarray, " iterations"]
    objectives: Float[np.ndarray, " iterations"]
    converged: bool
    skipped: tuple[str, ...] = ()
    unvisited: tuple[int, ...] = ()
    falls: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    failure: str = ""
    occupancy: Float[np.ndarray, " states"] | None = None
    restarts: int = 1
    reached: int = 1
    frozen: tuple[bool, ...] = field(default=(), repr=False)
    constraints: Any = field(default=None, repr=False)


class Scope(NamedTuple):
    """The sequences that a model trains on, wherever their frames may be."""

    names: Sequence[str]
    lengths: Int[np.ndarray, " sequences"]


@dataclass
class History:
    """Plain values only, since a checkpoint holds them as JSON."""

    likelihoods: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    falls: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    unvisited: list[int] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    converged: bool = False
    failure: str = ""
    occupancy: list[float] = field(default_factory=list)

    def stored(self) -> dict[str, Any]:
        """As a checkpoint has it."""
        return {"settled" if name == "converged" else name: own for name, own in vars(self).items()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "History":
        return cls(
            **{"converged" if name == "settled" else name: own for name, own in stored.items()}
        )

    @property
    def running(self) -> bool:
        return not (self.converged or self.failure)

    def check(self, totals: Float[np.ndarray, " sequences"], scope: Scope) -> None:
        """Note the sequences that are impossible. All of them, or any NaN, is a failure."""
        if np.isfinite(totals).all():
            return
        self.skipped = sorted({*self.skipped, *np.flatnonzero(totals == -np.inf).tolist()})
        if (totals == -np.inf).all():
            self.failure = ALL_IMPOSSIBLE
        for number in np.flatnonzero(~(totals < np.inf))[:1]:
            self.failure = (
                f"sequence {scope.names[number]} scored {totals[number]} at iteration "
                f"{len(self.objectives)}: the model's parameters or its emission's scores are not "
                "finite"
            )

    def result(
        self, model: HMM, scope: Scope, converged: bool, frozen: tuple[bool, ...] = ()
    ) -> Fit:
        skipped, notes = tuple(scope.names[number] for number in self.skipped), list(self.findings)
        if skipped:
            reason = "too short for the model, or otherwise impossible"
            notes.insert(0, f"left out {listed('sequence', skipped)}: {reason}")
        return Fit(
            model,
            np.array(self.likelihoods),
            np.array(self.objectives),
            converged and not self.failure,
            skipped,
            tuple(self.unvisited),
            tuple(self.falls),
            tuple(notes),
            self.failure,
            np.array(self.occupancy) if self.occupancy else None,
            frozen=frozen,
        )


def emit_warnings(result: Fit) -> Fit:
    """The result of a fit on its own: its failure is an error, and its notes are warnings."""
    if result.failure:
        raise InputError(result.failure)
    for note in result.notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    return placed(result)


def placed(result: Fit) -> Fit:
    return dataclasses.replace(result, model=on_device(result.model))


NAN_UPDATE = "the last update made a parameter NaN"


def has_nan(model: HMM) -> bool:
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(model) if isinstance(leaf, ARRAYS))
