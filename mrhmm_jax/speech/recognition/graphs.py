"""The graphs that utterances follow: one transcript, or a choice among several."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.tying import Context

Words = tuple[str, ...]
_START = -1


@dataclass(frozen=True, eq=False)
class Transcript(Graph):
    """`phone` gives each node's place in `contexts` and `positions`, which say what phone it is
    and in which word. Silence has no context, and position -1.
    """

    words: Words
    phone: Int[np.ndarray, " nodes"]
    contexts: list[Context | None]
    positions: list[int]


@dataclass(frozen=True, eq=False)
class Choice(Graph):
    """`firsts` says where each alternative's final nodes begin, among all the final nodes."""

    firsts: Int[np.ndarray, " alternatives"]


def transcript_graphs(inventory: Inventory, transcripts: Iterable[Words]) -> list[Transcript]:
    """Every pronunciation of each word, with a silence that may be taken or skipped around it.

    Paths weigh the same as in `Search`.
    """
    return [_transcript(inventory, tuple(words)) for words in transcripts]


@lru_cache(maxsize=1 << 15)  # Models that share an inventory rescore the same hypotheses.
def _transcript(inventory: Inventory, words: Words) -> Transcript:
    states: list[int] = []
    entrances: list[dict[int, float]] = []
    phone: list[int] = []
    contexts: list[Context | None] = []
    positions: list[int] = []

    def add(
        ends: dict[int, float], context: Context | None, path: Sequence[int], position: int
    ) -> dict[int, float]:
        for state in path:
            entrances.append(ends)
            ends = {len(states): 0.0}
            states.append(state)
            phone.append(len(contexts))
        contexts.append(context)
        positions.append(position)
        return ends

    def pause(ends: dict[int, float]) -> dict[int, float]:
        if not inventory.silence:
            return ends
        halved = {node: weight - math.log(2) for node, weight in ends.items()}
        return halved | add(halved, None, inventory.silence, -1)

    ends = pause({_START: 0.0})
    for position, word in enumerate(each for each in words if not inventory.is_silence(each)):
        before, ends = ends, {}
        for chain in inventory.chains(word):
            last = before
            for context, path in chain:
                last = add(last, context, path, position)
            ends |= last
        ends = pause(ends)
    if not states:
        ends = add({}, None, [0], -1)  # With no words and no silence, no path exists.

    links = max(max(len(ways) - (_START in ways) for ways in entrances), 1)
    sources, branching = np.full((links, len(states)), -1), np.full((links, len(states)), -np.inf)
    for node, ways in enumerate(entrances):
        for link, source in enumerate(source for source in ways if source != _START):
            sources[link, node], branching[link, node] = source, ways[source]
    initial = np.array([ways.get(_START, -np.inf) for ways in entrances])
    final = np.array([ends.get(node, -np.inf) for node in range(len(states))])
    network = np.array(states), sources, branching, initial, final, inventory.states
    return Transcript(*network, inventory.spoken(words), np.array(phone), contexts, positions)


def choice_graph(
    alternatives: Sequence[Graph], log_weights: Float[np.ndarray, " alternatives"] | None = None
) -> Choice:
    """The alternatives side by side, each entered with its own log weight."""
    sizes = [len(graph) for graph in alternatives]
    shape = max(len(graph.sources) for graph in alternatives), sum(sizes)
    sources, branching = np.full(shape, -1), np.full(shape, -np.inf)
    for graph, stop in zip(alternatives, np.cumsum(sizes), strict=True):
        start, links = stop - len(graph), len(graph.sources)
        sources[:links, start:stop] = np.where(graph.sources >= 0, graph.sources + start, -1)
        branching[:links, start:stop] = graph.branching
    states, initial, final = (
        np.concatenate([getattr(graph, name) for graph in alternatives])
        for name in ("states", "initial", "final")
    )
    if log_weights is not None:
        initial = initial + np.repeat(log_weights, sizes)
    firsts = np.searchsorted(np.flatnonzero(np.isfinite(final)), np.cumsum(sizes) - sizes)
    return Choice(states, sources, branching, initial, final, alternatives[0].model_states, firsts)
