"""What the frames so far say about the future."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_key
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.data.categories import level_values
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.queries import sampling
from mrhmm_jax.queries.filtering import (
    Carry,
    Filtered,
    advance,
    carried,
    filter_states,
    host_frames,
    resumed,
)


@dataclass(frozen=True)
class Forecast:
    r"""The result of `forecast`, in your units. Step 0 is the frame after the last one seen.

    Attributes:
        states: The probability of each state, `[sequences, steps, states]`.
        means: Those of the outputs, `[sequences, steps, dim]`; circular for an angle.
        variances: In the same shape. For an angle, $-2 \log R$, where $R$ is the mean resultant
            length.
        draws: Simulated futures, `[sequences, draws, steps, dim]`; None unless a key was given.
    """

    states: Float[np.ndarray, "sequences steps states"]
    means: Float[np.ndarray, "sequences steps dim"]
    variances: Float[np.ndarray, "sequences steps dim"]
    draws: Float[np.ndarray, "sequences draws steps dim"] | None


def forecast(
    model: HMM,
    past: Sequences | Filtered,
    steps: int,
    aux: Any = None,
    *,
    key: PRNGKeyArray | None = None,
    draws: int = 1000,
) -> Forecast:
    """Forecast the next states and outputs of each sequence.

    The result is exact if the model conditions on nothing but the given `aux`, and its emission has
    `moments`. Otherwise (with lagged frames, say) it is estimated from simulated futures.

    Args:
        model: The model.
        past: The sequences so far, or the result of `filter_states` on them.
        steps: How many frames ahead.
        aux: The future aux, `[steps, aux]` for each sequence, if the model conditions on any.
        key: A JAX random key with which to simulate futures. It is required where the result is not
            exact.
        draws: How many futures to simulate for each sequence.

    Returns:
        A `Forecast`, with `states`, `means`, `variances` and `draws`.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> mr.forecast(model, data, steps=2).means.round().tolist()
        [[[5.0], [5.0]]]
    """
    sampling.check_samples(model)
    check_count("steps", steps)
    check_count("draws", draws, least=2)
    past = filter_states(model, past) if isinstance(past, Sequences) else past
    carry = carried(model, past)
    for member in np.flatnonzero(carry.predicted.max((1, 2)) == -np.inf):
        raise InputError(f"sequence {member} is impossible under this model, so it has no future")
    shape = len(past.states), steps, -1
    if getattr(aux, "shape", None) == shape[:2] and len(model.aux_units) == 1:
        aux = np.asarray(aux)[..., None]
    future = sampling.given_tracks(model, aux, [steps] * shape[0] if aux is None else None, True)
    if future.lengths.tolist() != [steps] * shape[0]:
        raise InputError(f"aux must hold {shape[0]} tracks of {steps} frames each")
    carry = resumed(model, future, carry)
    exact_states = not model.transitions.reads_outputs and _is_exogenous(model, model.transitions)
    frames = host_frames(model, future, carry)[0]
    exact_outputs = exact_states and _is_exogenous(model, model.emission)
    exact_outputs = exact_outputs and has_moments(model, frames)
    drawn = None
    if key is not None:
        check_key(key)
        tracks = as_float(sampling.both_aux(model, future).swapaxes(0, 1))
        outputs, visits = _futures(key, model, carry, tracks, steps, draws)
        drawn, states = sampling.drawn_outputs(model, np.asarray(outputs)), np.asarray(visits)
        means, variances = _pooled(model, np.full((1, draws, 1, 1), 1 / draws), drawn, 0.0, (1,))
        variances *= draws / (draws - 1)
    elif not exact_outputs:
        raise InputError("this model's forecast is simulated: give `key=jax.random.key(0)`")
    if exact_states:
        cells = advance(model, future, carry, blind=True).cells
        states = cells.sum(-1)
    if exact_outputs:
        means, variances = expected_outputs(model, frames, cells)
    return Forecast(
        states.reshape(shape).clip(max=1), means.reshape(shape), variances.reshape(shape), drawn
    )


def _is_exogenous(model: HMM, part: Any) -> bool:
    """Whether a part reads nothing that the model itself would have to draw."""
    needs, drawn = part.needs(), set(model.needs().modelled_columns)
    return not needs.lags and not needs.columns & drawn


@compiled
def _futures(
    key: PRNGKeyArray, model: HMM, carry: Carry, aux: Array, steps: int, draws: int
) -> tuple[Float[Array, "sequences draws steps dim"], Float[Array, "sequences steps states"]]:
    def one(key: PRNGKeyArray, carry: Any, aux: Array) -> tuple[Array, Array]:
        cell_key, walk_key = jax.random.split(key)
        cell = jax.random.categorical(cell_key, carry.predicted.ravel())
        state, mode = jnp.divmod(cell, carry.predicted.shape[1])
        start = sampling.Walker(state, mode, carry.position, carry.history)
        unguided = jnp.zeros((steps, model.states * model.topology.memory), aux.dtype)
        outputs, _, states = sampling.walk(walk_key, model, start, aux, unguided)
        return outputs, jax.nn.one_hot(states, model.states)

    sequences = len(carry.position)
    outputs, visits = jax.vmap(jax.vmap(one, (0, None, None)))(
        jax.random.split(key, (sequences, draws)),
        carry,
        aux.reshape(sequences, steps, *aux.shape[1:]),
    )
    return outputs, visits.mean(1)


@compiled
def _moments(model: HMM, frames: Frames) -> Any:
    return hooks(model.emission).moments(frames)


def has_moments(model: HMM, frames: Frames) -> bool:
    """A method that is older than the hook may have its name and argument, but not its result."""
    found = jax.eval_shape(lambda: _moments(model, frames))
    return isinstance(found, tuple | list) and [getattr(own, "ndim", 0) for own in found] == [4, 4]


@compiled
def cdf_bounds(model: HMM, frames: Frames) -> Any:
    return hooks(model.emission).cdf_bounds(frames)


def cell_moments(
    model: HMM, frames: Frames
) -> tuple[Float[np.ndarray, "frames states modes dim"], ...]:
    """The means and variances in the user's units, in which a level counts as its value."""
    units = model.output_units
    means, variances = (np.asarray(each, np.float64) for each in _moments(model, frames))
    means, variances = np.broadcast_arrays(units.to_user(means), variances * units.spread**2)
    means, variances = means.copy(), variances.copy()
    for column, (_, levels) in enumerate(units.headings):
        if (values := level_values(levels)) is None:
            continue
        at = (units.to_standard(np.full(frames.outputs.shape, n)) for n in range(len(values)))
        bounds = [cdf_bounds(model, replace(frames, outputs=own)) for own in at]
        if bounds[0] is not None:
            chances = np.stack(
                [np.subtract(upper, lower)[..., column] for lower, upper in bounds], -1
            )
            means[..., column] = mean = chances @ values
            variances[..., column] = chances @ values**2 - mean**2
    return means, variances


def expected_outputs(
    model: HMM, frames: Frames, cells: Float[np.ndarray, "frames states modes"]
) -> tuple[Float[np.ndarray, "frames dim"], Float[np.ndarray, "frames dim"]]:
    """The mean and variance of each frame's outputs, given the probabilities of its cells."""
    shares = cells / np.maximum(cells.sum((1, 2), keepdims=True), np.finfo(float).tiny)
    centres, within = cell_moments(model, frames)
    return _pooled(model, shares[..., None], centres, within, (1, 2))


def _pooled(
    model: HMM, shares: np.ndarray, centres: np.ndarray, within: Any, axes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a mixture, which for an angle are circular."""
    means = (shares * centres).sum(axes, keepdims=True)
    variances, means = (shares * (within + (centres - means) ** 2)).sum(axes), means.squeeze(axes)
    if angles := list(model.needs().angles):
        resultants = (shares * np.exp(1j * centres - within / 2)).sum(axes)[..., angles]
        means[..., angles], variances[..., angles] = (
            np.angle(resultants),
            -2 * np.log(np.abs(resultants)),
        )
    return means, variances
