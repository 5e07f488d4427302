"""The best distinct word sequences, by A* from the last frame back to the first.

A partial hypothesis is the tail of a sentence, aligned afresh against the frames. The forward
pass's word ends give the best score of all that can come before it, so the best way to complete a
tail is known and every tail taken from the queue yields one sentence. The grammar is
deterministic, so no word sequence can be reached twice.
"""

import heapq
import itertools
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.aligner import Aligner, Span
from mrhmm_jax.speech.recognition.search.grammar import Grammar
from mrhmm_jax.speech.recognition.search.trellis import (
    CLOSING,
    OPENING,
    Weights,
    WordEnds,
    best_by_key,
)

_ROUNDING = 1e-4


class _Steps:
    """The word ends that lead to one history, in time order, grouped by source and word."""

    def __init__(self, ends: WordEnds) -> None:
        self.boundaries, self.scores = ends.boundaries, ends.scores
        keys = (ends.sources << 32) + ends.words
        _, places, self.groups = np.unique(keys, return_index=True, return_inverse=True)
        self.sources, self.words = ends.sources[places], ends.words[places]

    def join(self, span: Span) -> tuple[slice, Float[np.ndarray, " end"]]:
        """The ends inside a span, and their scores with the rest of the utterance added."""
        inside = slice(*self.boundaries.searchsorted((span.first, span.last + 1)))
        return inside, self.scores[inside] + span.scores[self.boundaries[inside] - span.first]


class _Tail(NamedTuple):
    """The last words of a sentence, and the steps that can come before them, best first."""

    words: tuple  # (first word, rest), nested so that tails share their ends.
    language: float
    weighted: float  # The language score with its weight and the penalties.
    acoustic: Span
    steps: _Steps
    choices: Int[np.ndarray, " choice"]
    totals: Float[np.ndarray, " choice"]  # The best whole sentence through each choice.


class BackwardPass:
    """A word is aligned within `reach` frames of its likeliest end, or more if it needs them.

    That keeps the cost linear in the length of a long recording.
    """

    def __init__(
        self, aligner: Aligner, grammar: Grammar, weights: Weights, ends: WordEnds, reach: int
    ) -> None:
        self._aligner, self._grammar, self._weights, self._reach = aligner, grammar, weights, reach
        self._ends = ends.select(ends.targets.argsort(kind="stable"))
        self._steps_into = cache(partial(_into, self._ends))

    def sentences(self) -> Iterator[tuple[list[int], float, float]]:
        """Words, acoustic score and language score: best first, but for what the beam lost."""
        queue: list[tuple[float, int, _Tail, int]] = []
        arrivals = itertools.count()

        def offer(tail: _Tail, rank: int) -> None:
            if rank < len(tail.choices):
                heapq.heappush(queue, (-tail.totals[rank], next(arrivals), tail, rank))

        offer(self._closing(), 0)
        while queue:
            _, _, tail, rank = heapq.heappop(queue)
            # Going straight to the start keeps ties among homophones from multiplying.
            while True:
                offer(tail, rank + 1)
                if tail.steps.words[tail.choices[rank]] == OPENING:
                    break
                tail, rank = self._extend(tail, rank), 0
            language = tail.language + self._grammar.start_weight
            yield _flatten(tail.words), float(tail.acoustic.scores[0]), language

    def _closing(self) -> _Tail:
        """The empty tail, whose choices are the histories in which a sentence can end."""
        acoustic, ends = self._aligner.closing(), self._ends
        histories, scores = best_by_key(
            ends.targets, ends.scores + acoustic.scores[ends.boundaries]
        )
        totals = scores + self._weights.language(self._grammar.finish(histories))
        boundaries, words = np.full_like(histories, acoustic.last), np.full_like(histories, CLOSING)
        steps = _Steps(WordEnds(boundaries, histories, words, histories, totals))
        return _Tail((), 0.0, 0.0, acoustic, steps, *_rank(totals))

    def _extend(self, tail: _Tail, rank: int) -> _Tail:
        choice = tail.choices[rank : rank + 1]
        source, word = tail.steps.sources[choice], tail.steps.words[choice]
        steps = self._steps_into(int(source[0]))
        if word[0] == CLOSING:
            closing = float(self._grammar.finish(source)[0])
            return _tail((), closing, self._weights.language(closing), tail.acoustic, steps)
        added = self._grammar.step(source, word)[0][0]
        words, language = (int(word[0]), tail.words), tail.language + float(added)
        weighted = tail.weighted + self._weights.word(added)
        for first, last in self._windows(tail, choice[0]):
            acoustic = self._aligner.prepend(words[0], tail.acoustic.over(first, last))
            longer = _tail(words, language, weighted, acoustic, steps)
            if len(longer.totals) and longer.totals[0] >= tail.totals[rank] - _ROUNDING:
                break
        return longer

    def _windows(self, tail: _Tail, choice: int) -> Iterator[tuple[int, int]]:
        last, reach = tail.acoustic.last, self._reach
        if last > reach:
            inside, scores = tail.steps.join(tail.acoustic)
            best = np.where(tail.steps.groups[inside] == choice, scores, -np.inf).argmax()
            centre = int(tail.steps.boundaries[inside][best])
            last = min(last, centre + reach)
            while centre > reach:
                yield centre - reach, last
                reach *= 2
        yield 0, last


def _into(ends: WordEnds, history: int) -> _Steps:
    return _Steps(ends.select(slice(*ends.targets.searchsorted((history, history + 1)))))


def _tail(words: tuple, language: float, weighted: float, acoustic: Span, steps: _Steps) -> _Tail:
    inside, scores = steps.join(acoustic)
    best = np.full(len(steps.words), -np.inf)
    np.maximum.at(best, steps.groups[inside], scores)
    return _Tail(words, language, weighted, acoustic, steps, *_rank(best + weighted))


def _rank(
    totals: Float[np.ndarray, " step"],
) -> tuple[Int[np.ndarray, " choice"], Float[np.ndarray, " choice"]]:
    possible = (totals > -np.inf).nonzero()[0]
    choices = possible[(-totals[possible]).argsort(kind="stable")]
    return choices, totals[choices]


def _flatten(nested: tuple) -> list[int]:
    words = []
    while nested:
        word, nested = nested
        words.append(word)
    return words
