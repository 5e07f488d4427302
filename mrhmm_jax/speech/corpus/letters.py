"""Words as their letters, characters and syllables, for a language with no dictionary."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from mrhmm_jax.speech.corpus.lexicon import Lexicon, read_lexicon
from mrhmm_jax.speech.corpus.prose import without_punctuation
from mrhmm_jax.speech.corpus.text import word_key

LETTERS = "letters"  # In place of a lexicon's file.

_HANGUL = "\uac00-\ud7a3"
_SMALL_KANA = "\u3041\u3043\u3045\u3047\u3049\u3083\u3085\u3087\u308e\u30a1\u30a3\u30a5\u30a7\u30a9\u30e3\u30e5\u30e7\u30ee"  # noqa: E501
_SYLLABIC = f"{_HANGUL}\u3041-\u30ff\u3400-\u9fff"  # With kana and Han.
_SYLLABLE = re.compile(f"[{_SYLLABIC}][{_SMALL_KANA}]?|[^{_SYLLABIC}]+")
_MARKED_NOISE = re.compile(r"<.+>|\[.+\]|\{.+\}")


def characters(word: str) -> list[str]:
    """Each with its accents and other combining marks."""
    found: list[str] = []
    for point in word:
        if found and unicodedata.category(point).startswith("M"):
            found[-1] += point
        else:
            found.append(point)
    return found


def syllables(word: str) -> list[str]:
    """Each Hangul block, Han character or kana. A run in any other script stays whole."""
    return _SYLLABLE.findall(word)


def spell(word: str) -> tuple[str, ...]:
    """Its letters and digits in lower case. Hangul goes by its jamo, and a vowel sign stands alone.

    A dash or the like is silence. Any other symbol, or a mark such as <noise>, is a unit.
    """
    key = word_key(word)
    if all(unicodedata.category(each)[0] == "P" and each not in "&%#@" for each in key):
        return ("sil",)
    parted = re.sub(f"[{_HANGUL}]", lambda block: unicodedata.normalize("NFD", block[0]), key)
    letters = tuple(each for each in parted if unicodedata.category(each)[0] in "LMN")
    return letters if letters and not _MARKED_NOISE.fullmatch(key) else (key,)


class LetterLexicon(Lexicon):
    """A lexicon that pronounces each word as it is spelt, for a language with no dictionary.

    Given to `load_corpus`, an empty one spells all the words of the corpus.

    Args:
        words: Those to spell. Of words that differ only in case, the first is kept.

    Examples:
        >>> from mrhmm_jax.speech import LetterLexicon
        >>> LetterLexicon(["Ciao!"]).pronunciations
        {'Ciao': (('c', 'i', 'a', 'o'),)}
    """

    def __init__(self, words: Iterable[str] | Mapping[str, Any] = ()) -> None:
        if not isinstance(words, Mapping):
            bare = [without_punctuation(word) or word for word in dict.fromkeys(words)]
            distinct = {word_key(word): word for word in reversed(bare)}
            words = {word: [spell(word)] for word in sorted(distinct.values())}
        super().__init__(words)

    def for_words(self, words: Iterable[str]) -> "LetterLexicon":
        return LetterLexicon(words)

    def with_words(self, words: Iterable[str]) -> "LetterLexicon":
        new, known = LetterLexicon(self.missing([tuple(words)])).pronunciations, set(self.phones)
        added = {word: spelt for word, spelt in new.items() if known.issuperset(spelt[0])}
        return LetterLexicon(self.pronunciations | added) if added else self


def named_lexicon(name: str | os.PathLike[str] | None) -> Lexicon | None:
    """That of a file; or for `letters`, unless a file is so called, one that spells any word."""
    if name is None:
        return None
    is_letters = os.fspath(name) == LETTERS and not Path(name).is_file()
    return LetterLexicon() if is_letters else read_lexicon(name)


SCORED_UNITS: dict[str, Callable[[str], list[str]]] = {
    "words": lambda word: [word],
    "characters": characters,
    "syllables": syllables,
}
