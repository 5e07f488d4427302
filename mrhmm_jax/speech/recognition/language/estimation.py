"""Language models from transcripts, by interpolated Kneser-Ney smoothing with three discounts."""

from array import array
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.recognition.language.model import MAX_NGRAMS, MAX_ORDER, NGramModel
from mrhmm_jax.speech.recognition.language.words import END, START, UNKNOWN, as_words

_START, _END = 0, 1
_NEVER = -99 * np.log(10)  # What ARPA files give <s>, which is never predicted.


def uniform(words: Iterable[str]) -> NGramModel:
    """A language model in which every word, and the end of the sentence, is equally likely.

    Args:
        words: The vocabulary.

    Returns:
        The language model.
    """
    symbols = _Symbols(words).spellings
    log_probabilities = np.full(len(symbols) + 1, -np.log(len(symbols) - 1))
    log_probabilities[[0, _START + 1]] = 0.0, _NEVER
    keys = np.arange(-1, len(symbols))
    return NGramModel(symbols, keys, log_probabilities, np.zeros(len(keys)))


def estimate(
    transcripts: Iterable[Sequence[str]],
    order: int = 3,
    vocabulary: Iterable[str] | None = None,
    *,
    as_listed: bool = False,
) -> NGramModel:
    """Estimate an interpolated Kneser-Ney model, in which any word can follow any history.

    Args:
        transcripts: The words of each sentence.
        order: The length of the longest n-gram.
        vocabulary: By default the transcripts' words. If it is given, others count as `<unk>`.
        as_listed: Whether to keep the vocabulary's words apart where they differ only in case.

    Returns:
        The language model.
    """
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"a language model's order must be from 1 to {MAX_ORDER}, not {order}")
    symbols = _Symbols(vocabulary, as_listed)
    text = symbols.encode(transcripts)
    size = len(symbols.spellings)
    keys, counts, suffixes, levels = _count(text, size, order)
    probabilities, backoffs = np.empty(len(keys)), np.ones(len(keys))
    probabilities[0] = 1 / (size - 1)
    for level in levels:
        parents, discounts = keys[level] // size, _discounts(counts[level])
        totals = np.bincount(parents, counts[level])[parents]
        backoffs[parents] = np.bincount(parents, discounts)[parents] / totals
        shared = backoffs[parents] * probabilities[suffixes[level]]
        probabilities[level] = (counts[level] - discounts) / totals + shared
    probabilities[0] = backoffs[0] = 1.0
    log_probabilities = np.log(probabilities)
    log_probabilities[_START + 1] = _NEVER
    return NGramModel(symbols.spellings, keys, log_probabilities, np.log(backoffs))


class _Symbols:
    """Numbers for words. Those that match share a number and keep their first spelling."""

    def __init__(self, vocabulary: Iterable[str] | None, as_listed: bool = False) -> None:
        self.spellings = [START, END]
        self._numbers = {START: _START, END: _END}
        self._apart: dict[str, int] = {}
        self._closed = False
        if vocabulary is not None:
            for word in as_words(vocabulary):
                number = self._number(word)
                if (
                    as_listed
                    and number > _END
                    and word not in self._apart
                    and self.spellings[number] != word
                ):
                    self._apart[word] = len(self.spellings)
                    self.spellings.append(word)
            if len(self.spellings) == 2:
                raise InputError("the language model's vocabulary is empty")
            self._closed = True

    def encode(self, transcripts: Iterable[Sequence[str]]) -> Int[np.ndarray, " position"]:
        number, text = cache(self._number), array("q")
        for transcript in transcripts:
            numbers = map(number, as_words(transcript))
            text.extend([_START, *(symbol for symbol in numbers if symbol > _END), _END])
        if not text or len(self.spellings) == 2:
            raise InputError("there are no words to estimate a language model from")
        return np.asarray(text)

    def _number(self, word: str) -> int:
        if word in self._apart:
            return self._apart[word]
        key = word_key(word)
        if self._closed and key not in self._numbers:
            key = word = UNKNOWN
        if key not in self._numbers:
            if not word or any(gap in word for gap in " \t\r\n"):
                raise InputError(f"{word!r} cannot be a word: it is empty or holds a space")
            self._numbers[key] = len(self.spellings)
            self.spellings.append(word)
        return self._numbers[key]


def _count(
    text: Int[np.ndarray, " position"], size: int, order: int
) -> tuple[
    Int[np.ndarray, " node"], Int[np.ndarray, " node"], Int[np.ndarray, " node"], list[slice]
]:
    """The trie's keys, each node's Kneser-Ney count and suffix, and the nodes of each order."""
    keys, suffixes = np.arange(-1, size), np.zeros(size + 1, np.int64)
    counts = np.bincount(text + 1, minlength=size + 1)
    counts[_START + 1] = 0
    levels = [slice(1, size + 1)]
    ends, nodes = np.arange(len(text)), text + 1
    for _ in range(1, order):
        # An n-gram that does not end its sentence is followed by the next one in `nodes`.
        growing = np.flatnonzero(text[ends] != _END)
        if not len(growing):
            break
        ends = ends[growing] + 1
        new_keys, places, new_counts = np.unique(
            nodes[growing] * size + text[ends], return_inverse=True, return_counts=True
        )
        if len(keys) - 1 + len(new_keys) > MAX_NGRAMS:
            raise InputError(f"the text has over {MAX_NGRAMS:,} n-grams; use a lower order")
        new_suffixes = np.empty_like(new_keys)
        new_suffixes[places] = nodes[growing + 1]
        # Below the top order, count the words that precede an n-gram. None precedes <s>.
        preceded = np.bincount(new_suffixes, minlength=len(keys))
        counts = np.concatenate([np.where(preceded > 0, preceded, counts), new_counts])
        nodes = places + len(keys)
        levels.append(slice(len(keys), len(counts)))
        keys, suffixes = np.concatenate([keys, new_keys]), np.concatenate([suffixes, new_suffixes])
    return keys, counts, suffixes, levels


def _discounts(counts: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """What each count gives up, from how many n-grams occur once to four times."""
    times = np.arange(1, 4)
    tally = np.bincount(np.minimum(counts, 5), minlength=6)
    amounts = times / 2  # For texts too small or too regular to estimate them.
    if tally[1:5].all():
        ratio = tally[1] / (tally[1] + 2 * tally[2])
        estimated = times - (times + 1) * ratio * tally[2:5] / tally[1:4]
        if (estimated > 0).all():
            amounts = estimated
    return np.concatenate([[0.0], amounts])[np.minimum(counts, 3)]
