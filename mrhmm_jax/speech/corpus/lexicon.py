"""Pronunciation lexicons, and how a transcript's words are found in one."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.lexicon_lines import read_entries
from mrhmm_jax.speech.corpus.prose import trimmings, without_punctuation
from mrhmm_jax.speech.corpus.text import quoted, word_key

_VARIANT = re.compile(r"(.+)\((\d{1,9})\)")
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_SILENCES = ("sil", "<sil>", "sp")
_NOISES = ("spn", "nsn")

Pronunciation = tuple[str, ...]
Words = tuple[str, ...]


class Lexicon:
    """Words and their pronunciations.

    Args:
        pronunciations: For each word a list of pronunciations, each a list of phones or a string of
            them. A single string is the only pronunciation.
        marks: In a transcript, `the(2)` is the word's second pronunciation, unless this gives that
            name another index.

    Examples:
        >>> from mrhmm_jax.speech import Lexicon
        >>> Lexicon({"the": ["DH AH", "DH IY"], "a": "AH"})
        Lexicon(2 words, 3 phones)
    """

    def __init__(
        self,
        pronunciations: Mapping[str, Iterable[Sequence[str]]],
        *,
        marks: Mapping[str, int] | None = None,
    ) -> None:
        self.pronunciations: dict[str, tuple[Pronunciation, ...]] = {
            word: _variants(word, variants) for word, variants in pronunciations.items()
        }
        self.marks = dict(marks or {})
        self.phones: tuple[str, ...] = tuple(
            sorted({p for variants in self.pronunciations.values() for v in variants for p in v})
        )
        # Where each word is its own unit, "sil" is a word like any other.
        has_phones = any(each != ((word,),) for word, each in self.pronunciations.items())
        self.silences, self.noises = (
            frozenset(phone for phone in self.phones if has_phones and phone.lower() in names)
            for names in (_SILENCES, _NOISES)
        )
        self._by_key = {word_key(word): word for word in reversed(self.pronunciations)}
        self._longest_phrase = 1 + max((word.count(" ") for word in self._by_key), default=0)

    def __len__(self) -> int:
        return len(self.pronunciations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lexicon) and self.pronunciations == other.pronunciations

    def __repr__(self) -> str:
        return f"Lexicon({len(self)} words, {len(self.phones)} phones)"

    def for_words(self, words: Iterable[str]) -> "Lexicon":
        """A lexicon that makes up pronunciations gives one for just these words."""
        return self

    def with_words(self, words: Iterable[str]) -> "Lexicon":
        """A lexicon that makes up pronunciations gains those for which its phones are enough."""
        return self

    def spelling(self, word: str) -> str | None:
        """The word as this lexicon spells it: itself if listed, else the first with its key.

        Failing those, it may name a variant, or differ in the punctuation around it.
        """
        if found := self._listed(word):
            return found
        if marked := _VARIANT.fullmatch(word):
            base = self._listed(marked[1])
            name = f"{base}({int(marked[2])})"
            return (
                name if base and 0 <= self._index(name) < len(self.pronunciations[base]) else None
            )
        # A full stop may be an abbreviation's own, and have gone with the sentence's.
        bare = without_punctuation(word)
        forms = f"{word}.", *trimmings(word, bare), f"{bare}."
        return next(filter(None, map(self._listed, forms)), None)

    def lists(self, word: str) -> bool:
        """Whether it has the word with just this punctuation, alone or in a phrase."""
        return word_key(word) in self._word_keys

    def entry(self, spelling: str) -> tuple[str, tuple[Pronunciation, ...]]:
        """The word that a `spelling` stands for, and the pronunciations that it allows."""
        if spelling in self.pronunciations:
            return spelling, self.pronunciations[spelling]
        word = spelling.rpartition("(")[0]
        return word, (self.pronunciations[word][self._index(spelling)],)

    def missing(self, transcripts: Iterable[Sequence[str]]) -> list[str]:
        words = {word for each in transcripts for word in self._phrases(each)}
        return sorted(word for word in words if not self.spelling(word))

    def respell(self, transcripts: Iterable[Sequence[str]]) -> list[Words]:
        """The transcripts in this lexicon's spelling. One error lists every missing word."""
        phrased = [tuple(self._phrases(words)) for words in transcripts]
        spelt = {word: self.spelling(word) or "" for word in set().union(*phrased)}
        if not all(spelt.values()):
            raise missing_words(self.missing(phrased))
        return [tuple(spelt[word] for word in words) for words in phrased]

    def compared(self, words: Sequence[str]) -> Words:
        """What is compared in scoring: no silences, no variant marks, and matching keys.

        Words keep their case only if the lexicon has another that differs in nothing else.
        """
        forms = []
        for word in self._phrases(words):
            if spelling := self.spelling(word):
                word, variants = self.entry(spelling)
                if all(map(self.silences.issuperset, variants)):
                    continue
            forms += (word if word_key(word) in self._shared_keys else word_key(word)).split(" ")
        return tuple(forms)

    @cached_property
    def _word_keys(self) -> set[str]:
        return {word for key in self._by_key for word in key.split(" ")}

    @cached_property
    def _shared_keys(self) -> set[str]:
        keys = Counter(map(word_key, self.pronunciations))
        return {key for key, count in keys.items() if count > 1}

    def _listed(self, word: str) -> str | None:
        return word if word in self.pronunciations else self._by_key.get(word_key(word))

    def _index(self, name: str) -> int:
        return self.marks.get(name, int(name.rpartition("(")[2][:-1]) - 1)

    def _phrases(self, words: Sequence[str]) -> Iterator[str]:
        """The words, with those that are one entry joined. The longest entry wins."""
        at = 0
        while at < len(words):
            sizes = range(min(self._longest_phrase, len(words) - at), 1, -1)
            size = next((n for n in sizes if self.spelling(" ".join(words[at : at + n]))), 1)
            yield " ".join(words[at : at + size])
            at += size


