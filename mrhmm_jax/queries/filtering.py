"""What the frames so far say about the present: the forward recursion from a carried belief."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core import kernels
from mrhmm_jax.core.emission import by_mode
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.lanes import Lanes
from mrhmm_jax.inference.logarithms import InLogarithms
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.inference.trellis import Weights
from mrhmm_jax.numerics import log_normalise, log_sum
from mrhmm_jax.pytrees import replace
from mrhmm_jax.queries.sampling import both_aux
from mrhmm_jax.queries.scoring import by_frame
from mrhmm_jax.validation import check_data

Cells = Float[Array, "states #modes frames"]


class Carry(NamedTuple):
    """All that the past says about what follows. `history[:, k]` is `k + 1` frames back."""

    predicted: Float[np.ndarray, "sequences states modes"]  # Log weights of the next frame's cells.
    position: Int[np.ndarray, " sequences"]
    history: Float[np.ndarray, "sequences lags dim"]  # In standard units.
    beliefs: Float[np.ndarray, "sequences states modes"] | None = (
        None  # Of the last frame, in logs.
    )


class Stretch(NamedTuple):
    """Each frame's filtered probabilities and its log density given the past, in standard units."""

    cells: Float[np.ndarray, "frames states modes"]
    log_densities: Float[np.ndarray, " frames"]
    carry: Carry
    forecasts: Float[np.ndarray, "frames states modes"]  # The cells before each frame is seen.


def blank_carry(model: HMM, data: Sequences) -> Carry:
    history = np.zeros((len(data), max(model.needs().lags, default=1), len(model.output_units)))
    return Carry(np.zeros(0), np.zeros(len(data), np.int32), history)


def initial_carry(model: HMM, data: Sequences) -> Carry:
    """What is known before the first frame of each sequence."""
    carry = blank_carry(model, data)
    frames = jax.tree.map(lambda leaf: leaf[data.starts], host_frames(model, data, carry)[0])
    cells = np.moveaxis(np.asarray(_first_cells(model, frames)), -1, 0)
    return carry._replace(predicted=np.broadcast_to(cells, (len(data), *cells.shape[1:])))


@compiled
def _first_cells(model: HMM, frames: Frames) -> Float[Array, "states modes #frames"]:
    cells = model.initial_log_weights(hooks(model.transitions).log_transitions(frames), frames)
    return (
        cells
        if model.modes is None
        else cells + log_normalise(model.modes.log_initial)[None, :, None]
    )


def host_frames(model: HMM, data: Sequences, carry: Carry) -> tuple[Frames, np.ndarray]:
    """The frames that follow `carry`, one sequence after another, and the history after them."""
    outputs, (aux, given) = model.output_units.to_standard(data.all_outputs), both_aux(model, data)
    depth, numbers = carry.history.shape[1], np.arange(len(data))
    # Each sequence follows its own history, so that a lag never reaches another sequence.
    firsts = data.starts + depth * (numbers + 1)
    rows = np.repeat(firsts, data.lengths) + positions(data.lengths)
    back = 1 + np.arange(depth)
    extended = np.empty((len(outputs) + depth * len(data), outputs.shape[1]))
    extended[rows], extended[firsts[:, None] - back] = outputs, carry.history
    earlier = {lag: extended[rows - lag] for lag in model.needs().lags}
    position = (np.repeat(carry.position, data.lengths) + positions(data.lengths)).astype(np.int32)
    gaps = bool(data.output_gaps.any() or np.isnan(carry.history).any()), bool(np.isnan(aux).any())
    frames = Frames(outputs, aux, position, earlier, None, *gaps, given_aux=given)  # type: ignore[arg-type]
    if model.needs().looks_ahead:
        goes_on = positions(data.lengths) < np.repeat(data.lengths - 1, data.lengths)
        frames = replace(frames, aux_ahead=aux[np.arange(len(aux)) + goes_on])
    return frames, extended[(firsts + data.lengths)[:, None] - back]


@compiled
def _filter(
    model: HMM, frames: Frames, lanes: Lanes, masks: Cells, openings: Cells, blind: bool
) -> Any:
    """`masks` rule states out, and `openings` has log weights wherever a sequence resumes."""
    scores, resumes = masks, lanes.restarts.reshape(1, 1, -1)
    if not blind:
        scores += by_mode(model.emission.scores(frames))
        scores += 0.0 if model.modes is None else model.modes.evidence(frames)[None]
    exits = hooks(model.transitions).log_transitions(frames)
    switches = None if model.modes is None else model.modes.switches()
    beliefs = lanes.filtered(Weights(scores + openings, exits, switches), model.topology)
    onward = _onward(model, frames, beliefs)
    earlier = lanes.rolled(onward.reshape(-1, len(frames)), 1).reshape(onward.shape)
    ahead = jnp.where(resumes, openings, earlier)
    densities = log_sum((ahead + scores).reshape(-1, len(frames)))
    return beliefs, densities, onward, jnp.exp(ahead)


@compiled
def _onward(model: HMM, frames: Frames, beliefs: Cells) -> Cells:
    switches = None if model.modes is None else model.modes.switches()[..., None]
    exits = hooks(model.transitions).log_transitions(frames)
    return InLogarithms(model.topology, Sum()).advance(beliefs, exits, switches)


