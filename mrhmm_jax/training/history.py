"""One model's course through training: what is recorded, when it stops, and what the user gets."""

import abc
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import ALL_IMPOSSIBLE, DataWarning, InputError, listed
from mrhmm_jax.gaussian.expansion import largest_term
from mrhmm_jax.training.passes import Pass
from mrhmm_jax.training.requests import Work


@dataclass(frozen=True)
class Fit:
    """`log_likelihoods[k]` is the total before update k, and `objectives[k]` adds the log prior.

    `skipped` names the sequences that the model cannot produce, `unvisited` the states that kept
    their parameters, and `falls` the iterations at which the objective fell by more than rounding.
    `notes` says all this, and more, in words. `failure` says why a member of an ensemble could not
    be trained; a fit on its own raises that as an error.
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


class Scope(NamedTuple):
    """The sequences that a model trains on, wherever their frames may be."""

    names: Sequence[str]
    lengths: Int[np.ndarray, " sequences"]

    @classmethod
    def of(cls, data: Sequences, subset: Bool[np.ndarray, " sequences"] | None = None) -> Self:
        if subset is None:
            return cls(data.names, data.lengths)
        return cls([data.names[number] for number in np.flatnonzero(subset)], data.lengths[subset])


@dataclass
class History:
    """Plain values only, since a checkpoint holds them as JSON."""

    likelihoods: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    falls: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    unvisited: list[int] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    settled: bool = False
    failure: str = ""


class Run(abc.ABC):
    def __init__(self, model: HMM, scope: Scope) -> None:
        self.model, self.scope, self.history = model, scope, History()
        self.optimiser_state: Any = None

    @abc.abstractmethod
    def iterate(self) -> Work[None]:
        """Update the model once, `record` it, and decide whether the run has settled."""

    @abc.abstractmethod
    def review(self) -> None:
        """Bring the history's `unvisited` and `findings` up to date."""

    @property
    def running(self) -> bool:
        return not (self.history.settled or self.history.failure)

    @property
    def converged(self) -> bool:
        return self.history.settled and not self.history.falls

    def possible(self, totals: Float[np.ndarray, " sequences"]) -> Bool[np.ndarray, " sequences"]:
        for number in np.flatnonzero(~(totals < np.inf)).tolist():
            raise InputError(
                f"sequence {self.scope.names[number]} scored {totals[number]} at iteration "
                f"{len(self.history.objectives)}: the model's parameters or its emission's scores "
                "are not finite"
            )
        if not (possible := totals > -np.inf).any():
            raise InputError(ALL_IMPOSSIBLE)
        return possible

    def record(self, found: Pass, log_prior: float) -> float:
        """Add an iteration to the history, and return the size against which its gain counts."""
        history, possible = self.history, self.possible(found.totals)
        standard = float(found.totals[possible].sum())
        history.likelihoods.append(standard + float(found.log_jacobians[possible].sum()))
        history.objectives.append(history.likelihoods[-1] + log_prior)
        history.skipped = sorted({*history.skipped, *np.flatnonzero(~possible).tolist()})
        size = max(abs(standard + log_prior), float(self.scope.lengths[possible].sum()))
        if len(history.objectives) > 1 and self.gain() < -self.rounding(size):
            history.falls.append(len(history.objectives) - 1)
        return size

    def gain(self) -> float:
        return self.history.objectives[-1] - self.history.objectives[-2]

    def rounding(self, size: float) -> float:
        values = int(self.scope.lengths.sum()) * len(self.model.output_units)
        dtype = self.model.log_initial.dtype
        return float(np.finfo(dtype).eps) * max(100 * size, largest_term(dtype) * values)

    def result(self) -> Fit:
        history = self.history
        if not history.failure and _has_nan(self.model):
            history.failure = "the last update made a parameter NaN"
        if not history.failure:
            self.review()
        skipped = tuple(self.scope.names[number] for number in history.skipped)
        notes = list(history.findings)
        if skipped:
            reason = "too short for the model, or otherwise impossible"
            notes.insert(0, f"left out {listed('sequence', skipped)}: {reason}")
        return Fit(
            jax.tree.map(_on_device, self.model),
            np.array(history.likelihoods),
            np.array(history.objectives),
            self.converged and not history.failure,
            skipped,
            tuple(history.unvisited),
            tuple(history.falls),
            tuple(notes),
            history.failure,
        )


def announced(result: Fit) -> Fit:
    """The result of a fit on its own: its failure is an error, and its notes are warnings."""
    if result.failure:
        raise InputError(result.failure)
    for note in result.notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    return result


def _has_nan(model: HMM) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(model) if isinstance(leaf, jax.Array | np.ndarray))
    return any(np.isnan(np.asarray(leaf)).any() for leaf in arrays)


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf
