"""Continuous and isolated-word recognition from the scores of tied states."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.search.frames import FrameScores
from mrhmm_jax.speech.recognition.search.grammar import grammar_of, one_word, symbols_of
from mrhmm_jax.speech.recognition.search.network import LexiconNetwork, Path, Variant, pause_weights

MAX_ACTIVE = 10_000
_WIDENINGS = (1, 2, 4, 16)
# Nodes times histories, up to which a network is small: it is searched whole if it fits within
# `max_active`, and else with a wider beam, which costs little.
_LARGEST_FULL_PASS, _WIDER_IF_SMALL = 10_000, 1.5
_DEPTH_FOR_RIVALS = 0.4  # Of the beam.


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
    """Rank hypotheses under other weights, without decoding again.

    Args:
        hypotheses: From `Search.decode`.
        language_weight: Multiplies each one's log probability under the language model.
        insertion_penalty: Taken off for each word.

    Returns:
        The same hypotheses with their new scores, best first.
    """
    scored = []
    for entry in hypotheses:
        weighted = language_weight * entry.language - insertion_penalty * len(entry.words)
        scored.append(entry._replace(score=float(entry.acoustic + weighted)))
    return sorted(scored, key=lambda entry: -entry.score)


class Search:
    """A beam search over a lexicon and a language model, ready to `decode` under any weights.

    Args:
        pronunciations: For each word its variants, each a sequence of tied states. A state has a
            self-loop and an exit.
        silence: The states of the silence that a path may take before, between and after the words.
        language_model: Without one, an utterance is exactly one word.
        states: How many the acoustic model has.
        silence_probability: Of taking the silence at each of those places.
    """

    def __init__(
        self,
        pronunciations: Mapping[str, Sequence[Sequence[int] | Variant]],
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
        words, model = list(pronunciations), language_model or one_word()
        known = symbols_of(words, model) if language_model else dict.fromkeys(words, 0)
        self.words, self.states, symbols = tuple(known), states, np.array(list(known.values()))
        self._network = LexiconNetwork(
            [_variants(repr(word), pronunciations[word], states) for word in self.words],
            _path("silence", silence, states) if len(silence) else (),
            pause_weights(silence_probability if len(silence) else 0.0),
            model.log_probabilities[symbols + 1].tolist(),
        )
        self._grammar = grammar_of(model, symbols[self._network.words])
        self._start = model.start, model.start_weight
        self._size = len(self._network.nodes) * len(model.contexts())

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
        rivals: Sequence[tuple[float, float]] = (),
    ) -> list[Hypothesis]:
        """Up to `nbest` distinct word sequences, best first.

        `scores` holds `[time, state]` log emission scores. `stay` and `leave` hold log arc weights,
        `[state]` or `[time, state]`; row t weighs the step from frame t, and the last is unused.
        Each frame keeps the paths within `beam` of its best, and at most `max_active` of them.
        An infinite beam turns off both limits.

        For each language weight and insertion penalty in `rivals`, the list also gets the sequence
        that would be best under them, of those that came near to winning.
        """
        from mrhmm_jax.speech.recognition.search.tokens import Settings, search  # Slow to import.

        if not (0 <= language_weight < math.inf and math.isfinite(insertion_penalty)):
            raise InputError(
                "language_weight must be finite and not negative, and insertion_penalty finite, "
                f"not {language_weight} and {insertion_penalty}"
            )
        for name, value in (("beam", beam), ("nbest", nbest), ("max_active", max_active)):
            if not value > 0:
                raise InputError(f"{name} must be above zero, not {value}")
        frames = FrameScores(scores, stay, leave, self.states)
        # An impossible word stays impossible at weight zero, where the product would be NaN.
        weight, penalty = max(float(language_weight), 1e-100), float(insertion_penalty)
        exact = beam == math.inf or self._size <= min(max_active, _LARGEST_FULL_PASS)
        if not exact and self._size <= _LARGEST_FULL_PASS:
            beam *= _WIDER_IF_SMALL
        for factor in _WIDENINGS[: 1 if beam == math.inf else None]:
            width, most = float(beam * factor), float(max_active * factor)
            depth = width if nbest > 1 else _DEPTH_FOR_RIVALS * width if rivals else -1.0
            limits = (math.inf, math.inf) if exact else (width, most)
            settings = Settings(weight, penalty, *limits, depth)
            lattice = search(self._network, self._grammar, self._start, frames, settings)
            sentences = list(lattice.best(nbest)) if lattice else []
            # A list is short where few paths compete, so one wider search costs little.
            if len(sentences) >= (nbest if factor == 1 else 1):
                break
        if lattice is None:
            raise NoPathError(
                f"no word sequence fits these {frames.length} frames, even with a beam of "
                f"{beam * _WIDENINGS[-1]:g}; the utterance may be shorter than any word"
            )
        others = (lattice.best_if_changed(w - weight, p - penalty) for w, p in rivals)
        found: dict[tuple[str, ...], Hypothesis] = {}
        for numbers, score, language in (*sentences, *others):
            words = tuple(self.words[number] for number in numbers)
            acoustic = score - weight * language + penalty * len(words)
            found.setdefault(words, Hypothesis(words, score, acoustic, language))
        return sorted(found.values(), key=lambda entry: -entry.score)


def _variants(name: str, variants: Sequence[Sequence[int] | Variant], states: int) -> list[Variant]:
    if not len(variants):
        _path(name, (), states)
    return [
        each if isinstance(each, Variant) else Variant(_path(name, each, states))
        for each in variants
    ]


def _path(name: str, path: Sequence[int], states: int) -> Path:
    array = np.asarray(path)
    if array.ndim != 1 or not len(array):
        raise InputError(f"{name} needs a pronunciation, each a sequence of one state or more")
    if array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= states:
        raise InputError(f"the states of {name} must be integers from 0 to {states - 1}")
    return tuple(array.tolist())
