"""The graphs that utterances follow: one transcript, or a choice among several."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.speech.recognition.inventory import Inventory, Phone
from mrhmm_jax.speech.recognition.pronunciation_probabilities import Phones
from mrhmm_jax.speech.recognition.tying import WORD_EDGE, Triphone

Words = tuple[str, ...]
_START = -1

_Ends = dict[int, float]  # Nodes that may be left, each with a log weight.


@dataclass(frozen=True, eq=False)
class Transcript(Graph):
    """`phone` gives each node's place in `contexts` and `positions`, which say what phone it is
    and in which word. Silence has no context, and position -1.
    """

    words: Words
    phone: Int[np.ndarray, " nodes"]
    contexts: list[Triphone | None]
    positions: list[int]


@dataclass(frozen=True, eq=False)
class Alternatives(Graph):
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
    entrances: list[_Ends] = []
    phone: list[int] = []
    contexts: list[Triphone | None] = []
    positions: list[int] = []

    def add(ends: _Ends, context: Triphone | None, path: Sequence[int], position: int) -> _Ends:
        for state in path:
            entrances.append(ends)
            ends = {len(states): 0.0}
            states.append(state)
            phone.append(len(contexts))
        contexts.append(context)
        positions.append(position)
        return ends

    def pause(
        exits: dict[tuple[str, str], _Ends], word: str | None
    ) -> dict[tuple[str, str], _Ends]:
        """`exits` are by the phones on the two sides of the boundary, as neighbours."""
        take, skip = inventory.pause(word)
        onward = defaultdict(dict, {key: _plus(ends, skip) for key, ends in exits.items()})
        if inventory.silence:
            before = _merged(ends for (_, right), ends in exits.items() if right == WORD_EDGE)
            after = add(_plus(before, take), None, inventory.silence, -1)
            for right in dict.fromkeys(right for _, right in exits):
                onward[WORD_EDGE, right] |= after
        return onward

    def speak(
        phones: Phones, entries: dict[str, _Ends], position: int
    ) -> Iterator[tuple[str, _Ends]]:
        """The word's last nodes for each phone that may follow. Equal outer phones are shared."""
        starts = list(entries.items())
        if len(phones) > 1:
            firsts = _grouped({left: inventory.chain(phones, left)[0] for left in entries})
            ends = _merged(
                add(_merged(entries[left] for left in lefts), *first, position)
                for first, lefts in firsts
            )
            for inner in inventory.chain(phones)[1:-1]:
                ends = add(ends, *inner, position)
            starts = [(WORD_EDGE, ends)]
        for left, ends in starts:
            lasts = {
                right: inventory.chain(phones, left, right)[-1] for right in ahead[position + 1]
            }
            for last, rights in _grouped(lasts):
                left_by = add(ends, *last, position)
                yield from ((right, left_by) for right in rights)

    said = [word for word in words if not inventory.is_silence(word)]
    heard = inventory.as_neighbour
    ahead = [
        dict.fromkeys([WORD_EDGE, *(heard(phones[0]) for phones in variants)])
        for variants in (*map(inventory.variants, said), [])
    ]
    gaps = pause({(WORD_EDGE, right): {_START: 0.0} for right in ahead[0]}, None)
    for position, word in enumerate(said):
        exits = defaultdict[tuple[str, str], _Ends](dict)
        for phones in inventory.variants(word):
            weight, first = inventory.weight(word, phones), heard(phones[0])
            entries = {
                left: _plus(e, weight) for (left, right), e in gaps.items() if right == first
            }
            for right, ends in speak(phones, entries, position):
                exits[heard(phones[-1]), right] |= ends
        gaps = pause(exits, word)
    ends = _merged(gaps.values())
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


def _plus(ends: _Ends, weight: float) -> _Ends:
    return {node: own + weight for node, own in ends.items()}


def _merged(parts: Iterable[_Ends]) -> _Ends:
    return {node: weight for ends in parts for node, weight in ends.items()}


def _grouped(options: dict[str, Phone]) -> Iterable[tuple[Phone, list[str]]]:
    """The phones with different states, each with the neighbours that call for it."""
    groups: dict[tuple[int, ...], tuple[Phone, list[str]]] = {}
    for neighbour, phone in options.items():
        groups.setdefault(phone[1], (phone, []))[1].append(neighbour)
    return groups.values()


def choice_graph(
    alternatives: Sequence[Graph], log_weights: Float[np.ndarray, " alternatives"] | None = None
) -> Alternatives:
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
    return Alternatives(
        states, sources, branching, initial, final, alternatives[0].model_states, firsts
    )
