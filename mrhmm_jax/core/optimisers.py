"""What any gradient step on a model needs, in EM or outside it."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.numerics import add_trees, finite_or_zero
from mrhmm_jax.pytrees import outermost


def checked_optimiser(optimiser: Any) -> Any:
    import optax  # Plain EM does not wait for this import.

    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(
            f"the optimiser must be one of optax's, such as optax.adam(0.05), not {optimiser!r}"
        )
    return optimiser


def searches_lines(optimiser: Any, model: HMM, free: HMM) -> bool:
    import optax

    state = jax.eval_shape(lambda: checked_optimiser(optimiser).init(visible(model, free)))
    kinds: Any = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    return bool(outermost(kinds, state))


def visible(model: HMM, free: HMM) -> HMM:
    """What an optimiser sees. Weight decay would turn a structural minus infinity into NaN."""
    return jax.tree.map(finite_or_zero, eqx.filter(model, free))


def with_prior(model: HMM, free: HMM, value: Any, gradient: HMM) -> tuple[Float[Array, ""], HMM]:
    """A log-likelihood and its gradient in the `free` leaves, with the log prior added."""
    moving, fixed = eqx.partition(model, free)
    prior = jax.value_and_grad(lambda moving: eqx.combine(moving, fixed).log_prior())(moving)
    return add_trees((value, gradient), prior)


def moved(model: HMM, free: HMM, updates: HMM) -> HMM:
    """The model after the updates, with its floors restored and nothing else changed."""
    constrained = eqx.apply_updates(model, updates).constrained()
    return eqx.combine(eqx.filter(constrained, free), eqx.filter(model, free, inverse=True))
