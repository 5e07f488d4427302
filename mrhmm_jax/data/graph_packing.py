"""Join the graphs of sequences of like length into chunks of one shape."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.data.lane_packing import FRAMES_PER_SLOT, ChunkPlan, Lengths, padded, round_up
from mrhmm_jax.inference.links import Joins, Links
from mrhmm_jax.inference.networks import JoinedGraphs, Networks
from mrhmm_jax.inference.topologies import invert_lists
from mrhmm_jax.inference.windows import WINDOW
from mrhmm_jax.platforms import Platform
from mrhmm_jax.pytrees import replace

CHUNK_FRAMES = 4096
USUAL_NODES_PER_FRAME = 0.35
TILE_FRAMES = 128


class _Room(NamedTuple):
    """What a sequence takes up in a chunk, or what a chunk holds."""

    frames: int
    slots: int
    nodes: int
    pairs: int  # Joins or forks of two ways, whichever are more.
    hubs: int  # The same, of more ways.


class _Widths(NamedTuple):
    links: int
    fan_out: int
    finals: int


def _measure(graph: Graph) -> tuple[int, ...]:
    linked = graph.sources >= 0
    ways_in, ways_out = linked.sum(0), np.bincount(graph.sources[linked])
    pairs = max(np.count_nonzero(ways == 2) for ways in (ways_in, ways_out))
    hubs = max(np.count_nonzero(ways > 2) for ways in (ways_in, ways_out))
    widths = ways_in.max(initial=1), ways_out.max(initial=1), np.isfinite(graph.final).sum()
    return len(graph), int(pairs), int(hubs), *(int(width) for width in widths)


def plan_networks(
    lengths: Lengths, graphs: Sequence[Graph], platform: Platform = "cpu"
) -> list[ChunkPlan]:
    numbers = {graph: number for number, graph in enumerate(dict.fromkeys(graphs))}
    kinds = np.array([numbers[graph] for graph in graphs])
    sizes, pairs, hubs, *widest = np.array([_measure(graph) for graph in numbers])[kinds].T
    widths = _Widths(*(round_up(width.max()) for width in widest))
    room = _room(lengths, sizes, pairs, hubs)
    # Windows read beyond the last frame, and absent links name the last node.
    limits = room._replace(frames=room.frames - WINDOW, nodes=room.nodes - 1)
    order = np.argsort(lengths, kind="stable")
    used = np.cumsum(np.stack([lengths, np.ones_like(lengths), sizes, pairs, hubs])[:, order], 1)
    steps = round_up(lengths.max(), 2, least=256)
    plans, first = [], 0
    while first < len(order):
        totals = (used[:, first - 1] if first else 0) + np.array(limits)
        stop = min(
            sums.searchsorted(most, "right") for sums, most in zip(used, totals, strict=True)
        )
        # Neighbours with one graph share their tiles' states.
        members = order[first:stop][np.argsort(kinds[order[first:stop]], kind="stable")]
        chosen = [graphs[member] for member in members]
        plans.append(_join(members, lengths[members], chosen, room, widths, steps))
        first = int(stop)
    return plans if platform == "cpu" else [_without_shortcuts(plan) for plan in plans]


def _without_shortcuts(plan: ChunkPlan) -> ChunkPlan:
    """Chunks that run side by side cannot each stop early, or each score states of their own."""
    layout = plan.layout
    assert isinstance(layout, Networks)
    every_state: Any = np.ones_like(layout.wanted[:1])
    return plan._replace(layout=Networks(replace(layout.network, stops_early=False), every_state))


def _room(lengths: Lengths, sizes: Lengths, *junctions: Lengths) -> _Room:
    # The ladder is coarse, so that faster speakers or another fold still fit the same shape.
    rung = max(round(math.log(sizes.sum() / lengths.sum() / USUAL_NODES_PER_FRAME, 8)), -1)
    # With more nodes than usual, a window of steps would no longer fit in cache.
    frames = min(CHUNK_FRAMES / 8 ** max(rung, 0), lengths.sum() + WINDOW)
    frames = round_up(max(frames, lengths.max() + WINDOW), least=8 * TILE_FRAMES)
    nodes = round_up(min(frames, CHUNK_FRAMES) * USUAL_NODES_PER_FRAME * 8**rung, 2, least=256)
    nodes = nodes if sizes.max() < nodes else round_up(sizes.max() + 1, 2)
    needed = [max(nodes * counts.sum() / sizes.sum(), counts.max()) for counts in junctions]
    tiers = [round_up(count, least=32) if count else 0 for count in needed]
    return _Room(frames, frames // FRAMES_PER_SLOT, nodes, *tiers)


def _join(
    members: Int[np.ndarray, " members"],
    lengths: Lengths,
    graphs: list[Graph],
    room: _Room,
    widths: _Widths,
    steps: int,
) -> ChunkPlan:
    sizes = np.array([len(graph.states) for graph in graphs])
    starts, offsets = np.cumsum(lengths) - lengths, np.cumsum(sizes) - sizes
    states, initial, final = (
        np.concatenate([getattr(graph, name) for graph in graphs])
        for name in ("states", "initial", "final")
    )
    slot = np.repeat(np.arange(len(graphs)), sizes)
    sources = np.full((max(len(graph.sources) for graph in graphs), room.nodes), -1)
    branching = np.full(sources.shape, -np.inf)
    wanted = np.zeros((room.frames // TILE_FRAMES, graphs[0].model_states), bool)
    for graph, own in groupby(range(len(graphs)), graphs.__getitem__):
        run = list(own)
        first, last = run[0], run[-1]
        copies, links = offsets[first : last + 1, None], graph.sources[:, None]
        block = slice(len(links)), slice(offsets[first], offsets[last] + len(graph))
        sources[block] = np.where(links >= 0, links + copies, -1).reshape(sources[block].shape)
        branching[block] = np.tile(graph.branching, len(copies))
        last_frame = starts[last] + lengths[last] - 1
        wanted[starts[first] // TILE_FRAMES : last_frame // TILE_FRAMES + 1, graph.states] = True
    ends = _lists(np.where(np.isfinite(final), slot, -1), room.slots, widths.finals)

    def by_node(values: np.ndarray, fill: float = 0) -> Any:
        return padded(values, (room.nodes,), fill)

    final_nodes: Any = np.where(ends >= 0, ends, room.nodes - 1)
    network = JoinedGraphs(
        _links(sources, branching, room, widths),
        by_node(states),
        by_node(initial.astype(float), -np.inf),
        by_node(slot),
        by_node(starts[slot]),
        by_node(lengths[slot] - 1, -1),
        final_nodes,
        by_node(final.astype(float), -np.inf)[final_nodes],
        steps,
    )
    return ChunkPlan(Networks(network, wanted), members, starts, room.frames, room.slots)  # type: ignore[arg-type]


def _lists(owners: Int[np.ndarray, " places"], count: int, width: int) -> np.ndarray:
    """For each owner, the places that name it, and then -1."""
    return padded(invert_lists(owners[None], count)[0], (width, count), -1)


def _links(
    sources: Int[np.ndarray, "links nodes"],
    branching: Float[np.ndarray, "links nodes"],
    room: _Room,
    widths: _Widths,
) -> Links:
    nodes = sources.shape[1]
    absent = nodes - 1
    target, row = np.nonzero(sources.T >= 0)
    # One more link stands for those that are absent, so that -1 finds it.
    origin = np.append(sources[row, target], absent)
    weight = np.append(branching[row, target], -np.inf)
    ways_in, ways_out = (
        _lists(target, nodes, widths.links),
        _lists(origin[:-1], nodes, widths.fan_out),
    )

    def tiers(ways: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The nodes of each tier, the same with padding, and their links."""
        counts = (ways >= 0).sum(0)
        kinds = [(counts == 2, room.pairs, 2), (counts > 2, room.hubs, len(ways))]
        for chosen, size, width in kinds[: len(ways) - 1]:
            if size:
                every = padded(np.flatnonzero(chosen), (size,), absent)
                yield np.flatnonzero(chosen), every, ways[:width, every]

    source, own_weight, flow = origin[ways_in[0]], weight[ways_in[0]], np.append(target, absent)
    joins, forks, sources_used, flows_used = [], [], nodes, nodes
    for chosen, every, links in tiers(ways_in):
        source[chosen], own_weight[chosen] = sources_used + np.arange(len(chosen)), 0
        flow[links[links >= 0]] = flows_used + np.flatnonzero(links >= 0)
        sources_used, flows_used = sources_used + len(every), flows_used + links.size
        joins.append(Joins(every, origin[links], weight[links]))  # type: ignore[arg-type]
    outlet = flow[ways_out[0]]
    for chosen, every, links in tiers(ways_out):
        outlet[chosen] = flows_used + np.arange(len(chosen))
        flows_used += len(every)
        forks.append(flow[links])
    joined = Links(source, own_weight, outlet, joins, forks)
    return jax.tree.map(lambda table: padded(table, table.shape), joined)
