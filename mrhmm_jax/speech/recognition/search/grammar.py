"""Which word may follow which, as a deterministic automaton over the lexicon's words."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.text import first_few, word_key
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.language.words import END, START

_LARGEST_TABLE = 250_000
_LOWEST_LOOK_AHEAD = -25.0


class Grammar:
    """Histories are integers, and words are places in `words`.

    `look_ahead` guesses each word's log weight before its history is consulted. It only steers
    pruning. `closed` is the history that no word can follow, if there is one.
    """

    words: tuple[str, ...]
    look_ahead: Float[np.ndarray, " word"]
    histories: int
    start = 0
    start_weight = 0.0
    closed: int | None = None

    def step(
        self, histories: Int[np.ndarray, " n"], words: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The log weight of each word after its history, and the history that results."""
        raise NotImplementedError

    def finish(self, histories: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The log weight of ending the utterance after each history."""
        raise NotImplementedError


class OneWord(Grammar):
    """Exactly one word, at no cost."""

    histories, closed = 2, 1

    def __init__(self, words: Sequence[str]) -> None:
        self.words, self.look_ahead = tuple(words), np.zeros(len(words))

    def step(
        self, histories: Int[np.ndarray, " n"], words: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        return np.where(histories == self.start, 0.0, -np.inf), np.ones_like(histories)

    def finish(self, histories: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.where(histories == self.closed, 0.0, -np.inf)


class NGrams(Grammar):
    """Any number of words. Back-off is looked up, so it never competes with a listed n-gram."""

    def __init__(self, words: Sequence[str], model: NGramModel) -> None:
        symbols = _match(words, model)
        self.words, self._symbols = tuple(symbols), np.array(list(symbols.values()))
        self.look_ahead = np.maximum(model.log_probabilities[self._symbols + 1], _LOWEST_LOOK_AHEAD)
        self._model, self._contexts = model, model.contexts()
        self.histories = len(self._contexts)
        self._numbers = np.zeros(len(model.keys), np.int64)
        self._numbers[self._contexts] = np.arange(self.histories)
        self.start, self.start_weight = int(self._numbers[model.start]), model.start_weight
        self._table = None
        if (size := self.histories * len(self.words)) <= _LARGEST_TABLE:
            self._table = self.step(*np.divmod(np.arange(size), len(self.words)))

    def step(
        self, histories: Int[np.ndarray, " n"], words: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        if self._table is not None:
            places = histories * len(self.words) + words
            return self._table[0][places], self._table[1][places]
        weights, contexts = self._model.step(self._contexts[histories], self._symbols[words])
        return weights, self._numbers[contexts]

    def finish(self, histories: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return self._model.finish(self._contexts[histories])


def _match(words: Sequence[str], model: NGramModel) -> dict[str, int]:
    found = {word: model.find(word) for word in words if word_key(word) not in (START, END)}
    symbols = {word: symbol for word, symbol in found.items() if symbol is not None}
    if not symbols:
        raise InputError("the language model has none of the lexicon's words")
    if missing := [word for word in found if word not in symbols]:
        warnings.warn(
            f"the language model has no <unk> and lacks {len(missing)} of the lexicon's words, "
            f"which cannot be recognised: {first_few(missing)}",
            DataWarning,
            stacklevel=4,
        )
    return symbols
