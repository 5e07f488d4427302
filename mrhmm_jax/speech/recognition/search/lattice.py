"""The word sequences that a search kept, as a list of records that point to earlier ones.

A record is a word, or the meeting of two paths. A meeting says how much worse the `other` path was
than the winner, which is all that is needed to score any sequence that goes that way instead.
"""

import heapq
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.native import native

RECORD = np.dtype(
    [
        ("before", "i4"),
        ("other", "i4"),  # -1 in a word's record.
        ("variant", "i4"),
        ("length", "i4"),  # Words on the winning path.
        ("score", "f8"),
        ("language", "f8"),
    ]
)

Sentence = tuple[list[int], float, float]  # Words, score and language score.


class Lattice(NamedTuple):
    """Record 0 starts the utterance, and the last ends its best path, which has these scores."""

    records: np.ndarray
    words: Int[np.ndarray, " variant"]
    score: float
    language: float

    def best(self, count: int) -> Iterator[Sentence]:
        """So many distinct word sequences, best first."""
        if count == 1:
            yield self.best_if_changed(0.0, 0.0)
            return
        ends, links = _distinct(self.records, self.words, count)
        for tail, score, language in ends:
            words = []
            while tail:
                tail, word = links[tail]
                words.append(word)
            yield words, self.score + score, self.language + language

    def best_if_changed(self, weight: float, penalty: float) -> Sentence:
        """The best with so much more language weight and insertion penalty, scored as before."""
        variants, score, language = _best_if_changed(self.records, weight, penalty)
        return self.words[variants[::-1]].tolist(), self.score + score, self.language + language


@native
def compact(records: np.ndarray, size: int, live: Int[np.ndarray, " n"], beam: float) -> int:
    """Keep what lies within `beam` of a `live` record, renumber those, and give the new size."""
    slack = np.full(size, np.inf)
    for number in live:
        slack[number] = 0.0
    for number in range(size - 1, 0, -1):
        record = records[number]
        slack[record.before] = min(slack[record.before], slack[number])
        if record.other >= 0 and slack[number] - record.score <= beam:
            slack[record.other] = min(slack[record.other], slack[number] - record.score)
    moved, kept = np.zeros(size, np.int32), 1
    for number in range(1, size):
        record = records[number]
        if slack[number] == np.inf:
            continue
        if record.other >= 0:
            record.other = moved[record.other]
            if slack[number] - record.score > beam or record.other == moved[record.before]:
                moved[number] = moved[record.before]
                continue
        record.before = moved[record.before]
        records[kept] = record
        moved[number] = kept
        kept += 1
    for place in range(len(live)):
        live[place] = moved[live[place]]
    return kept


@native
def _best_if_changed(
    records: np.ndarray, weight: float, penalty: float
) -> tuple[Int[np.ndarray, " word"], float, float]:
    gains: Float[np.ndarray, " record"] = np.zeros(len(records))
    turns = np.zeros(len(records), np.bool_)
    for number in range(1, len(records)):
        record = records[number]
        gains[number] = gains[record.before]
        if record.other >= 0:
            longer = records[record.other].length - record.length
            gain = gains[record.other] + record.score + weight * record.language - penalty * longer
            if gain > gains[number]:
                gains[number], turns[number] = gain, True
    variants, count = np.zeros(len(records), np.int32), 0
    number, score, language = len(records) - 1, 0.0, 0.0
    while number:
        record = records[number]
        if turns[number]:
            score, language = score + record.score, language + record.language
        elif record.other < 0:
            variants[count] = record.variant
            count += 1
        number = record.other if turns[number] else record.before
    return variants[:count], score, language


@native
def _distinct(
    records: np.ndarray, words: Int[np.ndarray, " variant"], count: int
) -> tuple[list[tuple[int, float, float]], list[tuple[int, int]]]:
    """A* from the end. A tail is the last words of a sentence: a link to the rest, and a word.

    Each entry of the queue is followed straight to the start, so ties cannot multiply.
    """
    queue: list[Any] = [(0.0, len(records) - 1, 0, 0.0)]
    links, tails, seen = [(0, 0)], {-1: 0}, {-1: True}
    ends = [(0, 0.0, 0.0)][:0]
    while len(queue) and len(ends) < count:
        loss, number, tail, language = heapq.heappop(queue)
        while tail * len(records) + number not in seen:
            seen[tail * len(records) + number] = True
            if number == 0:
                ends.append((tail, -loss, language))
                break
            record = records[number]
            if record.other >= 0:
                turn = loss - record.score, np.int64(record.other), tail, language + record.language
                heapq.heappush(queue, turn)
            else:
                word: Any = np.int64(words[record.variant])
                if tail * len(words) + word not in tails:
                    tails[tail * len(words) + word] = len(links)
                    links.append((tail, word))
                tail = tails[tail * len(words) + word]
            number = record.before
    return ends, links
