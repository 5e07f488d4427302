"""The M-step of a density that is known only as a function: Newton's method, by autodiff.

The posteriors are held fixed, and a step that lowers the expected log-score is undone, so EM never
falls. Nothing here depends on the units of a parameter.

Each state has a row of parameters, in which those that all share come last. The curvature of a row
is |H| + damping F, as in Levenberg and Marquardt's method: H is the Hessian, with its eigenvalues
made positive, and F the sum of the outer products of the frames' gradients. Each step takes its
derivatives in a basis in which the last curvature is the identity, since float32 cannot tell a raw
regressor far from zero from the intercept. A long row makes do with the diagonal of F.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM, Statistics
from mrhmm_jax.core.parts import HasNewtonStep
from mrhmm_jax.core.rules import StepRules
from mrhmm_jax.data.chunk import Chunk, Source
from mrhmm_jax.linear_algebra import each_matrix, inverse_root
from mrhmm_jax.numerics import divide_or_zero, matmul
from mrhmm_jax.pytrees import choose, map_outermost, outermost

MOST_FOR_HESSIANS = 24  # Parameters in a row.

_FIRST_DAMPING = 1e-4
_LONGEST_STEP = 2.0  # Of a logarithm or of log odds.
_SPARE_ATTEMPTS = 12
_FORESEEN = 0.2  # The share by which a gain may differ from the forecast.
_WORTH_A_STEP = 0.02  # Of the gain so far. The next E-step changes the problem by more.

Table = Float[Array, "states parameters"]
Matrices = Float[Array, "states parameters parameters"]
Scalar = Float[Array, ""]


class Derivatives(NamedTuple):
    """Sums over the frames, weighted by their posteriors. `curvature` is minus the Hessian."""

    frames: Float[Array, " states"]
    value: Float[Array, " states"]
    gradient: Table
    information: Matrices | Table
    curvature: Any  # Matrices, or None for long rows.


class ParameterLayout(NamedTuple):
    is_free: Bool[Array, "states parameters"]
    is_bounded: Bool[Array, "states parameters"]  # Held as a logarithm, or as log odds.
    shared: int


class _Point(NamedTuple):
    table: Table
    basis: Matrices | None
    found: Derivatives


class _Search(NamedTuple):
    best: _Point
    trial: tuple[Table, Matrices | None]
    hoped: Scalar
    damping: Scalar
    layout: ParameterLayout
    least: Table  # The curvature in each parameter that rounding alone could make.
    gained: Scalar
    going: Bool[Array, ""]


def newton_m_step(
    model: HMM, data: Source, counted: HMM, counts: Any, statistics: Statistics, rules: StepRules
) -> HMM:
    """The model with its density refitted. `counted` gave the counts and the statistics."""
    (part,), (frozen,) = (outermost(HasNewtonStep, tree) for tree in (counted, rules.frozen))

    def attempt(state: _Search) -> _Search:
        found = data.map(_measure, (state.trial, counted, rules), counts)[1]
        return _accept_or_reject(part, state, found)

    def one_more(state: _Search) -> tuple[_Search, None]:
        return data.when(state.going, attempt, state), None

    begun = _initial_state(part, outermost(Derivatives, statistics)[0], frozen, _FIRST_DAMPING)
    if begun.best.found.curvature is None:
        values = data.map(_measure_values, (begun.trial, counted, rules), counts)[1]
        begun = _finished_if_foreseen(part, begun, values)
    best = data.repeat(one_more, begun, rules.gradient_steps + _SPARE_ATTEMPTS)[0].best
    refitted = _moved(part, best.table, frozen)
    return map_outermost(HasNewtonStep, lambda _: refitted, model)


def first_step(part: Any, statistics: Derivatives, frozen: Any) -> Any:
    """A cautious step, for an M-step that has no data on which to check it."""
    return _moved(part, _initial_state(part, statistics, frozen, 1.0).trial[0], frozen)


@compiled
def _moved(part: HasNewtonStep, table: Table, frozen: HasNewtonStep) -> Any:
    return jax.tree.map(
        lambda fixed, old, new: old if fixed else new, frozen, part, part.with_table(table)
    )


@compiled
def _measure(arguments: tuple[Any, HMM, StepRules], chunk: Chunk, counts: Any) -> Any:
    trial, counted, rules = arguments
    frames = counted.frames(chunk, rules.fast_path)
    if counts is None:
        counts = counted.counts(chunk, frames, rules.semiring)[1]
    model = map_outermost(HasNewtonStep, lambda part: part.with_table(*trial), counted)
    return (), outermost(Derivatives, model.statistics(chunk, frames, counts))[0]


@compiled
def _measure_values(arguments: Any, chunk: Chunk, counts: Any) -> Any:
    """The compiler leaves out the derivatives, which are most of the work."""
    return (), _measure(arguments, chunk, counts)[1].value


@compiled
def _finished_if_foreseen(part: HasNewtonStep, state: _Search, values: Array) -> _Search:
    """If a long row's first step gains what its diagonal foretold, it needs no second."""
    value = values + part.with_table(state.trial[0]).log_prior() / len(values)
    gain, noise = _gain(state.best.found, value)
    is_done = (gain >= -noise) & (jnp.abs(gain - state.hoped) <= noise + _FORESEEN * state.hoped)
    table = jnp.where(is_done, state.trial[0], state.best.table)
    return state._replace(best=state.best._replace(table=table), going=~is_done)


