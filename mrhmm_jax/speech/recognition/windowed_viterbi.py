"""The best path through a long transcript, in time and memory that grow with its frames alone.

Each block of frames keeps a window of nodes around the best so far. Only the scores at the start
of each block are stored; on the way back, the little that can lead to the known end is run again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.data.graphs import Graph

BLOCK = 256
REACHES = (1024, 4096, 16384)  # Nodes on each side of the best. Speech passes about 30 a second.

Table = Float[np.ndarray, "#time states"]
# For the frames from one number to another: log scores, and log weights to stay and to leave.
Scorer = Callable[[int, int], tuple[Table, Table, Table]]


class Path(NamedTuple):
    """`doubt` is a frame near which a better path may have been lost, if there is one."""

    nodes: Int[np.ndarray, " time"]
    doubt: int | None


class _Window(NamedTuple):
    """The log weights of arriving at the nodes from `first` on."""

    first: int
    weights: Float[np.ndarray, " nodes"]

    def over(self, first: int, stop: int) -> "_Window":
        weights = np.full(stop - first, -np.inf)
        shared = self.weights[max(first - self.first, 0) : max(stop - self.first, 0)]
        weights[max(self.first - first, 0) :][: len(shared)] = shared
        return _Window(first, weights)

    @property
    def leader(self) -> int:
        return self.first + int(self.weights.argmax())


def frames_needed(graph: Graph) -> Float[np.ndarray, " nodes"]:
    """The fewest frames from each node to the end, its own included. Links must lead forwards."""
    needed = np.where(np.isfinite(graph.final), 1.0, np.inf).tolist()
    for node, sources in reversed(list(enumerate(graph.sources.T.tolist()))):
        for source in sources:
            if source >= 0:
                needed[source] = min(needed[source], needed[node] + 1)
    return np.array(needed)


def best_path(graph: Graph, frames: int, scorer: Scorer, *, whole: bool) -> Path | None:
    """None if no path fits. The window is widened while the path strays far from its middle.

    With `whole`, the window is the graph, so the path is certainly the best.
    """
    needed, path = frames_needed(graph), None
    if needed[np.isfinite(graph.initial)].min(initial=np.inf) > frames:
        return None
    for reach in (len(graph),) if whole else REACHES:
        windows, last = _forward(graph, needed, frames, scorer, reach)
        if last is not None:
            nodes = _backward(graph, windows, last, frames, scorer)
            strays = np.abs(nodes[::BLOCK] - [window.leader for window in windows])
            is_sure = strays.max() <= reach // 2 or len(graph) <= reach
            path = Path(nodes, None if is_sure else int(strays.argmax()) * BLOCK)
            if is_sure:
                break
    return path


def _forward(
    graph: Graph, needed: Float[np.ndarray, " nodes"], frames: int, scorer: Scorer, reach: int
) -> tuple[list[_Window], int | None]:
    """The window at the start of each block, and the best last node."""
    falling = np.maximum.accumulate(needed[::-1])[::-1]
    window, windows = _Window(0, graph.initial), []
    for start in range(0, frames, BLOCK):
        # A node from which the end cannot be reached in time must never lead.
        in_time = needed[window.first :][: len(window.weights)] <= frames - start
        window = _Window(window.first, np.where(in_time, window.weights, -np.inf))
        leader = window.leader
        hurrying = int(np.searchsorted(-falling, BLOCK - needed[leader], "right"))
        stop = min(max(leader + reach, hurrying), len(graph))
        windows.append(window.over(max(leader - reach, 0), stop))
        beliefs, arriving = _run(graph, windows[-1], scorer(start, min(start + BLOCK, frames)))
        window = _Window(windows[-1].first, arriving)
    ends = beliefs[-1] + graph.final[window.first :][: len(arriving)]
    return windows, window.first + int(ends.argmax()) if ends.max() > -np.inf else None


def _backward(
    graph: Graph, windows: list[_Window], last: int, frames: int, scorer: Scorer
) -> Int[np.ndarray, " time"]:
    nodes = np.full(frames, last)
    for number, window in reversed(list(enumerate(windows))):
        # The node of the next block's first frame is known, or else that of the very last.
        start, known = number * BLOCK, min((number + 1) * BLOCK, frames - 1)
        if known == start:
            continue
        node = int(nodes[known])
        first = max(window.first, _earliest(graph, node, known - start))
        tables = scorer(start, known)
        beliefs, _ = _run(graph, window.over(first, node + 1), tables)
        stay, leave = (np.broadcast_to(table, tables[0].shape) for table in tables[1:])
        for step in reversed(range(known - start)):
            best, chosen = beliefs[step, node - first] + stay[step, graph.states[node]], node
            for source, weight in zip(
                graph.sources[:, node], graph.branching[:, node], strict=True
            ):
                if source >= first:
                    score = beliefs[step, source - first] + leave[step, graph.states[source]]
                    if score + weight > best:
                        best, chosen = score + weight, source
            nodes[start + step] = node = int(chosen)
    return nodes


def _earliest(graph: Graph, node: int, steps: int) -> int:
    """No node before this one leads to `node` in so many steps."""
    stop = node + 1
    for _ in range(steps):
        sources = graph.sources[:, node:stop]
        stop, node = node, int(sources.min(initial=node, where=sources >= 0))
    return node


def _run(
    graph: Graph, window: _Window, tables: tuple[Table, Table, Table]
) -> tuple[Float[np.ndarray, "time nodes"], Float[np.ndarray, " nodes"]]:
    """The best log weight at each frame and node, and that of arriving at the next frame."""
    size = len(window.weights)
    inside = slice(window.first, window.first + size)
    scores, stay, leave = (
        np.broadcast_to(table.astype(float).take(graph.states[inside], 1), (len(tables[0]), size))
        for table in tables
    )
    # Most nodes follow the one before them. The last place of `leaving` stands for no link.
    sources, weights = graph.sources[:, inside] - window.first, graph.branching[:, inside]
    follows = (sources[0] == np.arange(size) - 1) & (weights[0] == 0) & (sources[1:] < 0).all(0)
    joins = np.flatnonzero(~follows)
    sources, weights = np.where(sources >= 0, sources, size)[:, joins], weights[:, joins]
    beliefs, arriving = np.empty(scores.shape), window.weights
    leaving, entering = np.full(size + 1, -np.inf), np.full(size, -np.inf)
    for belief, score, staying, going in zip(beliefs, scores, stay, leave, strict=True):
        np.add(arriving, score, out=belief)
        np.add(belief, going, out=leaving[:-1])
        entering[1:] = leaving[:-2]
        entering[joins] = np.maximum.reduce(leaving[sources] + weights)
        arriving = np.maximum(belief + staying, entering)
    return beliefs, arriving
