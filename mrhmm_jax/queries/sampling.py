"""Draw new sequences from a model."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.compilation import compiled, is_tracing
from mrhmm_jax.core.checks import check_columns, check_is_model, check_key
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.data.arrays import aux_tracks, checked_lengths, split_tracks
from mrhmm_jax.data.categories import as_given, user_values
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.lane_packing import round_up
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.namespaces import is_traced
from mrhmm_jax.numerics import finite_or_zero, log_sum
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.validation import by_name, check_data


class TracedSequences(NamedTuple):
    """What `Sequences` hold of a sample, as a tree of arrays."""

    outputs: list[Float[Array, "time dim"]]
    aux: list[Float[Array, "time aux"]]

    @property
    def all_outputs(self) -> Float[Array, "frames dim"]:
        return jnp.concatenate(self.outputs, -2)

    @property
    def all_aux(self) -> Float[Array, "frames aux"]:
        return jnp.concatenate(self.aux, -2)


class Sample(NamedTuple):
    """The result of `sample`.

    Attributes:
        data: The drawn `Sequences`.
        states: The states behind them, `[time]` for each sequence.
    """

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


def _onward(model: HMM, exits: Exits, cell: Int[Array, ""]) -> Float[Array, " cells"]:
    """For a topology with memory: the log weight of each cell after this one."""
    shape = model.states, model.topology.memory, 1
    belief = jnp.log(jax.nn.one_hot(cell, shape[0] * shape[1], dtype=exits.dtype)).reshape(shape)
    return log_sum(model.topology.arriving(belief, exits)).ravel()


def _blank_frame(model: HMM, aux: Float[Array, "2 aux"]) -> Frames:
    outputs = jnp.zeros((1, len(model.output_units)), aux.dtype)
    earlier = dict.fromkeys(model.needs().lags, outputs)
    return Frames(outputs, aux[:1], jnp.zeros(1, int), earlier, given_aux=aux[1:])


def walk(
    key: PRNGKeyArray,
    model: HMM,
    start: Walker,
    aux: Float[Array, "time 2 aux"],
    guide: Float[Array, "time cells"],
) -> tuple[Float[Array, "time dim"], Float[Array, "time aux"], Int[Array, " time"]]:
    """Emit a frame for each row of `aux`. `guide[t]` adds log weight to the state after frame t."""
    targets, lags = model.transitions.successors(), model.needs().lags

    def step(walker: Walker, inputs: Any) -> tuple[Walker, Any]:
        (rate_key, frame_key, exit_key, mode_key), aux_row, ahead, bias = inputs
        state, mode, position, history = walker
        earlier = {lag: history[lag - 1][None] for lag in lags}
        frame = Frames(
            jnp.zeros_like(history[:1]),
            aux_row[:1],
            position[None],
            earlier,
            given_aux=aux_row[1:],
            aux_ahead=ahead[:1],
        )
        if model.modes is not None:
            rates = model.modes.emission.sample(rate_key, frame, mode, mode).outputs
            drawn, units = np.array(model.modes.columns), model.aux_units
            given = rates * units.scale[drawn] + units.rounded_centre[drawn]
            frame = replace(
                frame,
                aux=frame.aux.at[:, drawn].set(rates),
                given_aux=aux_row[1:].at[:, drawn].set(given),
            )
        frame = model.emission.sample(frame_key, frame, state, mode)
        exits = hooks(model.transitions).log_transitions(frame)
        if (memory := model.topology.memory) > 1:
            cells = _onward(model, exits, state * memory + mode) + bias
            following, mode = jnp.divmod(jax.random.categorical(exit_key, cells), memory)
        else:
            exits = exits[:, state, jnp.minimum(mode, exits.shape[2] - 1), 0]
            exits += _at_targets(bias, targets[:, state])
            following = targets[jax.random.categorical(exit_key, exits), state]
        if model.modes is not None:
            mode = jax.random.categorical(mode_key, model.modes.log_switches[mode])
        history = jnp.concatenate([frame.outputs, history[:-1]])
        return Walker(following, mode, position + 1, history), (
            frame.outputs[0],
            frame.aux[0],
            state,
        )

    return jax.lax.scan(
        step, start, (jax.random.split(key, (len(aux), 4)), aux, jnp.roll(aux, -1, 0), guide)
    )[1]


@compiled
def _sample(key: PRNGKeyArray, model: HMM, aux: Array, lengths: Any) -> Any:
    exits = log_sum(jnp.moveaxis(model.transitions.usual_exits()[..., 0], 2, 0))
    targets, memory = model.transitions.successors(), model.topology.memory
    if memory > 1:
        usual = hooks(model.transitions).log_transitions(
            _blank_frame(model, jnp.zeros_like(aux[0, 0]))
        )
        cells = jnp.arange(model.states * memory)
        exits = jax.vmap(partial(_onward, model, usual), out_axes=1)(cells)
        targets = jnp.broadcast_to(cells[:, None], exits.shape)

    def one_back(ahead: Array, _: None) -> tuple[Array, Array]:
        further = log_sum(exits + _at_targets(ahead, targets))
        return further - finite_or_zero(further.max()), ahead

    # Row k: the log weight of ending as the model requires, k steps on from each state.
    reach = jax.lax.scan(one_back, model.log_final.repeat(memory), length=aux.shape[1])[1]

    def one(key: PRNGKeyArray, aux: Array, length: Array) -> Any:
        state_key, mode_key, walk_key = jax.random.split(key, 3)
        first = replace(_blank_frame(model, aux[0]), aux_ahead=aux[min(1, len(aux) - 1), :1])
        opening = model.initial_log_weights(
            hooks(model.transitions).log_transitions(first), first
        ).ravel()
        opening += reach[length - 1]
        state, mode = jnp.divmod(jax.random.categorical(state_key, opening), memory)
        if model.modes is not None:
            mode = jax.random.categorical(mode_key, model.modes.log_initial)
        history = jnp.zeros(
            (max(model.needs().lags, default=1), len(model.output_units)), aux.dtype
        )
        start = Walker(state, mode, jnp.zeros((), int), history)
        guide = reach[jnp.maximum(length - 2 - jnp.arange(len(aux)), 0)]
        return walk(walk_key, model, start, aux, guide), opening.max() > -jnp.inf

    return jax.vmap(one)(jax.random.split(key, len(aux)), aux, lengths)


def _check_conditions(model: HMM, aux: Any, lengths: Any) -> None:
    if aux is None and model.needs().columns - set(model.needs().modelled_columns):
        raise InputError("this model conditions on aux columns, so give `aux` tracks")
    if aux is None and lengths is None:
        raise InputError("give the `lengths` of the sequences")


def given_tracks(model: HMM, aux: Any, lengths: Any, resumed: bool = False) -> Sequences:
    """Blank sequences that carry the aux tracks on which new frames are to be conditioned."""
    needs, width = model.needs(), len(model.aux_units)
    _check_conditions(model, aux, lengths)
    if aux is not None:
        given = by_name(aux_tracks(aux, lengths), "aux", model.aux_units)
    else:
        lengths = checked_lengths(lengths)
        given = aux_tracks(np.full((lengths.sum(), width * bool(needs.columns)), np.nan), lengths)
    for column in set(needs.modelled_columns) & set(range(given.all_aux.shape[1])):
        if not np.isnan(given.all_aux[:, column]).all():
            raise InputError(f"this model draws aux column {column} itself; fill it with NaN")
        given.all_aux[:, column] = model.aux_units.centre[column]
    units = model.output_units
    blank = np.tile(units.centre + units.spread, (len(given.all_aux), 1))
    data = dataclasses.replace(given, all_outputs=blank, output_headings=units.headings)
    return check_data(model, data, streamed=True, resumed=resumed, blank=True)


def both_aux(model: HMM, data: Sequences) -> Float[np.ndarray, "2 frames aux"]:
    """The aux tracks in standard units and as given; no columns if the model reads none."""
    if not model.needs().columns:
        return np.zeros((2, len(data.all_aux), 0))
    return np.stack([model.aux_units.to_standard(data.all_aux), data.all_aux])


def check_samples(model: HMM) -> None:
    check_is_model(model)
    if reason := model.needs().not_a_density:
        raise InputError(f"this model cannot be sampled: {reason}")


def drawn_outputs(model: HMM, outputs: np.ndarray) -> np.ndarray:
    if not np.isfinite(outputs).all():
        raise InputError("the drawn outputs grow without bound; is the model's recursion unstable?")
    return user_values(model.output_units.to_user(outputs), model.output_units.headings)


def sample(key: PRNGKeyArray, model: HMM, aux: Any = None, *, lengths: Any = None) -> Sample:
    """Simulate new sequences and their states from a model.

    Paths end as the model requires, such as in the last state of a left-to-right model. That ending
    is conditioned on exactly if the arcs are fixed, and by their usual weights if not.

    Under `jit`, `vmap` or `grad`, `aux` must be arrays and `lengths` plain numbers. The result's
    `data` then has only `outputs`, `aux`, `all_outputs` and `all_aux`, and an impossible length
    gives NaN.

    Args:
        key: A JAX random key.
        model: The model.
        aux: A `[time, aux]` array for each sequence, in any form that `sequences` takes, if the
            model conditions on any. Fill the columns that the model draws itself with NaN.
        lengths: The length of each sequence. With `aux`, it is as for `sequences`.

    Returns:
        A `Sample`, which unpacks as `data, states`.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> drawn, states = mr.sample(jax.random.key(1), model, lengths=[4, 6])
        >>> drawn
        Sequences(2 sequences, 10 frames, dim=1, aux=0)
    """
    check_key(key)
    check_samples(model)
    if is_traced(key, model, aux) or is_tracing():
        return _traced_sample(key, model, aux, lengths)
    given = given_tracks(model, aux, lengths)
    used = np.arange(round_up(given.lengths.max()))[None] < given.lengths[:, None]
    rows = both_aux(model, given).swapaxes(0, 1)
    padded = np.zeros((*used.shape, *rows.shape[1:]))
    padded[used] = rows
    (outputs, tracks, states), possible = _sample(key, model, as_float(padded), given.lengths)
    for member in np.flatnonzero(~np.asarray(possible)):
        raise InputError(
            f"no path of this model has {given.lengths[member]} frames (sequence {member})"
        )
    if drawn := list(model.needs().modelled_columns):
        given.all_aux[:, drawn] = model.aux_units.to_user(np.asarray(tracks)[used])[:, drawn]
    values, headings = (
        drawn_outputs(model, np.asarray(outputs)[used]),
        as_given(given.output_headings),
    )
    data = dataclasses.replace(given, all_outputs=values, output_headings=headings)
    return Sample(data, data.split(np.asarray(states)[used]))


def _traced_sample(key: PRNGKeyArray, model: HMM, aux: Any, lengths: Any) -> Any:
    _check_conditions(model, aux, lengths)
    needs, units = model.needs(), model.aux_units
    if aux is None:
        tracks = [
            jnp.zeros((length, len(units) * bool(needs.columns)))
            for length in checked_lengths(lengths)
        ]
    else:
        tracks = split_tracks(aux, lengths)
    sizes, drawn = (
        np.array([len(track) for track in tracks]),
        np.isin(np.arange(len(units)), needs.modelled_columns),
    )
    given = jnp.stack(
        [jnp.pad(track, [(0, sizes.max() - len(track)), (0, 0)], "edge") for track in tracks]
    )
    check_columns(model, len(model.output_units), given.shape[-1])
    both = jnp.zeros((*given.shape[:2], 2, 0))
    if needs.columns:
        centre = units.rounded_centre + units.centre_remainder
        given = jnp.where(drawn, centre, given)
        both = jnp.stack([(given - centre) / units.scale, given], 2)
    (outputs, standard, states), possible = _sample(key, model, both, sizes)
    if needs.columns:
        given = jnp.where(drawn, standard * units.scale + centre, given)
    units = model.output_units
    outputs = jnp.where(
        possible[:, None, None],
        user_values(
            outputs * units.scale + units.centre_remainder + units.rounded_centre, units.headings
        ),
        jnp.nan,
    )
    cut = [
        [own[:size] for own, size in zip(table, sizes, strict=True)]
        for table in (outputs, given, states)
    ]
    return Sample(TracedSequences(*cut[:2]), cut[2])  # type: ignore[arg-type]