def _gain(before: Derivatives, value: Array) -> tuple[Scalar, Scalar]:
    """The gain in the expected log-score, and how much of one rounding could make."""
    size = (jnp.abs(before.value) + before.frames).sum()
    return (value - before.value).sum(), 8 * jnp.finfo(value.dtype).eps * size


@compiled
def _initial_state(part: HasNewtonStep, found: Derivatives, frozen: Any, damping: float) -> _Search:
    layout, table = part.layout(frozen), part.table()
    is_free = layout.is_free & jnp.isfinite(found.gradient).all(1, keepdims=True)
    found, basis, least = _with_prior(part, table, None, found), None, jnp.zeros_like(table)
    if found.curvature is None:
        damping = 1 + damping
    else:
        both = is_free[:, :, None] & is_free[:, None]
        information, curvature = (
            jnp.where(both & jnp.isfinite(own), own, 0.0) for own in found[3:]
        )
        found = found._replace(information=information, curvature=curvature)
        basis = jnp.where(both, jnp.eye(table.shape[1], dtype=table.dtype)[None], 0.0)
        least = (300 * jnp.finfo(table.dtype).eps) ** 2 * _diagonal(
            jnp.abs(curvature) + information
        )
    found = found._replace(gradient=jnp.where(is_free, found.gradient, 0.0))
    zero = jnp.zeros((), table.dtype)
    point, layout = _Point(table, basis, found), layout._replace(is_free=is_free)
    return _propose_step(
        _Search(point, (table, basis), zero, zero + damping, layout, least, zero, zero == 0)
    )


@compiled
def _accept_or_reject(part: HasNewtonStep, state: _Search, found: Derivatives) -> _Search:
    found = _with_prior(part, *state.trial, found)
    if found.curvature is None:
        found = found._replace(gradient=jnp.where(state.layout.is_free, found.gradient, 0.0))
    else:  # A state with no free parameter has a basis of zeros.
        moves = state.layout.is_free.any(1)
        slopes = (
            jnp.where(moves.reshape(-1, *[1] * (own.ndim - 1)), own, 0.0) for own in found[2:]
        )
        found = Derivatives(*found[:2], *slopes)
    gain, noise = _gain(state.best.found, found.value)
    is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(found[1:3])]).all()
    is_kept = is_finite & (gain >= -noise)
    # On a parabola, this is the true curvature along the step over the one that was assumed.
    bend = jnp.where(is_finite, 2 - divide_or_zero(gain, state.hoped), jnp.inf)
    if found.curvature is None:
        factor = jnp.clip(bend, 0.25, 30)
    else:
        factor = jnp.where(is_kept, jnp.where(bend < 1.25, 0.1, 1.0), 30.0)
    state = _propose_step(
        state._replace(
            best=choose(is_kept, _Point(*state.trial, found), state.best),
            damping=jax.lax.stop_gradient(state.damping * factor),
            gained=state.gained + jnp.where(is_kept, gain, 0.0),
        )
    )
    return state._replace(going=state.hoped > jnp.maximum(noise, _WORTH_A_STEP * state.gained))


