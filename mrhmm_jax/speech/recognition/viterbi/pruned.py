"""The pruned aligner: Viterbi within a beam of scores, a window of nodes, or both.

Each block of frames keeps a window of nodes around the best so far. A long recording stores only
the weights at the start of each block, and runs the block again on the way back, so its time and
memory grow with its frames alone.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.speech.recognition.viterbi import loops

BLOCK = 256
REACHES = (1024, 4096, 16384)  # Nodes on each side of the best. Speech passes about 30 a second.
_MOST_LINKS_KEPT = 10_000_000

Table = Float[np.ndarray, "#time states"]
# For the frames from one number to another: log scores, as a `Table` or as `loops.OnDemand`, and
# the log weights to stay and to leave.
Scorer = Callable[[int, int], tuple[Any, Table, Table]]


class BestPath(NamedTuple):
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


class _Links(NamedTuple):
    """A graph as `loops.viterbi` reads it."""

    states: Int[np.ndarray, " nodes"]
    sources: Int[np.ndarray, "links nodes"]
    branching: Float[np.ndarray, "links nodes"]
    needed: Float[np.ndarray, " nodes"]
    furthest: Int[np.ndarray, " nodes"]


@lru_cache(maxsize=1 << 10)
def _links(graph: Graph) -> _Links:
    states, sources, branching = map(
        np.ascontiguousarray, (graph.states, graph.sources, graph.branching)
    )
    return _Links(states, sources, branching, *loops.distances(sources, graph.final))


def best_path(
    graph: Graph, frames: int, scorer: Scorer, *, whole: bool, beam: float = np.inf
) -> BestPath | None:
    """None if no path fits. The window is widened while the path strays far from its middle.

    With `whole`, the window is the graph, so only the `beam`, in nats, can lose the best path.
    """
    path = None
    for reach in (len(graph),) if whole else REACHES:
        if found := _search(graph, frames, scorer, reach, beam):
            nodes, leaders = found
            if (
                len(graph) <= reach
                or (strays := np.abs(nodes[::BLOCK] - leaders)).max() <= reach / 2
            ):
                return BestPath(nodes, None)
            path = BestPath(nodes, int(strays.argmax()) * BLOCK)
    return path


def _search(
    graph: Graph, frames: int, scorer: Scorer, reach: int, beam: float
) -> tuple[Int[np.ndarray, " time"], list[int]] | None:
    """The path, and the node that led at the start of each block."""
    links, window = _links(graph), _Window(0, graph.initial)
    keeps_links = frames * min(len(graph), 2 * reach) <= _MOST_LINKS_KEPT

    def run(start: int, window: _Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scores, *arcs = scorer(start, min(start + BLOCK, frames))
        table, on_demand = _no_table(), scores
        if isinstance(scores, np.ndarray):
            table, on_demand = np.array(scores, float, order="C"), _no_mixtures()
        stay, leave = (np.ascontiguousarray(each, float) for each in arcs)
        return loops.viterbi(*links, table, *on_demand, stay, leave, *window, frames - start, beam)

    blocks, leaders = [], []
    for start in range(0, frames, BLOCK):
        if reach < len(graph):
            leader, window = _centred(window, links.needed, frames - start, reach)
            leaders.append(leader)
        taken, last, arriving = run(start, window)
        if last.max() == -np.inf:
            return None
        blocks.append((start, window, taken if keeps_links else None))
        window = _Window(window.first, arriving)
    ends = last + graph.final[window.first :][: len(last)]
    nodes = np.full(frames, window.first + int(ends.argmax()))
    for start, window, kept in reversed(blocks):
        taken = run(start, window)[0] if kept is None else kept
        loops.trace_back(links.sources, taken, window.first, nodes[start : start + BLOCK + 1])
    return nodes, leaders


def _centred(
    window: _Window, needed: Float[np.ndarray, " nodes"], frames_left: int, reach: int
) -> tuple[int, _Window]:
    """The best node that can reach the end in time, and a window around it."""
    in_time = needed[window.first :][: len(window.weights)] <= frames_left
    leader = window.first + int(np.where(in_time, window.weights, -np.inf).argmax())
    # It must hold every node that a path in a hurry could reach within the block.
    hurrying = int(np.flatnonzero(needed >= needed[leader] - BLOCK).max()) + 1
    stop = min(max(leader + reach, hurrying), len(needed))
    return leader, window.over(max(leader - reach, 0), stop)


@cache
def _no_table() -> Table:
    return np.zeros((0, 0))


@cache
def _no_mixtures() -> "loops.OnDemand":
    constants, regression, whitening = (np.zeros((0,) * rank, np.float32) for rank in (2, 4, 3))
    return loops.OnDemand(loops.Mixtures(constants, regression, whitening), constants, constants)
