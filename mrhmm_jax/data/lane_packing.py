"""Arrange ragged sequences into batches of few shapes, since each shape costs a compilation."""

import bisect
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mrhmm_jax.data.layouts import Lanes, Layout
from mrhmm_jax.inference.blocks import MIN_STEPS, block_count

BATCH_FRAMES = 16384
MOST_FRAMES = 131072
MIN_LANES = 8
FAST_LANES = 64  # LLVM unrolls a loop over fewer lanes, and then fails to vectorise it.
FRAMES_PER_SLOT = 16

Lengths = Int[np.ndarray, " sequences"]


class Plan(NamedTuple):
    """One batch: its layout, its sequences, and the place of the first frame of each."""

    layout: Layout
    members: Int[np.ndarray, " members"]
    starts: Int[np.ndarray, " members"]
    frames: int
    slots: int


def round_up(size: float, steps_per_octave: int = 1, least: int = 1) -> int:
    """The next size on a coarse ladder, so that data of similar size share a compilation."""
    size = max(int(np.ceil(size)), least)
    step = max((1 << (size - 1).bit_length()) // (2 * steps_per_octave), 1)
    return -(-size // step) * step


def padded(values: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    whole = np.full(shape, fill, np.int32 if values.dtype.kind in "iu" else values.dtype)
    whole[tuple(slice(size) for size in values.shape)] = values
    return whole


def plan_lanes(lengths: Lengths) -> list[Plan]:
    order = np.argsort(-lengths, kind="stable")
    long, short = np.split(order, [np.count_nonzero(lengths >= MIN_STEPS)])
    plans = []
    # A sequence runs alone, in blocks, if too few others are long enough to run beside it.
    while len(long) and lengths[long].sum() < MIN_LANES * lengths[long[0]]:
        plans.append(_plan_single(long[0], lengths[long[0]]))
        long = long[1:]
    return plans + [plan for group in (long, short) if len(group) for plan in _fill(group, lengths)]


def _plan_single(member: int, length: int) -> Plan:
    frames = round_up(length, 4)
    lanes = block_count(frames)
    lane, step = divmod(frames - length, frames // lanes)
    restarts = np.zeros((frames // lanes, lanes), bool)
    restarts[step, lane] = True
    starts = np.array([step * lanes + lane])
    layout = Lanes(restarts, starts, None)  # type: ignore[arg-type]
    return Plan(layout, np.array([member]), starts, frames, 1)


def _fill(members: Int[np.ndarray, " members"], lengths: Lengths) -> list[Plan]:
    """Best-fit packing, longest first."""
    steps = round_up(lengths[members[0]], least=128)
    sizes = np.maximum(lengths[members], FRAMES_PER_SLOT).tolist()
    rooms: list[tuple[int, int]] = []
    placed, opened = [], 0
    for size in sizes:
        tightest = bisect.bisect_left(rooms, (size, 0))
        if tightest < len(rooms):
            room, lane = rooms.pop(tightest)
        else:
            room, lane, opened = steps, opened, opened + 1
        placed.append((lane, steps - room))
        if room - size >= sizes[-1]:
            bisect.insort(rooms, (room - size, lane))
    lanes = max(BATCH_FRAMES // steps, min(FAST_LANES, MOST_FRAMES // steps))
    lanes = max(min(lanes, round_up(opened)), MIN_LANES)
    lanes = lanes if opened > 1 else 1
    lane_of, step_of = np.array(placed).T
    plans, slots = [], steps * lanes // FRAMES_PER_SLOT
    by_batch = np.argsort(lane_of // lanes, kind="stable")
    for chosen in np.split(by_batch, np.cumsum(np.bincount(lane_of // lanes))[:-1]):
        step, lane_in_batch = step_of[chosen], lane_of[chosen] % lanes
        restarts = np.zeros((steps, lanes), bool)
        restarts[step, lane_in_batch] = True
        last_step = step + lengths[members[chosen]] - 1
        last = padded(last_step, (slots,)), padded(lane_in_batch, (slots,))
        starts = step * lanes + lane_in_batch
        layout = Lanes(restarts, padded(starts, (slots,)), last)  # type: ignore[arg-type]
        plans.append(Plan(layout, members[chosen], starts, steps * lanes, slots))
    return plans
