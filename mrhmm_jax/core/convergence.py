"""EM iterated until it settles, as one compiled loop."""

import math
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.compilation import compiled, recomputed, scan, zeros_like_result
from mrhmm_jax.core.checks import check_batch
from mrhmm_jax.core.em import Step, step
from mrhmm_jax.core.floors import with_floors_of
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.kernels import Expectation
from mrhmm_jax.core.parts import roles
from mrhmm_jax.core.rules import StepOptions, StepRules
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.chunk import Source
from mrhmm_jax.errors import check_count, check_number
from mrhmm_jax.namespaces import namespace, without_gradient
from mrhmm_jax.numerics import largest_term
from mrhmm_jax.pytrees import as_float

Scalar = Float[Array, ""]


class Stopping(NamedTuple):
    """A tolerance of minus infinity is never met. `in_user_units` is Stephenson 2002's rule."""

    tolerance: Any
    in_user_units: bool = False

    @classmethod
    def of(cls, tolerance: Any, units: str = "standard") -> "Stopping":
        return cls(as_float(-math.inf if tolerance is None else tolerance), units == "user")


class Tracker(NamedTuple):
    """All that the rule for stopping remembers."""

    objective: Scalar  # In standard units.
    gain: Scalar
    converged: Bool[Array, ""]

    @classmethod
    def fresh(cls) -> "Tracker":
        return cls(as_float(-math.inf), as_float(math.inf), jax.device_put(False))


class Record(NamedTuple):
    """One iteration. `total` is in standard units, and is not finite if the iteration failed."""

    total: Scalar
    log_jacobian: Scalar
    log_prior: Scalar
    fell: Bool[Array, ""]


def rounding(model: HMM, size: Any, frames: Any) -> Any:
    """How far an objective of this size may move by rounding alone."""
    dtype = model.log_initial.dtype
    terms = largest_term(dtype) * frames * len(model.output_units)
    return jnp.finfo(dtype).eps * namespace(size).maximum(100 * size, terms)


@compiled
def log_prior(model: HMM) -> Scalar:
    return model.log_prior()


def check_convergence(
    model: HMM, found: Expectation, prior: Scalar, tracker: Tracker, stopping: Stopping
) -> tuple[Tracker, Record]:
    """Aitken's stopping rule: gains that shrink by a steady ratio have a known sum.

    Given NumPy's arrays, it runs on the host.
    """
    xp, frames = namespace(prior), found.statistics.occupancy.sum()
    total = xp.where(frames == 0, -xp.inf, found.total)
    objective, frames = without_gradient(total + prior), without_gradient(frames)
    gain, size = objective - tracker.objective, xp.maximum(xp.abs(objective), frames)
    fell = gain < -rounding(model, size, frames)
    if stopping.in_user_units:
        converged = gain < stopping.tolerance * xp.abs(tracker.objective + found.log_jacobian)
    else:
        slowing = xp.where(gain > 0, 1 - gain / tracker.gain, 1.0)
        converged = (slowing > 0) & (gain < stopping.tolerance * size * slowing)
    return Tracker(objective, gain, converged & ~fell), Record(
        total, found.log_jacobian, prior, fell
    )


class Run(NamedTuple):
    """`done` iterations were recorded. If one `failed`, it was the last."""

    step: Step
    tracker: Tracker
    done: Int[Array, ""]
    failed: Bool[Array, ""]


@compiled
def run(
    model: HMM,
    tracker: Tracker,
    data: Source,
    rules: StepRules,
    stopping: Stopping,
    budget: Any,
    room: int,
) -> tuple[Run, Record]:
    """At most `budget` iterations, with a record of length `room`, whose last entry is repeated."""
    # Carried through the loop, settings that the members of a vmap share would be copied to each.
    changes = jax.tree.map(
        lambda role, leaf: role != "setting" or not eqx.is_inexact_array(leaf), roles(model), model
    )
    parameters, settings = eqx.partition(model, changes)

    def iterate(state: tuple[Run, Record]) -> tuple[Run, Record]:
        now = state[0]
        before = eqx.combine(now.step.model, settings)
        taken = _step(before, data, rules)
        tracker, record = check_convergence(
            before, taken.before, log_prior(before), now.tracker, stopping
        )
        failed, after = ~jnp.isfinite(record.total), eqx.filter(taken.model, changes)
        return Run(taken._replace(model=after, before=None), tracker, now.done + 1, failed), record

    def one_more(state: tuple[Run, Record], _: None) -> tuple[Any, Record]:
        now = state[0]  # A gradient keeps only this of each iteration, and does the work again.
        state = data.when(
            (now.done < budget) & ~now.tracker.converged & ~now.failed, recomputed(iterate), state
        )
        return state, state[1]

    blank = zeros_like_result(_step, model, data, rules)
    start = Run(
        blank._replace(model=parameters, before=None), tracker, jnp.int32(0), jnp.array(False)
    )
    zero = blank.before.total
    record = Record(zero, zero, zero, jnp.array(False))
    (reached, _), records = scan(one_more, (start, record), None, length=room)
    whole = reached.step._replace(model=eqx.combine(reached.step.model, settings))
    return reached._replace(step=whole), records


_step = compiled(step)


def run_em(
    model: HMM,
    batch: Batch,
    iterations: int = 50,
    tolerance: Any = None,
    **options: Unpack[StepOptions],
) -> tuple[HMM, Float[Array, " iterations"]]:
    """Run EM (Baum-Welch) as one pure function, which works under `jit`, `vmap` and `grad`.

    Unlike `fit`, it gives no warnings and does not raise if training fails: it stops at a
    log-likelihood of NaN or minus infinity.

    Args:
        model: The starting model.
        batch: The data, from `pack` or `pack_padded`.
        iterations: The most iterations, as a Python integer.
        tolerance: Stop early by the rule of `fit`. None runs all the iterations.
        **options: `method`, `frozen`, `optimiser` and `gradient_steps`, as for `fit`.

    Returns:
        The trained model, and the total log-likelihood before each iteration, `[iterations]`, in
            your units. After an early stop, the last total is repeated to the end.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> trained, totals = mr.run_em(model, mr.pack(model, data), 3)
        >>> totals.shape, bool(totals[-1] > totals[0])
        ((3,), True)
    """
    check_batch(model, batch)
    check_count("iterations", iterations)
    if not isinstance(tolerance, jax.Array):
        check_number("tolerance", tolerance or 0)
    stopping = Stopping.of(tolerance)
    return _run_em(model, batch, StepRules.of(model, **options), stopping, int(iterations))


@compiled
def _run_em(model: HMM, batch: Batch, rules: StepRules, stopping: Stopping, count: int) -> Any:
    model, restored = with_floors_of(batch, model)
    reached, records = run(model, Tracker.fresh(), batch, rules, stopping, count, count)
    return restored(reached.step.model), records.total + records.log_jacobian
