"""What the forward pass leaves behind: every word end that survived, with its best score."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.grammar import Grammar

Score = TypeVar("Score", float, np.ndarray)


@dataclass(frozen=True)
class Weights:
    language_weight: float
    insertion_penalty: float

    def language(self, log_probabilities: Score) -> Score:
        # An impossible word stays impossible at weight zero, where the product would be NaN.
        return log_probabilities * max(self.language_weight, 1e-100)

    def word(self, log_probabilities: Score) -> Score:
        return self.language(log_probabilities) - self.insertion_penalty


class WordEnds(NamedTuple):
    """Boundary b lies after frame b - 1. A score covers the frames and words up to there."""

    boundaries: Int[np.ndarray, " end"]
    sources: Int[np.ndarray, " end"]  # The history before the word.
    words: Int[np.ndarray, " end"]
    targets: Int[np.ndarray, " end"]  # The history after it.
    scores: Float[np.ndarray, " end"]

    @staticmethod
    def join(parts: Sequence["WordEnds"]) -> "WordEnds":
        return WordEnds(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, places: Int[np.ndarray, " n"] | slice) -> "WordEnds":
        return WordEnds(*(column[places] for column in self))


OPENING, CLOSING = -1, -2  # Stand where a word would, at the two ends of a sentence.


def opening(grammar: Grammar, weights: Weights) -> WordEnds:
    history, score = grammar.start, weights.language(grammar.start_weight)
    return WordEnds(*(np.array([value]) for value in (0, history, OPENING, history, score)))


def best_by_key(
    keys: Int[np.ndarray, " n"], scores: Float[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """The distinct keys in ascending order, and the best score of each."""
    order = keys.argsort(kind="stable")  # Merges sorted runs, which is what tokens come in.
    keys = keys[order]
    new = np.empty(len(keys), bool)
    new[:1] = True
    np.not_equal(keys[1:], keys[:-1], out=new[1:])
    firsts = new.nonzero()[0]
    repeats = (~new).nonzero()[0]
    best = scores[order[firsts]]
    # The k-th repeat, at place p, belongs to distinct key p - k. This beats `reduceat`.
    np.maximum.at(best, repeats - np.arange(1, len(repeats) + 1), scores[order[repeats]])
    return keys[firsts], best