def resumed(model: HMM, data: Sequences, carry: Carry) -> Carry:
    """The carry, with the step into these data taken again if their covariates govern it."""
    if carry.beliefs is None or not model.needs().looks_ahead:
        return carry
    firsts = jax.tree.map(lambda leaf: leaf[data.starts], host_frames(model, data, carry)[0])
    beliefs: Any = np.moveaxis(carry.beliefs, 0, -1)
    predicted = _onward(model, replace(firsts, aux_ahead=firsts.aux), beliefs)
    return carry._replace(predicted=np.moveaxis(np.asarray(predicted), -1, 0))


def _allowed(model: HMM, data: Sequences) -> Bool[np.ndarray, "frames states"]:
    if data.known is not None:
        return (data.known[:, None] < 0) | (data.known[:, None] == np.arange(model.states))
    everywhere = np.broadcast_to(True, (len(data.all_outputs), model.states))
    return everywhere if data.allowed is None else data.allowed


def advance(model: HMM, data: Sequences, carry: Carry, *, blind: bool = False) -> Stretch:
    """Filter the frames that follow `carry`. `blind` lets time pass without scoring them."""
    frames, history = host_frames(model, data, carry)
    carry = resumed(model, data, carry)
    dtype, by_chunk = carry.predicted.dtype, []
    masks = np.where(_allowed(model, data), 0, -np.inf).astype(dtype).T[:, None]
    openings = np.zeros((*carry.predicted.shape[1:], len(frames)), dtype)
    openings[..., data.starts] = np.moveaxis(carry.predicted, 0, -1)
    for chunk, _, rows in data.packed():
        own = jax.tree.map(lambda leaf, rows=rows: leaf[rows], frames)
        given: Any = chunk.layout, masks[..., rows], openings[..., rows], blind
        found = _filter(model, own, *given)
        by_chunk.append([np.moveaxis(np.asarray(each), -1, 0) for each in found])
    cells, densities, onward, forecasts = (
        np.concatenate(data.unpack(each)) for each in zip(*by_chunk, strict=True)
    )
    lasts = data.starts + data.lengths - 1
    after = Carry(onward[lasts], carry.position + data.lengths, history, cells[lasts])
    return Stretch(np.exp(cells), densities.astype(float), after, forecasts)


@dataclass(frozen=True)
class Filtered:
    """The result of `filter_states`, from which filtering or a forecast can go on.

    Attributes:
        states: The filtered probabilities of the latest frames, `[time, states]` for each sequence.
        log_likelihood: That of all the frames so far, without final weights, `[sequences]`.
        carry: What the next call needs to know of the past.
    """

    states: list[Float[np.ndarray, "time states"]]
    log_likelihood: Float[np.ndarray, " sequences"]
    carry: Carry = field(repr=False)


def filter_states(model: HMM, data: Sequences | Batch, *, after: Filtered | None = None) -> Any:
    """Filtering: each frame's state probabilities given the frames up to it.

    They are zeros from the frame at which a sequence becomes impossible.

    Args:
        model: The model.
        data: `Sequences`, or a `Batch`.
        after: The result for the previous frames of the same sequences, in the same order, to
            filter online. Not for a batch.

    Returns:
        A `Filtered`, with `states` and `log_likelihood`. For a batch, only the probabilities,
            `[sequences, time, states]`.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> past = mr.filter_states(model, data)
        >>> now = mr.filter_states(model, mr.sequences([5.1]), after=past)
        >>> now.states[0].round().tolist()
        [[0.0, 1.0]]
    """
    if isinstance(data, Batch):
        if after is not None or not isinstance(data.stacks[0].layout, Lanes):
            raise InputError("a batch is filtered from its start, and cannot follow graphs")
        return by_frame(kernels.filtered, model, data, Sum(), 0)
    data = check_data(model, data, streamed=True, resumed=after is not None)
    if data.graphs is not None:
        raise InputError("sequences that follow graphs cannot be filtered")
    carry = initial_carry(model, data) if after is None else carried(model, after, len(data))
    cells, densities, carry, _ = advance(model, data, carry)
    before = 0 if after is None else after.log_likelihood
    totals = before + np.add.reduceat(densities + log_jacobians(model, data), data.starts)
    return Filtered(data.split(cells.sum(-1).clip(max=1)), totals, carry)


def log_jacobians(model: HMM, data: Sequences) -> Float[np.ndarray, " frames"]:
    """What turns each frame's log density into the user's units."""
    densities = 0.0 - ~np.isnan(data.all_outputs) @ np.log(model.output_units.spread)
    for column in model.needs().modelled_columns:
        densities -= ~np.isnan(data.all_aux[:, column]) * np.log(model.aux_units.spread[column])
    return densities


def carried(model: HMM, past: object, sequences: int | None = None) -> Carry:
    if not isinstance(past, Filtered):
        raise InputError(f"expected the result of `filter_states`, not a {type(past).__name__}")
    if sequences not in (None, len(past.states)):
        raise InputError(f"{len(past.states)} sequences were filtered, but {sequences} follow")
    cells = model.states, model.topology.memory if model.modes is None else len(model.modes)
    history = max(model.needs().lags, default=1), len(model.output_units)
    if (past.carry.predicted.shape[1:], past.carry.history.shape[1:]) != (cells, history):
        raise InputError("the earlier frames were filtered by a model of another shape")
    return past.carry
