"""A back-off n-gram model of any order, held as a trie in flat arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.recognition.language.words import END, START, UNKNOWN, as_symbol, as_words

MAX_NGRAMS = 50_000_000
MAX_ORDER = 32
# ARPA files write zero as 10**-99. A cap far beyond that keeps sums from overflowing.
MAX_LOG_WEIGHT = 1e30

_ARRAY_TYPES = {
    "symbols": np.uint8,
    "keys": np.int64,
    "log_probabilities": np.float64,
    "backoffs": np.float64,
}


class NGramModel:
    """p(w | h) is the listed value if `h w` is listed, else backoff(h) p(w | h less its oldest).

    Node 0 is the empty history, and every other node is an n-gram. Its key is
    `parent * len(symbols) + symbol`, where the parent is the n-gram without its last word. Keys
    ascend, so nodes are grouped by order, and symbol s is node s + 1. Logarithms are natural.
    """

    def __init__(
        self,
        symbols: Sequence[str],
        keys: Int[np.ndarray, " node"],
        log_probabilities: Float[np.ndarray, " node"],
        backoffs: Float[np.ndarray, " node"],
    ) -> None:
        self.symbols = tuple(symbols)
        self.keys, self.log_probabilities, self.backoffs = keys, log_probabilities, backoffs
        self._exact = {symbol: number for number, symbol in enumerate(self.symbols)}
        # Of spellings that share a key, the likeliest is entered last and wins.
        ranked = np.argsort(log_probabilities[1 : len(symbols) + 1], kind="stable").tolist()
        self._loose = {word_key(self.symbols[number]): number for number in ranked}
        if END not in self._loose:
            raise InputError(f"the language model has no {END}, so no sentence can end")
        self.end = self._loose[END]
        self.levels = _levels(keys, len(symbols))
        self.order = len(self.levels)
        self._link()
        opening = self._loose.get(START, -1) + 1
        self.start, self.start_weight = int(self.histories[opening]), float(self.owed[opening])

    @property
    def words(self) -> tuple[str, ...]:
        """The vocabulary, without <s>, </s> and <unk>."""
        return tuple(word for word in self.symbols if word_key(word) not in (START, END, UNKNOWN))

    def find(self, word: str) -> int | None:
        """The symbol that scores a word: as spelt, else by matching key, else <unk>, else None."""
        word = as_symbol(word)
        if word in self._exact:
            return self._exact[word]
        return self._loose.get(word_key(word), self._loose.get(UNKNOWN))

    def log_probability(self, words: Sequence[str]) -> float:
        """The log probability of `<s> words </s>`; minus infinity if a word has no symbol."""
        history, total = np.array([self.start]), self.start_weight
        for word in as_words(words):
            if (symbol := self.find(word)) is None:
                return -np.inf
            weight, history = self.step(history, np.array([symbol]))
            total += weight[0]
        return float(total + self.finish(history)[0])

    def step(
        self, histories: Int[np.ndarray, " n"], symbols: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """Log weights and next histories of the model seen as a deterministic automaton.

        A history that no n-gram continues is shortened at once, and the back-off weight that any
        next word would pay is charged now. Sentence totals stay exact, and more paths merge.
        """
        weights, nodes = self.look_up(histories, symbols)
        return weights + self.owed[nodes], self.histories[nodes]

    def finish(self, histories: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return self.look_up(histories, np.full(len(histories), self.end))[0]

    def look_up(
        self, histories: Int[np.ndarray, " n"], symbols: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """log p(symbol | history), and the longest listed n-gram that ends the two."""
        nodes, weights = symbols + 1, np.zeros(len(symbols))
        pending = histories.nonzero()[0]
        histories = histories[pending]
        while len(pending):
            wanted = histories * len(self.symbols) + symbols[pending]
            places = self.keys.searchsorted(wanted, side="right") - 1
            listed = self.keys[places] == wanted
            nodes[pending[listed]] = places[listed]
            pending, histories = pending[~listed], histories[~listed]
            weights[pending] += self.backoffs[histories]
            histories = self.suffixes[histories]
            pending, histories = pending[histories > 0], histories[histories > 0]
        return weights + self.log_probabilities[nodes], nodes

    def contexts(self) -> Int[np.ndarray, " history"]:
        """Every history that `step` can return, in ascending order."""
        return np.flatnonzero(self.histories == np.arange(len(self.keys)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        text = np.frombuffer("\n".join(self.symbols).encode(), np.uint8)
        arrays = (text, self.keys, self.log_probabilities, self.backoffs)
        return {name: array.copy() for name, array in zip(_ARRAY_TYPES, arrays, strict=True)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "NGramModel":
        """The inverse of `to_arrays`, for arrays that may be damaged."""
        for name, kind in _ARRAY_TYPES.items():
            sound = name in arrays and arrays[name].dtype == kind and arrays[name].ndim == 1
            _require(sound, f"{name!r} is not a vector of {kind.__name__}")
        text, keys, log_probabilities, backoffs = (np.array(arrays[name]) for name in _ARRAY_TYPES)
        symbols = text.tobytes().decode(errors="replace").split("\n")
        size = len(symbols)
        _require("\n".join(symbols).encode() == text.tobytes(), "its words are not UTF-8")
        _require(all(symbols) and len(set(symbols)) == size, "a word is empty or repeated")
        _require(len(keys) == len(log_probabilities) == len(backoffs), "its arrays differ in size")
        _require(len(keys) - 1 <= MAX_NGRAMS, f"it has over {MAX_NGRAMS:,} n-grams")
        _require(np.array_equal(keys[: size + 1], np.arange(-1, size)), "a word has no unigram")
        _require((keys[1:] > keys[:-1]).all(), "its n-grams are out of order")
        _require((keys // size < np.arange(len(keys))).all(), "an n-gram has no history")
        for weights in (log_probabilities, backoffs):
            sound = ((np.abs(weights) <= MAX_LOG_WEIGHT) | (weights == -np.inf)).all()
            _require(sound, "a weight is out of range or not a number")
        return cls(symbols, keys, log_probabilities, backoffs)

    def _link(self) -> None:
        """Find each node's longest listed suffix, and the history that it is shortened to."""
        parents, last = np.divmod(self.keys, len(self.symbols))
        continued = np.zeros(len(self.keys), bool)
        continued[parents[1:]] = True
        self.suffixes = np.zeros(len(self.keys), np.int64)
        self.histories, self.owed = np.zeros_like(self.suffixes), np.zeros(len(self.keys))
        for order, level in enumerate(self.levels, start=1):
            if order > 1:
                self.suffixes[level] = self.look_up(self.suffixes[parents[level]], last[level])[1]
            suffixes, own = self.suffixes[level], np.arange(level.start, level.stop)
            owed = self.backoffs[level] + self.owed[suffixes]
            self.histories[level] = np.where(continued[level], own, self.histories[suffixes])
            self.owed[level] = np.where(continued[level], 0.0, owed)


def _levels(keys: Int[np.ndarray, " node"], size: int) -> list[slice]:
    """The nodes of each order."""
    levels, first = [], 1
    while first < len(keys):
        levels.append(slice(first, int(keys.searchsorted(first * size))))
        first = levels[-1].stop
        _require(len(levels) <= MAX_ORDER, f"its order is above {MAX_ORDER}")
    return levels


def _require(condition: bool | np.bool_, fault: str) -> None:
    if not condition:
        raise InputError(f"the language model is not valid: {fault}")
