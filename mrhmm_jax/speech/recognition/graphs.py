"""The graphs that utterances follow: one transcript, a choice among several, or a tree of them."""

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
_Gap = dict[tuple[str, str], _Ends]  # By the phones on the two sides of a boundary, as neighbours.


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
class HypothesisTree(Graph):
    """`endings` has each hypothesis's places among the final nodes, with -1 for padding."""

    endings: Int[np.ndarray, "hypotheses ways"]

    def by_hypothesis(
        self, finals: Float[np.ndarray, " finals"]
    ) -> Float[np.ndarray, " hypotheses"]:
        """The best of the log weights of each one's final nodes."""
        return np.asarray(np.append(finals, -np.inf)[self.endings].max(1))


def transcript_graphs(inventory: Inventory, transcripts: Iterable[Words]) -> list[Transcript]:
    """Every pronunciation of each word, with a silence that may be taken or skipped around it.

    Paths weigh the same as in `Search`.
    """
    return [_transcript(inventory, tuple(words)) for words in transcripts]


@lru_cache(maxsize=1 << 15)  # Models that share an inventory train on the same transcripts.
def _transcript(inventory: Inventory, words: Words) -> Transcript:
    builder = _GraphBuilder(inventory, [words])
    labels = np.array(builder.phone), builder.contexts, builder.positions
    return Transcript(*builder.network(), inventory.spoken(words), *labels)


@lru_cache(maxsize=1 << 10)  # And they rescore the same lists.
def hypothesis_tree(inventory: Inventory, hypotheses: tuple[Words, ...]) -> HypothesisTree:
    """The graphs of these word sequences as one, in which they share their first words."""
    builder = _GraphBuilder(inventory, hypotheses)
    places = {node: place for place, node in enumerate(sorted(_merged(builder.ends)))}
    endings = np.full((len(hypotheses), max(map(len, builder.ends)) or 1), -1)
    for row, ends in zip(endings, builder.ends, strict=True):
        row[: len(ends)] = [places[node] for node in ends]
    return HypothesisTree(*builder.network(), endings)


class _GraphBuilder:
    """Adds nodes word by word. `ends` has those in which each of the transcripts may end."""

    def __init__(self, inventory: Inventory, transcripts: Sequence[Words]) -> None:
        self._inventory, self._states, self._entrances = inventory, list[int](), list[_Ends]()
        self.phone, self.contexts, self.positions = (
            list[int](),
            list[Triphone | None](),
            list[int](),
        )
        spoken = [tuple(word for word in e if not inventory.is_silence(word)) for e in transcripts]
        following: dict[Words, dict[str, None]] = {(): {}}
        for words in spoken:
            for place, word in enumerate(words):
                following[words[:place]][word] = None
                following.setdefault(words[: place + 1], {})
        gaps: dict[Words, _Gap] = {}
        for words, nexts in following.items():
            firsts = (phones[0] for word in nexts for phones in inventory.variants(word))
            ahead = list(dict.fromkeys([WORD_EDGE, *map(inventory.as_neighbour, firsts)]))
            if words:
                exits = self._word(words[-1], gaps[words[:-1]], ahead, len(words) - 1)
                gaps[words] = self._pause(exits, words[-1])
            else:
                gaps[()] = self._pause({(WORD_EDGE, right): {_START: 0.0} for right in ahead}, None)
        self.ends = [
            {node: weight for node, weight in _before_silence(gaps[words]).items() if node >= 0}
            for words in spoken
        ]
        if not self._states:
            self.ends[0] = self._add({}, None, [0], -1)  # With no words and no silence, no path.

    def network(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
        """The fields of a `Graph`."""
        entrances, size = self._entrances, len(self._states)
        links = max(max(len(ways) - (_START in ways) for ways in entrances), 1)
        sources, branching = np.full((links, size), -1), np.full((links, size), -np.inf)
        for node, ways in enumerate(entrances):
            for link, source in enumerate(source for source in ways if source != _START):
                sources[link, node], branching[link, node] = source, ways[source]
        initial = np.array([ways.get(_START, -np.inf) for ways in entrances])
        final, ends = np.full(size, -np.inf), _merged(self.ends)
        final[list(ends)] = list(ends.values())
        return np.array(self._states), sources, branching, initial, final, self._inventory.states

    def _add(self, ends: _Ends, context: Triphone | None, path: Sequence[int], word: int) -> _Ends:
        for state in path:
            self._entrances.append(ends)
            ends = {len(self._states): 0.0}
            self._states.append(state)
            self.phone.append(len(self.contexts))
        self.contexts.append(context)
        self.positions.append(word)
        return ends

    def _pause(self, exits: _Gap, word: str | None) -> _Gap:
        take, skip = self._inventory.pause(word)
        onward = defaultdict(dict, {key: _plus(ends, skip) for key, ends in exits.items()})
        if silence := self._inventory.silence:
            after = self._add(_plus(_before_silence(exits), take), None, silence, -1)
            for right in dict.fromkeys(right for _, right in exits):
                onward[WORD_EDGE, right] |= after
        return onward

    def _word(self, word: str, gap: _Gap, ahead: list[str], position: int) -> _Gap:
        exits, heard = defaultdict[tuple[str, str], _Ends](dict), self._inventory.as_neighbour
        for phones in self._inventory.variants(word):
            weight, first = self._inventory.weight(word, phones), heard(phones[0])
            entries = {left: _plus(e, weight) for (left, right), e in gap.items() if right == first}
            for right, ends in self._variant(phones, entries, ahead, position):
                exits[heard(phones[-1]), right] |= ends
        return exits

    def _variant(
        self, phones: Phones, entries: dict[str, _Ends], ahead: list[str], position: int
    ) -> Iterator[tuple[str, _Ends]]:
        """The word's last nodes for each phone that may follow. Equal outer phones are shared."""
        chain, starts = self._inventory.chain, list(entries.items())
        if len(phones) > 1:
            firsts = _grouped({left: chain(phones, left)[0] for left in entries})
            ends = _merged(
                self._add(_merged(entries[left] for left in lefts), *first, position)
                for first, lefts in firsts
            )
            for inner in chain(phones)[1:-1]:
                ends = self._add(ends, *inner, position)
            starts = [(WORD_EDGE, ends)]
        for left, ends in starts:
            for last, rights in _grouped({each: chain(phones, left, each)[-1] for each in ahead}):
                left_by = self._add(ends, *last, position)
                yield from ((right, left_by) for right in rights)


def _before_silence(gap: _Gap) -> _Ends:
    return _merged(ends for (_, right), ends in gap.items() if right == WORD_EDGE)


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
    alternatives: Sequence[Graph], log_weights: Float[np.ndarray, " alternatives"]
) -> Graph:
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
    initial = initial + np.repeat(log_weights, sizes)
    return Graph(states, sources, branching, initial, final, alternatives[0].model_states)
