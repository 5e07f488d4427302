"""Arrange ragged sequences into chunks of few shapes, since each shape costs a compilation."""

import bisect
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from mrhmm_jax.inference.blocks import MIN_STEPS, block_count
from mrhmm_jax.inference.lanes import Lanes
from mrhmm_jax.inference.layouts import Layout
from mrhmm_jax.platforms import Platform, limits

CHUNK_FRAMES = 16384
MOST_FRAMES = 131072
MIN_LANES = 8
FAST_LANES = 32  # With fewer, the fixed cost of each step shows.
FRAMES_PER_SLOT = 16

Lengths = Int[np.ndarray, " sequences"]


class ChunkPlan(NamedTuple):
    """One chunk: its layout, its sequences, and the place of the first frame of each."""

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


def plan_lanes(lengths: Lengths, snug: bool = False, platform: Platform = "cpu") -> list[ChunkPlan]:
    order = np.argsort(-lengths, kind="stable")
    long, short = np.split(order, [np.count_nonzero(lengths >= MIN_STEPS)])
    plans = []
    # A sequence runs alone, in blocks, if too few others are long enough to run beside it.
    while len(long) and lengths[long].sum() < limits(platform).fewest_lanes * lengths[long[0]]:
        plans.append(_plan_single(long[0], lengths[long[0]], platform))
        long = long[1:]
    snug = snug or lengths.sum() > CHUNK_FRAMES
    groups = [group for group in (long, short) if len(group)]
    return plans + [plan for group in groups for plan in _fill(group, lengths, snug)]


def _plan_single(member: int, length: int, platform: Platform) -> ChunkPlan:
    # An accelerator runs sequences of one size together, so it is given few sizes.
    frames = round_up(length, 4 if platform == "cpu" else 1)
    lanes = block_count(frames, platform)
    lane, step = divmod(frames - length, frames // lanes)
    restarts, ends = np.zeros((2, frames // lanes, lanes), bool)
    restarts[step, lane] = ends[-1, -1] = True
    starts = np.array([step * lanes + lane])
    layout = Lanes(restarts, ends, starts, None, platform)  # type: ignore[arg-type]
    return ChunkPlan(layout, np.array([member]), starts, frames, 1)


def _fill(members: Int[np.ndarray, " members"], lengths: Lengths, snug: bool) -> list[ChunkPlan]:
    """Best-fit packing, longest first."""
    longest = lengths[members[0]]
    steps = round_up(longest, 8, FRAMES_PER_SLOT) if snug else round_up(longest, least=128)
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
    lanes = lane_count(steps, opened, snug)
    lane_of, step_of = np.array(placed).T
    fullest = int(np.bincount(lane_of // lanes).max())
    plans, slots = [], round_up(fullest) if snug else steps * lanes // FRAMES_PER_SLOT
    by_chunk = np.argsort(lane_of // lanes, kind="stable")
    for chosen in np.split(by_chunk, np.cumsum(np.bincount(lane_of // lanes))[:-1]):
        step, lane_in_chunk = step_of[chosen], lane_of[chosen] % lanes
        last = step + lengths[members[chosen]] - 1
        restarts, ends = np.zeros((2, steps, lanes), bool)
        restarts[step, lane_in_chunk] = ends[last, lane_in_chunk] = True
        starts = step * lanes + lane_in_chunk
        edges: Any = (padded(each, (slots,)) for each in (starts, last * lanes + lane_in_chunk))
        layout = Lanes(restarts, ends, *edges)  # type: ignore[arg-type]
        plans.append(ChunkPlan(layout, members[chosen], starts, steps * lanes, slots))
    return plans


def lane_count(steps: int, needed: int, snug: bool) -> int:
    most = max(CHUNK_FRAMES // steps, min(FAST_LANES, MOST_FRAMES // steps), MIN_LANES)
    if not snug:
        return 1 if needed == 1 else max(min(most, round_up(needed)), MIN_LANES)
    # An even number of chunks keeps two cores busy to the end.
    chunks = 1 if needed <= most else 2 * -(-needed // (2 * most))
    lanes = -(-needed // chunks)
    return lanes if lanes <= 2 * MIN_LANES else -(-lanes // MIN_LANES) * MIN_LANES
