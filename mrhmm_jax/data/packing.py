"""Arrange ragged sequences into batches of few shapes, since each shape costs a compilation."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.data.layouts import Lanes, Layout, Networks
from mrhmm_jax.inference.blocks import MIN_STEPS
from mrhmm_jax.inference.recursion import Ends
from mrhmm_jax.inference.topologies import Network, invert_lists

BATCH_FRAMES = 16384
MIN_LANES = 8
FRAMES_PER_SLOT = 16
GRAPH_BATCH_FRAMES = 8192
TILE_FRAMES = 64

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


def _padded(values: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    padded = np.full(shape, fill, np.int32 if values.dtype.kind == "i" else values.dtype)
    padded[tuple(slice(size) for size in values.shape)] = values
    return padded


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
    steps = round_up(length, 4)
    restarts = (np.arange(steps) == steps - length)[:, None]
    layout = Lanes(restarts, None)  # type: ignore[arg-type]
    return Plan(layout, np.array([member]), np.array([steps - length]), steps, 1)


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
    lanes = min(max(BATCH_FRAMES // steps, MIN_LANES), round_up(opened, least=MIN_LANES))
    lanes = lanes if opened > 1 else 1
    lane_of, step_of = np.array(placed).T
    plans, slots = [], steps * lanes // FRAMES_PER_SLOT
    by_batch = np.argsort(lane_of // lanes, kind="stable")
    for chosen in np.split(by_batch, np.cumsum(np.bincount(lane_of // lanes))[:-1]):
        step, lane_in_batch = step_of[chosen], lane_of[chosen] % lanes
        restarts = np.zeros((steps, lanes), bool)
        restarts[step, lane_in_batch] = True
        last_step = step + lengths[members[chosen]] - 1
        last = _padded(last_step, (slots,)), _padded(lane_in_batch, (slots,))
        layout = Lanes(restarts, last)  # type: ignore[arg-type]
        plans.append(
            Plan(layout, members[chosen], step * lanes + lane_in_batch, steps * lanes, slots)
        )
    return plans


def plan_networks(lengths: Lengths, graphs: Sequence[Graph]) -> list[Plan]:
    sizes = np.array([len(graph) for graph in graphs])
    frames = min(GRAPH_BATCH_FRAMES, round_up(lengths.sum(), least=16 * TILE_FRAMES))
    frames = max(frames, round_up(lengths.max()))
    nodes = round_up(max(frames * sizes.sum() / lengths.sum(), sizes.max()), 2, least=256)
    slots = frames // FRAMES_PER_SLOT
    groups: list[list[int]] = [[]]
    frames_used = nodes_used = 0
    for member in np.argsort(lengths, kind="stable").tolist():
        frames_used, nodes_used = frames_used + lengths[member], nodes_used + sizes[member]
        if frames_used > frames or nodes_used > nodes or len(groups[-1]) == slots:
            groups.append([])
            frames_used, nodes_used = lengths[member], sizes[member]
        groups[-1].append(member)
    distinct = list({id(graph): graph for graph in graphs}.values())
    shape = _NetworkShape(
        frames,
        nodes,
        slots,
        steps=round_up(lengths.max(), 2, least=256),
        links=max(len(graph.sources) for graph in distinct),
        fan_out=max(
            np.bincount(graph.sources[graph.sources >= 0]).max(initial=1) for graph in distinct
        ),
        finals=round_up(max(np.isfinite(graph.final).sum() for graph in distinct), least=4),
    )
    return [_join(np.array(group), lengths, graphs, shape) for group in groups]


class _NetworkShape(NamedTuple):
    frames: int
    nodes: int
    slots: int
    steps: int
    links: int
    fan_out: int
    finals: int


def _join(
    members: Int[np.ndarray, " members"],
    all_lengths: Lengths,
    graphs: Sequence[Graph],
    shape: _NetworkShape,
) -> Plan:
    lengths = all_lengths[members]
    starts = np.cumsum(lengths) - lengths
    sources = np.full((shape.links, shape.nodes), -1, np.int32)
    branching, entry = np.full(sources.shape, -np.inf), np.full(shape.nodes, -np.inf)
    states, first_frame, last_frame = np.zeros((3, shape.nodes), np.int32)
    end_nodes = np.zeros((shape.finals, shape.slots), np.int32)
    end_weights = np.full(end_nodes.shape, -np.inf)
    wanted = np.zeros((shape.frames // TILE_FRAMES, graphs[0].model_states), bool)
    offset = 0
    for slot, (member, start, length) in enumerate(zip(members, starts, lengths, strict=True)):
        graph = graphs[member]
        span, links = slice(offset, offset + len(graph)), len(graph.sources)
        sources[:links, span] = np.where(graph.sources >= 0, graph.sources + offset, -1)
        branching[:links, span], entry[span] = graph.branching, graph.initial
        states[span], first_frame[span], last_frame[span] = graph.states, start, start + length - 1
        finals = np.flatnonzero(np.isfinite(graph.final))
        end_nodes[: len(finals), slot] = finals + offset
        end_weights[: len(finals), slot] = graph.final[finals]
        wanted[start // TILE_FRAMES : (start + length - 1) // TILE_FRAMES + 1, graph.states] = True
        offset += len(graph)
    outlets = _padded(invert_lists(sources, shape.nodes)[0], (shape.fan_out, shape.nodes), -1)
    slot_of = _padded(np.repeat(np.arange(len(members)), lengths), (shape.frames,), shape.slots)
    last_step = _padded(lengths - 1, (shape.slots,))
    arrays = (
        Network(np.maximum(sources, 0), branching, outlets),  # type: ignore[arg-type]
        *(states, first_frame, last_frame, entry),
        Ends(last_step, np.zeros_like(last_step), end_nodes, end_weights),  # type: ignore[arg-type]
        *(np.int32(lengths.max()), slot_of, wanted),
    )
    return Plan(Networks(*arrays, shape.steps), members, starts, shape.frames, shape.slots)  # type: ignore
