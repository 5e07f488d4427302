"""Gradient steps within EM, for parameters that have no closed-form update.

At the current parameters, the gradient of the expected log-score is that of the log-likelihood. So
the steps climb the objective itself, one pass over the data each, and any that lowers it is undone
and tried again at half the size.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.numerics import finite_or_zero
from mrhmm_jax.parts import as_float
from mrhmm_jax.training.passes import gradients, run_pass

DEFAULT_OPTIMISER = optax.adam(0.05, b1=0.5, b2=0.99)


class Ascent(NamedTuple):
    optimiser_state: Any
    step_size: float


def begin(model: HMM, free: HMM, optimiser: optax.GradientTransformation) -> Ascent:
    return Ascent(optimiser.init(jax.tree.map(finite_or_zero, eqx.filter(model, free))), 1.0)


@compiled
def log_prior(model: HMM) -> Float[Array, ""]:
    return model.log_prior()


@compiled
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
    moving, fixed = eqx.partition(model, free)
    prior = jax.grad(lambda moving: eqx.combine(moving, fixed).log_prior())(moving)
    loss = jax.tree.map(lambda data, prior: -(data + prior) / frames, gradient, prior)
    # Structural zeros are minus infinity, which weight decay would turn into NaN.
    updates, state = optimiser.update(loss, state, jax.tree.map(finite_or_zero, moving))
    moved = jax.tree.map(lambda value, update: value + size * update, moving, updates)
    constrained = eqx.combine(moved, fixed).constrained()
    return eqx.combine(eqx.filter(constrained, free), fixed), state


def climb(
    model: HMM,
    data: Sequences,
    semiring: Semiring,
    free: HMM,
    optimiser: optax.GradientTransformation,
    ascent: Ascent,
    steps: int,
) -> tuple[HMM, Ascent]:
    here = run_pass(gradients, model, data, semiring, free)
    possible = here.totals > -np.inf
    frames = as_float(data.lengths[possible].sum())
    objective = here.totals[possible].sum() + float(log_prior(model))
    state, size = ascent
    for _ in range(steps):
        trial, state = take_step(model, free, here.summed, optimiser, state, frames, as_float(size))
        there = run_pass(gradients, trial, data, semiring, free)
        reached = there.totals[possible].sum() + float(log_prior(trial))
        if reached >= objective:
            model, here, objective, size = trial, there, reached, min(1.25 * size, 1.0)
        else:
            size /= 2
    return model, Ascent(state, size)
