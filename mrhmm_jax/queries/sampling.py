"""Draw new sequences from a model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_is_model, check_key
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.arrays import aux_tracks, checked_lengths
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.lane_packing import round_up
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.numerics import finite_or_zero, log_sum
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.validation import check_data


class Sample(NamedTuple):
    data: Sequences
    states: list[Int[np.ndarray, " time"]]


class Walker(NamedTuple):
    """Where a walk is, about to emit. `history[k]` holds the outputs `k + 1` frames back."""

    state: Int[Array, ""]
    mode: Int[Array, ""]
    position: Int[Array, ""]
    history: Float[Array, "lags dim"]


def _at_targets(values: Float[Array, " states"], targets: Int[Array, " *exits"]) -> Array:
    return jnp.where(targets >= 0, values[targets], -jnp.inf)


def walk(
    key: PRNGKeyArray,
    model: HMM,
    start: Walker,
    aux: Float[Array, "time aux"],
    guide: Float[Array, "time states"],
) -> tuple[Float[Array, "time dim"], Float[Array, "time aux"], Int[Array, " time"]]:
    """Emit a frame for each row of `aux`. `guide[t]` adds log weight to the state after frame t."""
    targets, lags = model.transitions.successors(), model.needs().lags

    def step(walker: Walker, inputs: Any) -> tuple[Walker, Any]:
        (rate_key, frame_key, exit_key, mode_key), aux_row, bias = inputs
        state, mode, position, history = walker
        earlier = {lag: history[lag - 1][None] for lag in lags}
        frame = Frames(jnp.zeros_like(history[:1]), aux_row[None], position[None], earlier)
        if model.modes is not None:
            rates = model.modes.emission.sample(rate_key, frame, mode, mode).outputs
            frame = replace(frame, aux=frame.aux.at[:, np.array(model.modes.columns)].set(rates))
        frame = model.emission.sample(frame_key, frame, state, mode)
        exits = model.transitions.exits(frame)[:, state, :, 0]
        exits = exits[:, jnp.minimum(mode, exits.shape[1] - 1)]
        exits += _at_targets(bias, targets[:, state])
        if model.modes is not None:
            mode = jax.random.categorical(mode_key, model.modes.log_switches[mode])
        following = targets[jax.random.categorical(exit_key, exits), state]
        history = jnp.concatenate([frame.outputs, history[:-1]])
        return Walker(following, mode, position + 1, history), (
            frame.outputs[0],
            frame.aux[0],
            state,
        )

    return jax.lax.scan(step, start, (jax.random.split(key, (len(aux), 4)), aux, guide))[1]


@compiled
def _sample(key: PRNGKeyArray, model: HMM, aux: Array, lengths: Any) -> Any:
    exits = log_sum(jnp.moveaxis(model.transitions.usual_exits()[..., 0], 2, 0))
    targets = model.transitions.successors()

    def one_back(ahead: Array, _: None) -> tuple[Array, Array]:
        further = log_sum(exits + _at_targets(ahead, targets))
        return further - finite_or_zero(further.max()), ahead

    # Row k: the log weight of ending as the model requires, k steps on from each state.
    reach = jax.lax.scan(one_back, model.log_final, length=aux.shape[1])[1]

    def one(key: PRNGKeyArray, aux: Array, length: Array) -> Any:
        state_key, mode_key, walk_key = jax.random.split(key, 3)
        opening = model.log_initial + reach[length - 1]
        mode = jnp.zeros((), int)
        if model.modes is not None:
            mode = jax.random.categorical(mode_key, model.modes.log_initial)
        history = jnp.zeros(
            (max(model.needs().lags, default=1), len(model.output_units)), aux.dtype
        )
        start = Walker(
            jax.random.categorical(state_key, opening), mode, jnp.zeros((), int), history
        )
        guide = reach[jnp.maximum(length - 2 - jnp.arange(len(aux)), 0)]
        return walk(walk_key, model, start, aux, guide), opening.max() > -jnp.inf

    return jax.vmap(one)(jax.random.split(key, len(aux)), aux, lengths)


def given_tracks(model: HMM, aux: Any, lengths: Any) -> Sequences:
    """Blank sequences that carry the aux tracks on which new frames are to be conditioned."""
    needs, width = model.needs(), len(model.aux_units)
    if aux is not None:
        given = aux_tracks(aux, lengths)
    elif needs.columns - set(needs.modelled_columns):
        raise InputError("this model conditions on aux columns, so give `aux` tracks")
    elif lengths is None:
        raise InputError("give the `lengths` of the sequences")
    else:
        lengths = checked_lengths(lengths)
        given = aux_tracks(np.full((lengths.sum(), width * bool(needs.columns)), np.nan), lengths)
    for column in set(needs.modelled_columns) & set(range(given.all_aux.shape[1])):
        if not np.isnan(given.all_aux[:, column]).all():
            raise InputError(f"this model draws aux column {column} itself; fill it with NaN")
        given.all_aux[:, column] = model.aux_units.centre[column]
    blank = np.zeros((len(given.all_aux), len(model.output_units)))
    data = dataclasses.replace(given, all_outputs=blank)
    check_data(model, data)
    return data


def standard_aux(model: HMM, data: Sequences) -> Float[np.ndarray, "frames aux"]:
    """The aux tracks as the model's parts see them: no columns if they read none."""
    if not model.needs().columns:
        return np.zeros((len(data.all_aux), 0))
    return model.aux_units.to_standard(data.all_aux)


def check_samples(model: HMM) -> None:
    check_is_model(model)
    if reason := model.needs().not_a_density:
        raise InputError(f"this model cannot be sampled: {reason}")


def drawn_outputs(model: HMM, outputs: np.ndarray) -> np.ndarray:
    if not np.isfinite(outputs).all():
        raise InputError("the drawn outputs grow without bound; is the model's recursion unstable?")
    return model.output_units.to_user(outputs)


def sample(key: PRNGKeyArray, model: HMM, aux: Any = None, *, lengths: Any = None) -> Sample:
    """Draw one sequence for each aux track, or of each length. Paths end as the model requires.

    That ending is conditioned on exactly if the arcs are fixed, and by their usual weights if not.
    """
    check_key(key)
    check_samples(model)
    given = given_tracks(model, aux, lengths)
    used = np.arange(round_up(given.lengths.max()))[None] < given.lengths[:, None]
    standard = standard_aux(model, given)
    padded = np.zeros((*used.shape, standard.shape[1]))
    padded[used] = standard
    (outputs, tracks, states), possible = _sample(key, model, as_float(padded), given.lengths)
    for member in np.flatnonzero(~np.asarray(possible)):
        raise InputError(
            f"no path of this model has {given.lengths[member]} frames (sequence {member})"
        )
    if drawn := list(model.needs().modelled_columns):
        given.all_aux[:, drawn] = model.aux_units.to_user(np.asarray(tracks)[used])[:, drawn]
    data = dataclasses.replace(given, all_outputs=drawn_outputs(model, np.asarray(outputs)[used]))
    return Sample(data, data.split(np.asarray(states)[used]))
