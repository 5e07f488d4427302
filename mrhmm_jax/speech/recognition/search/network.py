"""The lexicon as one network of tied states, in which words share their beginnings and their ends.

A word is named on the arc into its last phone. Before that arc the network is a tree, and after it
all the words that end alike share the states that each next phone calls for.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mrhmm_jax.speech.recognition.tying import WORD_EDGE

END = 0
NO_STATE = NO_WORD = -1

NODE = np.dtype([("state", "i4"), ("first", "i4"), ("stop", "i4"), ("reach", "i4")])
ARC = np.dtype([("target", "i4"), ("variant", "i4"), ("weight", "f8")])
# The variants that a node may still lead to lie from `first` to `stop`. Reach 0 is outside words.
REACH = np.dtype([("first", "i4"), ("stop", "i4"), ("best", "f8")])

Path = tuple[int, ...]
_Arc = tuple[int, int, float]


@dataclass(frozen=True, eq=False)
class Edge:
    """A word's first or last phone, with its states beside each phone of the neighbouring word."""

    phone: str
    paths: Mapping[str, Path]


CLOSED = Edge(WORD_EDGE, {WORD_EDGE: ()})  # Of a word that does not hear its neighbours.


class Variant(NamedTuple):
    """One way to say a word: its log weight, and those of taking and skipping a pause after it."""

    body: Path
    head: Edge = CLOSED
    tail: Edge = CLOSED
    weight: float = 0.0
    pause: tuple[float, float] | None = None


def pause_weights(probability: float) -> tuple[float, float]:
    take, skip = (math.log(p) if p else -math.inf for p in (probability, 1 - probability))
    return take, skip


class LexiconNetwork:
    """Nodes with no state emit nothing. They lead only to nodes with states, or to `END`.

    `words` gives each variant's word, in the order in which the arcs number the variants.
    `guesses` are the words' log probabilities with no history, and `pause` is the usual one.
    """

    def __init__(
        self,
        lexicon: Sequence[Sequence[Variant]],
        silence: Path,
        pause: tuple[float, float],
        guesses: Sequence[float],
    ) -> None:
        heads = {v.head: None for variants in lexicon for v in variants}
        places = {head: place for place, head in enumerate(heads)}
        ordered = sorted(
            ((word, each) for word, own in enumerate(lexicon) for each in dict.fromkeys(own)),
            key=lambda pair: (pair[1].head.phone, places[pair[1].head], pair[1].body),
        )
        self.words = np.array([word for word, _ in ordered], np.int32)
        builder = _Builder(silence, [guesses[word] for word, _ in ordered])
        self.start = builder.build([each for _, each in ordered], pause)
        self.nodes, self.arcs, self.reaches = builder.arrays()


class _Builder:
    def __init__(self, silence: Path, guesses: list[float]) -> None:
        self._silence, self._guesses = silence, guesses
        self._states: list[int] = [NO_STATE]
        self._arcs: list[Sequence[_Arc]] = [()]
        self._shared: dict[tuple[int, tuple[_Arc, ...]], int] = {}
        self._junctions: dict[tuple[str, str], int] = {}
        self._ending = self._add(NO_STATE, [(END, NO_WORD, 0.0)])
        self._open = self._junctions[WORD_EDGE, WORD_EDGE] = self._add(NO_STATE)
        self._pause = self._tree([(silence, [(self._open, NO_WORD, 0.0)])]) if silence else []
        self._crossing = False

    def build(self, variants: Sequence[Variant], pause: tuple[float, float]) -> int:
        """Gives the node at which every utterance starts."""
        self._crossing = any(each.head is not CLOSED for each in variants)
        for left in dict.fromkeys(each.tail.phone for each in variants if self._crossing):
            for right in dict.fromkeys(each.head.phone for each in variants):
                self._junctions[left, right] = self._add(NO_STATE)
        tails, bodies = cache(self._tail), defaultdict(list)
        for number, each in enumerate(variants):
            ways = tails(each.tail, each.pause or pause)
            named = [(target, number, weight + each.weight) for target, _, weight in ways]
            bodies[each.head].append((each.body, named))
        self._in_words = len(self._states)
        entrances = defaultdict(list)
        for head, own in bodies.items():
            arcs = self._tree(own)
            for left, path in head.paths.items():
                entrances[left, head.phone].append((path, arcs))
        opening = [(END, NO_WORD, 0.0)]
        for (left, right), own in entrances.items():
            if left == WORD_EDGE:
                opening += self._tree(own)
            elif (left, right) in self._junctions:
                self._arcs[self._junctions[left, right]] = self._tree(own)
        self._arcs[self._open] = opening
        return self._add(NO_STATE, self._gap(self._open, pause))

    def _add(self, state: int, arcs: Sequence[_Arc] = ()) -> int:
        self._states.append(state)
        self._arcs.append(arcs)
        return len(self._states) - 1

    def _gap(self, skipping: int, pause: tuple[float, float]) -> list[_Arc]:
        ways = [
            *((node, NO_WORD, pause[0]) for node, *_ in self._pause),
            (skipping, NO_WORD, pause[1]),
        ]
        return [way for way in ways if way[2] > -math.inf]

    def _tail(self, tail: Edge, pause: tuple[float, float]) -> list[_Arc]:
        ways = []
        for right, path in tail.paths.items():
            if right == WORD_EDGE:
                ways.append(
                    (path, self._gap(self._ending if self._crossing else self._open, pause))
                )
            elif (junction := self._junctions.get((tail.phone, right))) and pause[1] > -math.inf:
                ways.append((path, [(junction, NO_WORD, pause[1])]))
        return self._tree(ways)

    def _tree(self, ways: Iterable[tuple[Path, Sequence[_Arc]]]) -> list[_Arc]:
        """The arcs into paths that share their beginnings, and each end in the arcs given."""
        children: dict[tuple[int, int], int] = {}
        leaving: list[list[_Arc]] = [[]]
        for path, arcs in ways:
            place = 0
            for state in path:
                place = children.setdefault((place, state), len(leaving))
                if place == len(leaving):
                    leaving.append([])
            leaving[place] += arcs
        for (parent, state), place in reversed(children.items()):
            key = state, tuple(leaving[place])
            if key not in self._shared:
                self._shared[key] = self._add(*key)
            leaving[parent].append((self._shared[key], NO_WORD, 0.0))
        return leaving[0]

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nodes = np.zeros(len(self._states), NODE)
        counts = np.array([len(arcs) for arcs in self._arcs])
        nodes["state"], nodes["stop"] = self._states, counts.cumsum()
        nodes["first"] = nodes["stop"] - counts
        numbers, reaches = {(0, 0, 0.0): 0}, dict[int, tuple[int, int, float]]()
        junctions = [node for node in self._junctions.values() if node != self._open]
        # The last node is the start. Each of the others comes after all that it leads to.
        for node in (*range(self._in_words, len(nodes) - 1), *junctions):
            ahead = [
                reaches[target] if word == NO_WORD else (word, word + 1, self._guesses[word])
                for target, word, _ in self._arcs[node]
            ]
            if len(ahead) == 1:
                reaches[node] = ahead[0]
            elif ahead:
                firsts, stops, guesses = zip(*ahead, strict=True)
                reaches[node] = min(firsts), max(stops), max(guesses)
        nodes["reach"][list(reaches)] = [
            numbers.setdefault(r, len(numbers)) for r in reaches.values()
        ]
        arcs = np.array([arc for arcs in self._arcs for arc in arcs], ARC)
        return nodes, arcs, np.array(list(numbers), REACH)
