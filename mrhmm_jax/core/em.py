"""Expectation-maximisation. `fit`, sweeps and the recogniser's training are all this step."""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
from jaxtyping import Array, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_batch, check_is_model
from mrhmm_jax.core.floors import with_floors_of
from mrhmm_jax.core.gradient_m_step import gradient_m_step, unchecked_step
from mrhmm_jax.core.hmm import HMM, Statistics
from mrhmm_jax.core.kernels import EStepOptions, expect
from mrhmm_jax.core.newton_m_step import newton_m_step
from mrhmm_jax.core.parts import HasNewtonStep
from mrhmm_jax.core.rules import Method, StepOptions, StepRules
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.chunk import Source
from mrhmm_jax.pytrees import map_outermost, outermost

Scalar = Float[Array, ""]


class Step(NamedTuple):
    """Each slot's log-likelihood in `totals`, and `before`, are of the model given.

    `latest` made the new one.
    """

    model: HMM
    totals: Any
    before: Any  # An `Expectation`.
    latest: Statistics


@compiled
def maximise(model: HMM, statistics: Statistics, frozen: HMM) -> HMM:
    updated = model.update(statistics, frozen)
    return jax.tree.map(lambda fixed, old, new: old if fixed else new, frozen, model, updated)


def step(model: HMM, data: Source, rules: StepRules) -> Step:
    """One iteration. Parts whose parameters are updated in turn get an E-step for each turn."""
    options = EStepOptions(rules.semiring, rules.fast_path, rules.revisits_data and data.remembers)

    def turn(model: HMM) -> tuple[HMM, Any]:
        (totals, counts), found = data.map(expect, (model, options))
        updated = maximise(model, found.statistics, rules.frozen)
        if rules.has_gradient_step and rules.fast_path:
            found = found._replace(total=_nan_unless_exact(updated, True, found.total))
        counts = counts if options.counts else None
        return searched(updated, data, model, counts, found.statistics, rules), (totals, found)

    updated, (totals, first), (_, last) = data.repeat(turn, model, model.needs().turns)
    if first is not last:
        first = first._replace(total=first.total + 0 * last.total)  # NaN in any turn must show.
    return Step(updated, totals, first, last.statistics)


_nan_unless_exact = compiled(HMM.nan_unless_exact)


def searched(
    updated: HMM, data: Source, counted: HMM, counts: Any, statistics: Statistics, rules: StepRules
) -> HMM:
    """The rest of an M-step, for the parameters with no closed form.

    `counts` are those that the model `counted` gave each chunk; None has them found again.
    """
    densities = iter(outermost(HasNewtonStep, counted))  # Their `update` takes a step unchecked.
    updated = map_outermost(HasNewtonStep, lambda _: next(densities), updated)
    if rules.has_newton_step:
        updated = newton_m_step(updated, data, counted, counts, statistics, rules)
    if rules.has_gradient_step:
        updated = gradient_m_step(updated, data, counted, counts, statistics.occupancy, rules)
    return updated


def e_step(model: HMM, batch: Batch, *, method: Method = "em") -> tuple[Statistics, Scalar]:
    """The E-step of EM: expected sufficient statistics, as a pure function.

    A sequence that the model cannot produce is left out of both results.

    Args:
        model: The model.
        batch: The data, from `pack` or `pack_padded`.
        method: "em" counts all paths, and "viterbi" only the best path of each sequence.

    Returns:
        The `Statistics` for `m_step`, and the total log-likelihood in your units. The statistics of
            several batches add, leaf by leaf.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> statistics, total = mr.e_step(model, mr.pack(model, data))
        >>> np.round(statistics.occupancy).tolist()
        [3.0, 3.0]
        >>> updated = mr.m_step(model, statistics)
    """
    check_batch(model, batch)
    return _e_step(model, batch, StepRules.of(model, method))


@compiled
def _e_step(model: HMM, batch: Batch, rules: StepRules) -> tuple[Statistics, Scalar]:
    options = EStepOptions(rules.semiring, free=rules.free if rules.has_gradient_step else None)
    found = batch.map(expect, (model, options))[1]
    return found.statistics, found.log_likelihood


def m_step(model: HMM, statistics: Statistics, *, frozen: Any = None) -> HMM:
    """The M-step of EM: new parameters from the statistics, as a pure function.

    Parameters with no closed form take one short step that is not checked. `em_step` has the data
    at hand, so it takes several and checks each.

    Args:
        model: The model.
        statistics: From this model's `e_step`, or the sum of several such.
        frozen: Parameters to leave as they are, as for `fit`.

    Returns:
        The updated model.
    """
    check_is_model(model)
    return _m_step(model, statistics, StepRules.of(model, frozen=frozen))


@compiled
def _m_step(model: HMM, statistics: Statistics, rules: StepRules) -> HMM:
    updated = maximise(model, statistics, rules.frozen)
    if not rules.has_gradient_step:
        return updated
    gradient = eqx.filter(statistics.gradient, rules.free, is_leaf=lambda leaf: leaf is None)
    return unchecked_step(updated, statistics._replace(gradient=gradient), rules.free)


def em_step(model: HMM, batch: Batch, **options: Unpack[StepOptions]) -> tuple[HMM, Scalar]:
    """One iteration of EM (Baum-Welch), which works under `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        batch: The data, from `pack` or `pack_padded`.
        **options: `method`, `frozen`, `optimiser` and `gradient_steps`, as for `fit`.

    Returns:
        The updated model, and the total log-likelihood of the model given, in your units.
    """
    check_batch(model, batch)
    return _em_step(model, batch, StepRules.of(model, **options))


@compiled
def _em_step(model: HMM, batch: Batch, rules: StepRules) -> tuple[HMM, Scalar]:
    model, restored = with_floors_of(batch, model)
    taken = step(model, batch, rules)
    return restored(taken.model), taken.before.log_likelihood
