"""Continuous and isolated-word recognition from the scores of tied states."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.search.aligner import Aligner
from mrhmm_jax.speech.recognition.search.beam import BeamPass
from mrhmm_jax.speech.recognition.search.frames import Frames
from mrhmm_jax.speech.recognition.search.full import FullPass
from mrhmm_jax.speech.recognition.search.grammar import NGrams, OneWord
from mrhmm_jax.speech.recognition.search.nbest import BackwardPass
from mrhmm_jax.speech.recognition.search.tree import Tree
from mrhmm_jax.speech.recognition.search.trellis import Weights, WordEnds

MAX_ACTIVE = 10_000
_WIDENINGS = (1, 2, 4, 16)
_REACH = 1000
_LARGEST_FULL_PASS = 10_000


class NoPathError(InputError):
    """No word sequence fits an utterance."""


class Hypothesis(NamedTuple):
    """score = acoustic + language_weight * language - insertion_penalty * len(words)."""

    words: tuple[str, ...]
    score: float
    acoustic: float
    language: float


def rerank(
    hypotheses: Iterable[Hypothesis], *, language_weight: float, insertion_penalty: float
) -> list[Hypothesis]:
    """The same hypotheses, best first, with scores recomputed from their two parts."""
    scored = []
    for entry in hypotheses:
        weighted = language_weight * entry.language - insertion_penalty * len(entry.words)
        scored.append(entry._replace(score=float(entry.acoustic + weighted)))
    return sorted(scored, key=lambda entry: -entry.score)


class Search:
    """A lexicon and a language model, ready to decode under any weights.

    A pronunciation is a sequence of tied states, each with a self-loop and an exit. Before, between
    and after the words, a path takes `silence` once with `silence_probability`, or skips it.
    Without a language model, an utterance is exactly one word.
    """

    def __init__(
        self,
        pronunciations: Mapping[str, Sequence[Sequence[int]]],
        silence: Sequence[int],
        language_model: NGramModel | None,
        *,
        states: int,
        silence_probability: float = 0.5,
    ) -> None:
        if not pronunciations:
            raise InputError("the lexicon has no words")
        if not 0 <= silence_probability <= 1:
            raise InputError(f"silence_probability must be from 0 to 1, not {silence_probability}")
        words = list(pronunciations)
        self._grammar = OneWord(words) if language_model is None else NGrams(words, language_model)
        self.words, self.states = self._grammar.words, states
        variants = [_variants(repr(word), pronunciations[word], states) for word in self.words]
        pause = _variants("silence", [silence], states)[0] if len(silence) else np.zeros(0, int)
        self._tree = Tree(variants, pause, silence_probability, self._grammar.look_ahead)
        small = self._tree.size * self._grammar.histories <= _LARGEST_FULL_PASS
        self._forward = (
            FullPass(self._tree, self._grammar)
            if small
            else BeamPass(self._tree, self._grammar, states)
        )

    def decode(
        self,
        scores: ArrayLike,
        stay: ArrayLike,
        leave: ArrayLike,
        *,
        language_weight: float,
        insertion_penalty: float,
        beam: float,
        nbest: int = 1,
        max_active: int = MAX_ACTIVE,
    ) -> list[Hypothesis]:
        """Up to `nbest` distinct word sequences, best first.

        `scores` holds `[time, state]` log emission scores. `stay` and `leave` hold log arc weights,
        `[state]` or `[time, state]`; row t weighs the step from frame t, and the last is unused.
        Each frame keeps the paths within `beam` of its best, and at most `max_active` of them.
        An infinite beam turns off both limits.
        """
        if not (0 <= language_weight < math.inf and math.isfinite(insertion_penalty)):
            raise InputError(
                "language_weight must be finite and not negative, and insertion_penalty finite, "
                f"not {language_weight} and {insertion_penalty}"
            )
        for name, value in (("beam", beam), ("nbest", nbest), ("max_active", max_active)):
            if not value > 0:
                raise InputError(f"{name} must be above zero, not {value}")
        frames = Frames(scores, stay, leave, self.states)
        weights = Weights(float(language_weight), float(insertion_penalty))
        aligner = Aligner(self._tree, frames)
        reach = frames.length if beam == math.inf else _REACH
        for ends in self._attempts(frames, weights, beam, max_active):
            sentences = BackwardPass(aligner, self._grammar, weights, ends, reach).sentences()
            found = [
                Hypothesis(tuple(self.words[word] for word in words), 0.0, acoustic, language)
                for words, acoustic, language in itertools.islice(sentences, nbest)
            ]
            if found:
                return rerank(
                    found, language_weight=language_weight, insertion_penalty=insertion_penalty
                )
        raise NoPathError(
            f"no word sequence fits these {frames.length} frames, even with a beam of "
            f"{beam * _WIDENINGS[-1]:g}; the utterance may be shorter than any word"
        )

    def _attempts(
        self, frames: Frames, weights: Weights, beam: float, max_active: int
    ) -> Iterator[WordEnds]:
        if beam == math.inf:
            yield self._forward.run(frames, weights, beam, math.inf)
            return
        for factor in _WIDENINGS:
            yield self._forward.run(frames, weights, beam * factor, max_active * factor)


def _variants(
    name: str, variants: Sequence[Sequence[int]], states: int
) -> list[Int[np.ndarray, " state"]]:
    arrays = [np.asarray(variant) for variant in variants]
    if not arrays or not all(array.ndim == 1 and len(array) for array in arrays):
        raise InputError(f"{name} needs a pronunciation, each a sequence of one state or more")
    if any(
        array.dtype.kind not in "iu" or min(array) < 0 or max(array) >= states for array in arrays
    ):
        raise InputError(f"the states of {name} must be integers from 0 to {states - 1}")
    return arrays
