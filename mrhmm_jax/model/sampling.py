"""Draw new sequences from a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.data.arrays import sequences
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.packing import round_up
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.model.checks import check_data
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.numerics import finite_or_zero, log_sum
from mrhmm_jax.parts import as_float, replace


class Sample(NamedTuple):
    data: Sequences
    states: list[Int[np.ndarray, " time"]]


class Walker(NamedTuple):
    """Where a walk is, about to emit. `history[k]` holds the outputs `k + 1` frames back."""

    state: Int[Array, ""]
    mode: Int[Array, ""]
    position: Int[Array, ""]
    history: Float[Array, "lags dim"]


def successors(model: HMM) -> Int[Array, "exits states"]:
    """The state that each exit leads to."""
    exits = model.transitions.usual_exits()[:, :, :1]
    topology = model.transitions.topology
    numbers = jnp.arange(model.states, dtype=exits.dtype)[None, :, None, None]
    arriving = jnp.broadcast_to(numbers, topology.arrivals(exits).shape)
    return topology.departures(arriving)[:, :, 0, 0].astype(int)


def walk(
    key: PRNGKeyArray,
    model: HMM,
    start: Walker,
    aux: Float[Array, "time aux"],
    guide: Float[Array, "time states"],
) -> tuple[Float[Array, "time dim"], Float[Array, "time aux"], Int[Array, " time"]]:
    """Emit a frame for each row of `aux`. `guide[t]` adds log weight to the state after frame t."""
    targets, lags = successors(model), model.needs().lags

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
        exits = exits[:, jnp.minimum(mode, exits.shape[1] - 1)] + bias[targets[:, state]]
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
def _sample(keys: PRNGKeyArray, model: HMM, aux: Array, lengths: Array) -> Any:
    exits, targets = (
        log_sum(jnp.moveaxis(model.transitions.usual_exits()[..., 0], 2, 0)),
        successors(model),
    )

    def one_back(ahead: Array, _: None) -> tuple[Array, Array]:
        further = log_sum(exits + ahead[targets])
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

    return jax.vmap(one)(keys, aux, lengths)


def given_tracks(model: HMM, aux: Any, lengths: Any) -> Sequences:
    """Blank sequences that carry the aux tracks on which new frames are to be conditioned."""
    needs = model.needs()
    if needs.not_a_density:
        raise InputError(f"this model cannot be sampled: {needs.not_a_density}")
    if aux is None:
        if lengths is None or needs.columns - set(needs.modelled_columns):
            raise InputError("give `aux` tracks" + " or `lengths`" * (not needs.columns))
        aux = [
            np.full((length, len(model.aux_units) or 1), np.nan)
            for length in np.atleast_1d(lengths)
        ]
        lengths = None
    given = sequences(aux, lengths=lengths)
    tracks = (
        given.all_outputs
        if needs.columns
        else np.zeros((len(given.all_outputs), len(model.aux_units)))
    )
    blank = np.zeros((len(tracks), len(model.output_units)))
    data = Sequences(blank, tracks.copy(), given.lengths, given.names)
    for column in set(needs.modelled_columns) & set(range(tracks.shape[1])):
        if not np.isnan(tracks[:, column]).all():
            raise InputError(f"this model draws aux column {column} itself; fill it with NaN")
        data.all_aux[:, column] = 0
    check_data(model, data)
    return data


def sample(key: PRNGKeyArray, model: HMM, aux: Any = None, *, lengths: Any = None) -> Sample:
    """Draw one sequence for each aux track, or of each length. Paths end as the model requires."""
    given = given_tracks(model, aux, lengths)
    used = np.arange(round_up(given.lengths.max()))[None] < given.lengths[:, None]
    padded = np.zeros((*used.shape, len(model.aux_units)))
    padded[used] = model.aux_units.to_standard(given.all_aux)
    keys = jax.random.split(key, len(given))
    (outputs, tracks, states), possible = _sample(
        keys, model, as_float(padded), jnp.asarray(given.lengths)
    )
    for member in np.flatnonzero(~np.asarray(possible)):
        raise InputError(
            f"no path of this model has {given.lengths[member]} frames (sequence {member})"
        )
    drawn = list(model.needs().modelled_columns)
    given.all_aux[:, drawn] = model.aux_units.to_user(np.asarray(tracks)[used])[:, drawn]
    outputs = model.output_units.to_user(np.asarray(outputs)[used])
    data = Sequences(outputs, given.all_aux, given.lengths, given.names)
    return Sample(data, data.split(np.asarray(states)[used]))
