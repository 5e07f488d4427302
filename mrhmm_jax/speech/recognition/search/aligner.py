"""The best alignment of a sentence's last words, grown backwards one word at a time."""

from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.frames import Frames
from mrhmm_jax.speech.recognition.search.tree import Tree

# Up to here, differences of float64 running sums keep the precision of float32 scores.
_LARGEST_RUNNING_SUM = 1e9


class Span(NamedTuple):
    """The best score from each boundary, `first` and on, to the end of the utterance."""

    first: int
    scores: Float[np.ndarray, " boundary"]

    @property
    def last(self) -> int:
        return self.first + len(self.scores) - 1

    def over(self, first: int, last: int) -> "Span":
        """Cut to these boundaries. Earlier ones that were never scored are impossible."""
        scores = self.scores[max(first - self.first, 0) : last - self.first + 1]
        if first < self.first:
            scores = np.concatenate([np.full(self.first - first, -np.inf), scores])
        return Span(first, scores)


class Aligner:
    def __init__(self, tree: Tree, frames: Frames) -> None:
        self._tree, self._length = tree, frames.length
        self._chains = lru_cache(maxsize=256)(partial(_chains, tree, frames))

    def closing(self) -> Span:
        """No words: just the optional silence that ends the utterance."""
        return self._pause(Span(self._length, np.zeros(1)).over(0, self._length))

    def prepend(self, word: int, span: Span) -> Span:
        """Put an optional silence and the word's best variant before a span."""
        scores = (chain.before(span.scores) for chain in self._chains(word, span.first, span.last))
        return self._pause(Span(span.first, reduce(np.maximum, scores)))

    def _pause(self, span: Span) -> Span:
        if not self._tree.silent:
            return span
        (silence,) = self._chains(None, span.first, span.last)
        taken = silence.before(span.scores) + self._tree.take
        return Span(span.first, np.maximum(taken, span.scores + self._tree.skip))


def _chains(tree: Tree, frames: Frames, word: int | None, first: int, last: int) -> list["Chain"]:
    variants = [tree.silence] if word is None else tree.variants[word]
    return [Chain(frames, states, first, last) for states in variants]


class Chain:
    """Viterbi backwards through a fixed sequence of states, for all of a span's frames at once."""

    def __init__(
        self, frames: Frames, states: Int[np.ndarray, " n"], first: int, last: int
    ) -> None:
        # Time and states are both reversed, which makes the recursion a running maximum.
        staying, leaving = (
            np.ascontiguousarray(rows[::-1, ::-1].T) for rows in frames.rows(states, first, last)
        )
        sums = staying.cumsum(axis=1)
        self._summable = bool((np.abs(sums) < _LARGEST_RUNNING_SUM).all())
        pairs = (leaving - sums, sums) if self._summable else (leaving, staying)
        self._rows = list(zip(*pairs, strict=True))

    def before(self, after: Float[np.ndarray, " boundary"]) -> Float[np.ndarray, " boundary"]:
        """The best score from each boundary on, given that from each boundary after the chain."""
        best = after[::-1].copy()
        following, current = best[:-1], best[1:]
        for leaving, staying in self._rows:
            if self._summable:
                np.add(np.maximum.accumulate(following + leaving), staying, out=current)
            else:
                current[:] = _scan(following + leaving, staying)
            best[0] = -np.inf
        return best[::-1]


def _scan(
    best: Float[np.ndarray, " time"], staying: Float[np.ndarray, " time"]
) -> Float[np.ndarray, " time"]:
    """best[t] = max(best[t], best[t - 1] + staying[t]) by doubling, which never subtracts."""
    staying, reach = staying.copy(), 1
    while reach < len(best):
        best[reach:] = np.maximum(best[reach:], best[:-reach] + staying[reach:])
        staying[reach:] = staying[reach:] + staying[:-reach]
        reach *= 2
    return best
