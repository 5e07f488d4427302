"""Gradient steps within EM, for parameters that have no closed-form update.

At the current parameters, the gradient of the expected log-score is that of the log-likelihood. So
the steps climb the objective itself, one pass over the data each, and any that lowers it is undone
and tried again at half the size.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.numerics import finite_or_zero
from mrhmm_jax.training.passes import gradients
from mrhmm_jax.training.requests import Work, call, over_data

DEFAULT_OPTIMISER = optax.adam(0.05, b1=0.5, b2=0.99)


class Ascent(NamedTuple):
    optimiser_state: Any
    step_size: float


def checked_optimiser(optimiser: Any) -> optax.GradientTransformation:
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            f"the optimiser must be one of optax's, such as optax.adam(0.05), not {optimiser!r}"
        )
    return optimiser


def searches_lines(state: Any) -> bool:
    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds))
    return any(isinstance(node, kinds) for node in nodes)


def visible(model: HMM, free: HMM) -> HMM:
    """What an optimiser sees. Weight decay would turn a structural minus infinity into NaN."""
    return jax.tree.map(finite_or_zero, eqx.filter(model, free))


@partial(compiled, light=True)
def begin(model: HMM, free: HMM, optimiser: optax.GradientTransformation) -> Ascent:
    return Ascent(optimiser.init(visible(model, free)), 1.0)


@partial(compiled, light=True)
def log_prior(model: HMM) -> Float[Array, ""]:
    return model.log_prior()


def loss_gradient(model: HMM, free: HMM, gradient: HMM, frames: ArrayLike) -> HMM:
    """The gradient of the negative objective per frame, given that of the log-likelihood."""
    moving, fixed = eqx.partition(model, free)
    prior = jax.grad(lambda moving: eqx.combine(moving, fixed).log_prior())(moving)
    return jax.tree.map(lambda data, prior: -(data + prior) / frames, gradient, prior)


def moved(model: HMM, free: HMM, updates: HMM) -> HMM:
    """The model after the updates, with its floors restored and nothing else changed."""
    constrained = eqx.apply_updates(model, updates).constrained()
    return eqx.combine(eqx.filter(constrained, free), eqx.filter(model, free, inverse=True))


@partial(compiled, light=True)
def take_step(
    model: HMM,
    free: HMM,
    gradient: HMM,
    optimiser: optax.GradientTransformation,
    state: Any,
    frames: Float[Array, ""],
    size: Float[Array, ""],
) -> tuple[HMM, Any]:
    """One step on the negative objective per frame, given the gradient of the log-likelihood."""
    loss = loss_gradient(model, free, gradient, frames)
    updates, state = optimiser.update(loss, state, visible(model, free))
    return moved(model, free, jax.tree.map(lambda update: size * update, updates)), state


class Climber:
    def __init__(self, free: HMM, optimiser: Any, semiring: Semiring, steps: int) -> None:
        self._optimiser = DEFAULT_OPTIMISER if optimiser is None else checked_optimiser(optimiser)
        self._free, self._semiring, self._steps = free, semiring, steps

    def begin(self, model: HMM) -> Ascent:
        ascent = begin(model, self._free, self._optimiser)
        if searches_lines(ascent.optimiser_state):
            raise InputError(
                "within EM the optimiser cannot search along a line; use it with `fit_gradient`"
            )
        return ascent

    def climb(
        self, model: HMM, ascent: Ascent, lengths: Int[np.ndarray, " sequences"]
    ) -> Work[tuple[HMM, Ascent]]:
        free, number = self._free, model.log_initial.dtype.type
        here = yield over_data(gradients, model, self._semiring, free)
        possible = here.totals > -np.inf
        frames = number(lengths[possible].sum())
        objective = here.totals[possible].sum() + float((yield call(log_prior, model)))
        state, size = ascent
        for _ in range(self._steps):
            trial, state = yield call(
                take_step, model, free, here.summed, self._optimiser, state, frames, number(size)
            )
            there = yield over_data(gradients, trial, self._semiring, free)
            reached = there.totals[possible].sum() + float((yield call(log_prior, trial)))
            if objective <= reached < np.inf:
                model, here, objective, size = trial, there, reached, min(1.25 * size, 1.0)
            else:
                size /= 2
        return model, Ascent(state, size)
