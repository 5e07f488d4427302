"""What the frames so far say about the present and the future."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.families.covariate_transitions import CovariateTransitions
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.queries import sampling
from mrhmm_jax.queries.filtering import Carry, advance, host_frames, opening
from mrhmm_jax.reports.gaussians import expected_outputs
from mrhmm_jax.validation import check_data, check_key


@dataclass(frozen=True)
class Filtered:
    """`states` covers the latest chunk. `log_likelihood` covers all, but has no final weights."""

    states: list[Float[np.ndarray, "time states"]]
    log_likelihood: Float[np.ndarray, " sequences"]
    carry: Carry = field(repr=False)


@dataclass(frozen=True)
class Forecast:
    """Step 0 is the frame after the last one seen. `draws` is None unless a key was given."""

    states: Float[np.ndarray, "sequences steps states"]
    means: Float[np.ndarray, "sequences steps dim"]
    variances: Float[np.ndarray, "sequences steps dim"]
    draws: Float[np.ndarray, "sequences draws steps dim"] | None


def filter_states(model: HMM, data: Sequences, *, after: Filtered | None = None) -> Filtered:
    """Each frame's state probabilities given the frames up to it; zeros once that is impossible.

    Args:
        after: The result for the previous chunk of the same sequences, in the same order.
    """
    check_data(model, data)
    if data.graphs is not None:
        raise InputError("sequences that follow graphs cannot be filtered")
    carry = opening(model, len(data)) if after is None else _carried(model, after, len(data))
    cells, densities, carry = advance(model, data, carry)
    densities -= ~np.isnan(data.all_outputs) @ np.log(model.output_units.spread)
    for column in model.needs().modelled_columns:
        densities -= ~np.isnan(data.all_aux[:, column]) * np.log(model.aux_units.spread[column])
    before = 0 if after is None else after.log_likelihood
    totals = before + np.add.reduceat(densities, data.starts)
    return Filtered(data.split(cells.sum(-1)), totals, carry)


def _carried(model: HMM, past: object, sequences: int | None = None) -> Carry:
    if not isinstance(past, Filtered):
        raise InputError(f"expected the result of `filter_states`, not a {type(past).__name__}")
    if sequences not in (None, len(past.states)):
        raise InputError(f"{len(past.states)} sequences were filtered, but {sequences} follow")
    if list(map(np.shape, past.carry)) != list(map(np.shape, opening(model, len(past.states)))):
        raise InputError("the earlier frames were filtered by a model of another shape")
    return past.carry


def forecast(
    model: HMM,
    past: Sequences | Filtered,
    steps: int,
    aux: Any = None,
    *,
    key: PRNGKeyArray | None = None,
    draws: int = 1000,
) -> Forecast:
    """The distribution of the next `steps` states and outputs of each sequence.

    It is exact if the model conditions on nothing but the given `aux`. Otherwise (with lagged
    frames, say) it is estimated from simulated futures, which need a `key`.

    Args:
        aux: The future aux tracks, `steps` frames each, if the model conditions on any.
    """
    sampling.check_samples(model)
    check_count("steps", steps)
    check_count("draws", draws, least=2)
    past = filter_states(model, past) if isinstance(past, Sequences) else past
    carry = _carried(model, past)
    for member in np.flatnonzero(carry.predicted.max((1, 2)) == -np.inf):
        raise InputError(f"sequence {member} is impossible under this model, so it has no future")
    shape = len(past.states), steps, -1
    if getattr(aux, "shape", None) == shape[:2] and len(model.aux_units) == 1:
        aux = np.asarray(aux)[..., None]
    future = sampling.given_tracks(model, aux, [steps] * shape[0] if aux is None else None)
    if future.lengths.tolist() != [steps] * shape[0]:
        raise InputError(f"aux must hold {shape[0]} tracks of {steps} frames each")
    exact_states = _is_exogenous(model, model.transitions, (FixedTransitions, CovariateTransitions))
    exact_outputs = exact_states and _is_exogenous(model, model.emission, (GaussianMixture,))
    drawn = None
    if key is not None:
        check_key(key)
        tracks = as_float(sampling.standard_aux(model, future))
        outputs, visits = _futures(key, model, carry, tracks, steps, draws)
        drawn, states = sampling.drawn_outputs(model, np.asarray(outputs)), np.asarray(visits)
        means, variances = drawn.mean(1), drawn.var(1, ddof=1)
    elif not exact_outputs:
        raise InputError("this model's forecast is simulated: give `key=jax.random.key(0)`")
    if exact_states:
        cells = advance(model, future, carry, blind=True).cells
        states = cells.sum(-1)
    if exact_outputs:
        means, variances = expected_outputs(model, host_frames(model, future, carry)[0], cells)
    return Forecast(states.reshape(shape), means.reshape(shape), variances.reshape(shape), drawn)


def _is_exogenous(model: HMM, part: Any, kinds: tuple[type, ...]) -> bool:
    """Whether a part is known to read nothing that the model itself would have to draw."""
    needs, drawn = part.needs(), set(model.needs().modelled_columns)
    return type(part) in kinds and not needs.lags and not needs.columns & drawn


@compiled
def _futures(
    key: PRNGKeyArray, model: HMM, carry: Carry, aux: Array, steps: int, draws: int
) -> tuple[Float[Array, "sequences draws steps dim"], Float[Array, "sequences steps states"]]:
    def one(key: PRNGKeyArray, carry: Any, aux: Array) -> tuple[Array, Array]:
        cell_key, walk_key = jax.random.split(key)
        cell = jax.random.categorical(cell_key, carry.predicted.ravel())
        state, mode = jnp.divmod(cell, carry.predicted.shape[1])
        start = sampling.Walker(state, mode, carry.position, carry.history)
        unguided = jnp.zeros((steps, model.states), aux.dtype)
        outputs, _, states = sampling.walk(walk_key, model, start, aux, unguided)
        return outputs, jax.nn.one_hot(states, model.states)

    sequences = len(carry.position)
    outputs, visits = jax.vmap(jax.vmap(one, (0, None, None)))(
        jax.random.split(key, (sequences, draws)),
        carry,
        aux.reshape(sequences, steps, aux.shape[1]),
    )
    return outputs, visits.mean(1)
