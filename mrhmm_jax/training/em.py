"""Expectation-maximisation."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.emissions.gaussian import UNVISITED
from mrhmm_jax.errors import (
    DataWarning,
    InputError,
    check_choice,
    check_count,
    check_number,
    listed,
)
from mrhmm_jax.inference.semirings import Max, Sum
from mrhmm_jax.model.checks import check_data
from mrhmm_jax.model.hmm import HMM, Statistics
from mrhmm_jax.training.freezing import free_leaves, frozen_leaves
from mrhmm_jax.training.passes import expectations, run_pass

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True)
class Fit:
    """`log_likelihoods[k]` is the total before update k, and `objectives[k]` adds the log prior.

    `skipped` names the sequences that the model cannot produce, `unvisited` the states that kept
    their parameters, and `falls` the iterations at which the objective fell by more than rounding.
    `notes` says all this, and more, in words.
    """

    model: HMM
    log_likelihoods: Float[np.ndarray, " iterations"]
    objectives: Float[np.ndarray, " iterations"]
    converged: bool
    skipped: tuple[str, ...] = ()
    unvisited: tuple[int, ...] = ()
    falls: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


@compiled
def maximise(model: HMM, statistics: Statistics, frozen: HMM) -> tuple[HMM, Float[Array, ""]]:
    """The updated model, and the log prior of the old one."""
    updated = model.update(statistics, frozen)
    kept = jax.tree.map(lambda fixed, old, new: old if fixed else new, frozen, model, updated)
    return kept, model.log_prior()


def fit(
    model: HMM,
    data: Sequences,
    iterations: int = 50,
    tolerance: float | None = 1e-5,
    *,
    method: Literal["em", "viterbi"] = "em",
    frozen: Any = None,
    tolerance_units: Literal["standard", "user"] = "standard",
    optimiser: "optax.GradientTransformation | None" = None,
    gradient_steps: int = 4,
    progress: Callable[[int, float], None] | None = None,
) -> Fit:
    """Train by EM until the relative gain falls below `tolerance`, and then once more.

    Args:
        tolerance: None runs all the iterations.
        method: "viterbi" counts only the best path of each sequence.
        frozen: An equinox filter, or a function such as `lambda m: m.emission.covariance`.
        tolerance_units: The gain is relative to the objective of the standardised data, so that
            units do not matter. "user" with a tolerance of 1e-3 is the rule of Stephenson 2002.
        optimiser: For the parameters with no closed form, which take `gradient_steps` steps in
            each iteration.
        progress: Called with each iteration's number and log-likelihood.
    """
    check_data(model, data)
    check_count("iterations", iterations)
    check_count("gradient_steps", gradient_steps, least=0)
    check_number("tolerance", tolerance or 0)
    check_choice("method", method, ("em", "viterbi"))
    check_choice("tolerance_units", tolerance_units, ("standard", "user"))
    semiring = Sum() if method == "em" else Max()
    frozen = frozen_leaves(model, frozen)
    free = free_leaves(model, frozen, "gradient")
    climbs = gradient_steps > 0 and any(jax.tree.leaves(free))
    if climbs:
        from mrhmm_jax.training import ascent

        optimiser = optimiser or ascent.DEFAULT_OPTIMISER
        climbed = ascent.begin(model, free, optimiser)
    rounding = 100 * float(np.finfo(model.log_initial.dtype).eps)
    likelihoods, objectives, falls, converged = [], [], [], False
    ever_skipped = np.zeros(len(data), bool)
    for iteration in range(iterations):
        totals, log_jacobians, statistics = run_pass(expectations, model, data, semiring)
        possible = _possible(totals, data, iteration)
        ever_skipped |= ~possible
        model, log_prior = maximise(model, statistics, frozen)
        if climbs:
            assert optimiser is not None
            model, climbed = ascent.climb(
                model, data, semiring, free, optimiser, climbed, gradient_steps
            )
        standard = totals[possible].sum()
        likelihoods.append(standard + log_jacobians[possible].sum())
        objectives.append(likelihoods[-1] + float(log_prior))
        if progress is not None:
            progress(iteration, likelihoods[-1])
        if iteration == 0:
            continue
        gain = objectives[-1] - objectives[-2]
        size = max(abs(standard + float(log_prior)), data.lengths[possible].sum())
        if gain < -rounding * max(size, data.all_outputs.size):
            falls.append(iteration)
        elif tolerance is not None:
            if gain < tolerance * (size if tolerance_units == "standard" else abs(objectives[-2])):
                converged = not falls
                break
    skipped = tuple(data.names[member] for member in np.flatnonzero(ever_skipped))
    unvisited = tuple(np.flatnonzero(np.asarray(statistics.occupancy) <= UNVISITED).tolist())
    notes = _notes(skipped, unvisited, falls) + model.notes(statistics)
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    history = np.array(likelihoods), np.array(objectives)
    return Fit(model, *history, converged, skipped, unvisited, tuple(falls), tuple(notes))


def _possible(
    totals: Float[np.ndarray, " sequences"], data: Sequences, iteration: int
) -> np.ndarray:
    for member in np.flatnonzero(~(totals < np.inf)):
        raise InputError(
            f"sequence {data.names[member]} scored {totals[member]} at iteration {iteration}: "
            "the model's parameters or its emission's scores are not finite"
        )
    if not (possible := totals > -np.inf).any():
        raise InputError("the model cannot produce any of the sequences; are they all too short?")
    return possible


def _notes(skipped: tuple[str, ...], unvisited: tuple[int, ...], falls: list[int]) -> list[str]:
    notes = []
    if skipped:
        notes.append(
            f"left out {listed('sequence', skipped)}: too short for the model, or otherwise impossible"
        )
    if unvisited:
        notes.append(f"no frame visits {listed('state', unvisited)}, whose parameters were kept")
    if falls:
        notes.append(f"the objective fell at {listed('iteration', falls)}")
    return notes