def missing_words(words: Sequence[str]) -> InputError:
    count = "1 word is" if len(words) == 1 else f"{len(words)} words are"
    return InputError(f"{count} missing from the lexicon: {' '.join(words)}")


def read_lexicon(path: str | os.PathLike[str], *, keep_stress: bool = False) -> Lexicon:
    """Read a pronunciation dictionary: lines of a word and its phones.

    Probabilities and HTK's output symbols are left out.

    Args:
        path: A file in the style of CMUdict, Sphinx, Kaldi, HTK, TIMIT or the Montreal Forced
            Aligner.
        keep_stress: Whether to keep stress digits. Otherwise they are removed if every phone that
            has a digit is an ARPAbet vowel with 0, 1 or 2, so tones and numbered phones stay.

    Returns:
        The lexicon.
    """
    if not (entries := read_entries(path)):
        raise InputError(f"{path}: holds no pronunciations")
    numbered = {phone for _, phones in entries for phone in phones if phone[-1].isdigit()}
    stressed = not keep_stress and all(map(_STRESSED_VOWEL.fullmatch, numbered))
    plain = {phone: phone[:-1] for phone in numbered if stressed}
    pronunciations: dict[str, list[Pronunciation]] = {}
    marks: dict[str, int] = {}
    for name, phones in entries:
        marked = _VARIANT.fullmatch(name)
        word = marked[1] if marked else name
        variants = pronunciations.setdefault(word, [])
        variants.append(tuple(map(plain.get, phones, phones)))
        # Files count from one or from two, and removing stress can make two variants one.
        number = int(marked[2]) if marked else len(variants)
        if (index := list(dict.fromkeys(variants)).index(variants[-1])) != number - 1:
            marks[f"{word}({number})"] = index
    return Lexicon(pronunciations, marks=marks)


def _variants(word: str, variants: Iterable[Sequence[str]]) -> tuple[Pronunciation, ...]:
    listed = [variants] if isinstance(variants, str) else variants
    unique = tuple(dict.fromkeys(tuple(v.split() if isinstance(v, str) else v) for v in listed))
    if not word or not unique or not all(unique):
        raise InputError(f"the lexicon's entry {quoted(word)} lacks a spelling or phones")
    return unique