def _with_prior(
    part: HasNewtonStep, table: Table, basis: Matrices | None, found: Derivatives
) -> Derivatives:
    """The prior's curvature is only a guide if it ties one state to another."""

    def log_prior(steps: Table) -> Scalar:
        return part.with_table(
            table + (steps if basis is None else _times(basis, steps))
        ).log_prior()

    value, gradient = jax.value_and_grad(log_prior)(zeros := jnp.zeros_like(table))
    found = found._replace(
        value=found.value + value / len(table), gradient=found.gradient + gradient
    )
    if found.curvature is None:
        return found
    hessian = jax.jacfwd(lambda step: jax.grad(log_prior)(zeros + step[None]))(zeros[0])
    return found._replace(curvature=found.curvature - hessian)


def _propose_step(state: _Search) -> _Search:
    (table, basis, found), (_, is_bounded, shared) = state.best, state.layout

    def pooled(values: Table) -> Table:
        own = values.shape[1] - shared
        return jnp.concatenate(
            [values[:, :own], jnp.broadcast_to(values[:, own:].sum(0), values[:, own:].shape)], 1
        )

    if basis is None:
        # The spread of the frames' gradients, which far from the maximum is well below their size.
        spread = found.information - 0.9 * divide_or_zero(found.gradient**2, found.frames[:, None])
        curvature = jax.lax.stop_gradient(pooled(jnp.maximum(spread, 0.1 * found.information)))
        step = jnp.nan_to_num(
            divide_or_zero(pooled(found.gradient), state.damping * curvature), nan=0
        )
        step = jnp.where(is_bounded, jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), step)
        return state._replace(trial=(table + step, None), hoped=(step * found.gradient).sum() / 2)
    change = _whitening(
        _curvature(*jax.lax.stop_gradient((found, basis, state.least)), state.damping), shared
    )
    slope, basis = _times(change.mT, found.gradient), matmul(basis, change)
    step = _times(basis, pooled(slope))
    longest = jnp.where(is_bounded, jnp.abs(step), 0.0).max(
        None if shared else 1, keepdims=True, initial=0
    )
    share = jax.lax.stop_gradient(_LONGEST_STEP / jnp.maximum(longest, _LONGEST_STEP))
    hoped = (share * (1 - share / 2) * slope * pooled(slope)).sum()
    return state._replace(trial=(table + share * step, basis), hoped=hoped)


def _curvature(found: Derivatives, basis: Matrices, least: Table, damping: Scalar) -> Matrices:
    assert found.curvature is not None
    hessian, information = (
        jnp.nan_to_num(own, nan=0, posinf=0, neginf=0)
        for own in (found.curvature, damping * found.information)
    )
    sizes = jnp.sqrt(_diagonal(jnp.abs(hessian) + information))
    scale = sizes[:, :, None] * sizes[:, None]
    values, axes = each_matrix(
        jnp.linalg.eigh, jnp.where(scale > 0, divide_or_zero(hessian, scale), 0.0)
    )
    positive = matmul(
        axes * (jnp.abs(values) + 100 * jnp.finfo(values.dtype).eps)[:, None], axes.mT
    )
    return positive * scale + information + matmul(basis.mT * least[:, None], basis)


def _whitening(curvature: Matrices, shared: int) -> Matrices:
    """A change of basis that makes the whole curvature the identity, and keeps the shared alike."""
    own = curvature.shape[-1] - shared
    if not own or not shared:
        whole = curvature if own else curvature.sum(0, keepdims=True)
        return (
            jnp.broadcast_to(inverse_root(whole, 0.0)[0].mT, curvature.shape)
            if whole.size
            else whole
        )
    root = inverse_root(curvature[:, :own, :own], 0.0)[0]
    coupling = matmul(root, curvature[:, :own, own:])
    common = inverse_root((curvature[:, own:, own:] - matmul(coupling.mT, coupling)).sum(0), 0.0)[
        0
    ].T
    upper = jnp.concatenate([root.mT, -matmul(matmul(root.mT, coupling), common)], -1)
    lower = jnp.broadcast_to(
        jnp.pad(common, [(0, 0), (own, 0)]), (len(upper), shared, own + shared)
    )
    return jnp.concatenate([upper, lower], 1)


def _times(matrices: Matrices, rows: Table) -> Table:
    return matmul(matrices, rows[..., None])[..., 0]


def _diagonal(matrices: Matrices) -> Table:
    return jnp.diagonal(matrices, axis1=1, axis2=2)
