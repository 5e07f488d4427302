"""The M-step of parameters that have no closed form: gradient steps on the expected log-score.

The E-step's posteriors are held fixed, so a step needs no recursion, and scores only the states
that were visited. A step that lowers the expected log-score is undone, so EM still never falls.

Nothing is carried from one iteration to the next. Each row of each parameter starts with a step
size of one over the frames that inform it, which is about Newton's in standard units, and then
takes the size that the change in its own gradient suggests (Barzilai and Borwein 1988).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM, Statistics
from mrhmm_jax.core.optimisers import moved, visible, with_prior
from mrhmm_jax.core.rules import StepRules
from mrhmm_jax.data.chunk import Chunk, Source
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.inference.trellis import Weights
from mrhmm_jax.numerics import divide_or_zero
from mrhmm_jax.pytrees import choose, replace

_LONGEST_STEP = 1.0  # In standard units.
_FIRST_STEP = 0.05  # Before anything is known of the curvature.
_SPARE_ATTEMPTS = 12  # While no step has been kept, and one could still gain more than rounding.
_TILE_FRAMES = 32

Scalar = Float[Array, ""]


def expected_score(
    model: HMM, free: HMM, chunk: Chunk, frames: Frames, counts: Weights
) -> tuple[Scalar, HMM]:
    """The sum of counts times log weights, and its gradient in the free leaves."""
    moving, fixed = eqx.partition(model, free)
    if frames.wanted is not None and len(frames.wanted) > 1:
        mass = counts.scores.sum(1).reshape(model.states, -1, _TILE_FRAMES).sum(-1)
        frames = replace(frames, wanted=jnp.finfo(mass.dtype).eps < mass.T)

    def score(moving: HMM) -> Scalar:
        weights = eqx.combine(moving, fixed).weights(chunk, frames)
        terms = jax.tree.map(lambda n, w: (n * jnp.where(n > 0, w, 0.0)).sum(), counts, weights)
        return jnp.stack(jax.tree.leaves(terms)).sum()

    return jax.value_and_grad(score)(moving)


@compiled
def _measure(arguments: tuple[HMM, HMM, StepRules], chunk: Chunk, counts: Weights | None) -> Any:
    trial, counted, rules = arguments
    frames = trial.frames(chunk, rules.fast_path)
    if counts is None:
        counts = counted.counts(chunk, frames, rules.semiring)[1]
    return (), expected_score(trial, rules.free, chunk, frames, counts)


class _Ascent(NamedTuple):
    model: HMM
    value: Scalar
    gradient: HMM
    sizes: HMM
    optimiser_state: Any
    attempts: Int[Array, ""]  # The first takes no step, and only measures.
    kept: Int[Array, ""]
    going: Bool[Array, ""]


def gradient_m_step(
    model: HMM, data: Source, counted: HMM, counts: Any, occupancy: Array, rules: StepRules
) -> HMM:
    def attempt(state: _Ascent) -> _Ascent:
        trial, optimiser_state = _propose_step(state, occupancy, rules)
        measured = data.map(_measure, (trial, counted, rules), counts)[1]
        return _accept_or_reject(state, trial, optimiser_state, measured, rules)

    def one_more(state: _Ascent) -> tuple[_Ascent, None]:
        return data.when(state.going, attempt, state), None

    attempts = 1 + rules.gradient_steps + _SPARE_ATTEMPTS
    return data.repeat(one_more, _initial_state(model, occupancy, rules), attempts)[0].model


def unchecked_step(model: HMM, statistics: Statistics, free: HMM) -> HMM:
    """One short step, for an M-step that has no data on which to check it."""
    gradient = with_prior(model, free, 0.0, statistics.gradient)[1]
    sizes = _first_sizes(gradient, statistics.occupancy)
    return moved(model, free, _steps(sizes, gradient, _FIRST_STEP))


def _by_row(reduce: Callable[..., Array], leaf: Array) -> Array:
    return reduce(leaf, tuple(range(1, leaf.ndim)), keepdims=True)


def _first_sizes(parameters: HMM, occupancy: Float[Array, " states"]) -> HMM:
    def size(leaf: Array) -> Array:
        frames = occupancy if leaf.shape[:1] == occupancy.shape else occupancy.sum()
        sizes = jnp.broadcast_to(1 / (1 + frames), leaf.shape[:1])
        return jnp.expand_dims(sizes, range(1, leaf.ndim))

    return jax.tree.map(size, parameters)


def _steps(sizes: HMM, gradient: HMM, longest: ArrayLike) -> HMM:
    def step(size: Array, slope: Array) -> Array:
        reach = size * _by_row(partial(jnp.max, initial=0), jnp.abs(slope))
        return slope * size * (longest / jnp.maximum(reach, longest))

    return jax.tree.map(step, sizes, gradient)


@compiled
def _initial_state(model: HMM, occupancy: Array, rules: StepRules) -> _Ascent:
    parameters, zero = visible(model, rules.free), jnp.zeros((), int)
    sizes, state = _first_sizes(parameters, occupancy), None
    if rules.optimiser is not None:
        sizes, state = jax.tree.map(jnp.ones_like, sizes), rules.optimiser.init(parameters)
    value, flat = jnp.array(-jnp.inf, occupancy.dtype), jax.tree.map(jnp.zeros_like, parameters)
    return _Ascent(model, value, flat, sizes, state, zero, zero, jnp.array(True))


@compiled
def _propose_step(state: _Ascent, occupancy: Array, rules: StepRules) -> tuple[HMM, Any]:
    longest = jnp.where(state.attempts > 1, _LONGEST_STEP, _FIRST_STEP)
    steps, after = _steps(state.sizes, state.gradient, longest), None
    if rules.optimiser is not None:
        loss = jax.tree.map(lambda slope: -slope / occupancy.sum(), state.gradient)
        before, position = state.optimiser_state, visible(state.model, rules.free)
        steps, after = rules.optimiser.update(loss, before, position)
        steps = jax.tree.map(lambda n, s: n * s * (state.attempts > 0), state.sizes, steps)
        after = choose(state.attempts > 0, after, before)
    return moved(state.model, rules.free, steps), after


@compiled
def _accept_or_reject(
    state: _Ascent, trial: HMM, optimiser_state: Any, measured: Any, rules: StepRules
) -> _Ascent:
    value, gradient = with_prior(trial, rules.free, *measured)
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradient))]
    better = (value >= state.value) & jnp.stack(finite).all()
    steps = jax.tree.map(
        jnp.subtract, *(visible(each, rules.free) for each in (trial, state.model))
    )

    def next_size(size: Array, step: Array, before: Array, after: Array) -> Array:
        if rules.optimiser is not None:
            return jnp.where(better, size, size / 2)
        length, rise = _by_row(jnp.sum, step**2), _by_row(jnp.sum, step * before)
        bend = rise - _by_row(jnp.sum, step * jnp.where(jnp.isfinite(after), after, -before))
        secant = divide_or_zero(length, jnp.maximum(bend, rise / jnp.where(better, 16, 0.5)))
        return jnp.where(rise > 0, secant, size)

    sizes = jax.tree.map(next_size, state.sizes, steps, state.gradient, gradient)
    hoped = sum(map(jnp.sum, jax.tree.leaves(jax.tree.map(jnp.multiply, steps, state.gradient))))
    kept, attempts = state.kept + better, state.attempts + 1
    matters = hoped > 10 * jnp.finfo(value.dtype).eps * jnp.abs(state.value)
    going = (attempts <= rules.gradient_steps) | ((kept < 2) & matters)
    model, value, gradient = choose(better, (trial, value, gradient), state[:3])
    return _Ascent(model, value, gradient, sizes, optimiser_state, attempts, kept, going)
