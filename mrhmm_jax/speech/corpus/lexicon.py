"""Pronunciation lexicons, in the styles of CMUdict, Sphinx and Kaldi."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.text import line_error, quoted, read_lines, split_words, word_key

MAX_LEXICON_BYTES = 128 * 2**20

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_COMMENT_LINE = re.compile(r";;|##|//|[#;]$")
_WEIGHT = re.compile(r"\d+[.,]\d*(e[-+]?\d+)?|\.\d+|\d+e-\d+", re.IGNORECASE)
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)

Pronunciation = tuple[str, ...]


class Lexicon:
    """Words and their pronunciations.

    Each word maps to a list of pronunciations, each a list of phones or a string of them:
    `Lexicon({"the": ["DH AH", "DH IY"]})`. A single string is the only pronunciation.
    """

    def __init__(self, pronunciations: Mapping[str, Iterable[Sequence[str]]]) -> None:
        self.pronunciations: dict[str, tuple[Pronunciation, ...]] = {
            word: _variants(word, variants) for word, variants in pronunciations.items()
        }
        self.phones: tuple[str, ...] = tuple(
            sorted({p for variants in self.pronunciations.values() for v in variants for p in v})
        )
        self._by_key = {word_key(word): word for word in reversed(self.pronunciations)}

    def __len__(self) -> int:
        return len(self.pronunciations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lexicon) and self.pronunciations == other.pronunciations

    def __repr__(self) -> str:
        return f"Lexicon({len(self)} words, {len(self.phones)} phones)"

    def spelling(self, word: str) -> str | None:
        """The word as this lexicon spells it: itself if listed, else the first with its key."""
        return word if word in self.pronunciations else self._by_key.get(word_key(word))

    def respell(self, transcripts: Iterable[Sequence[str]]) -> list[tuple[str, ...]]:
        """The transcripts in this lexicon's spelling. One error lists every missing word."""
        transcripts = list(transcripts)
        spelt = {word: self.spelling(word) or "" for words in transcripts for word in words}
        if missing := sorted(word for word, spelling in spelt.items() if not spelling):
            count = "1 word is" if len(missing) == 1 else f"{len(missing)} words are"
            raise InputError(f"{count} missing from the lexicon: {' '.join(missing)}")
        return [tuple(spelt[word] for word in words) for words in transcripts]


def read_lexicon(path: str | os.PathLike[str], *, keep_stress: bool = False) -> Lexicon:
    """Read lines of a word and its phones. Kaldi's pronunciation probabilities are left out.

    Digits are removed only when every phone that has one is an ARPAbet vowel with 0, 1 or 2,
    so tones and numbered phones stay.
    """
    entries = _entries(path)
    if not entries:
        raise InputError(f"{path}: holds no pronunciations")
    weighted = all(len(rest) > 1 and _is_weight(rest[0], True) for _, _, rest in entries)
    pronunciations: dict[str, list[Pronunciation]] = {}
    for number, word, rest in entries:
        first = next((i for i, f in enumerate(rest) if not _is_weight(f, weighted and not i)), None)
        if first is None:
            raise line_error(path, number, f"{quoted(word)} has no phones after it")
        pronunciations.setdefault(_VARIANT.sub("", word), []).append(rest[first:])
    phones = {phone for _, _, rest in entries for phone in rest if not _is_weight(phone, weighted)}
    numbered = [phone for phone in phones if phone[-1].isdigit()]
    if numbered and not keep_stress and all(map(_STRESSED_VOWEL.fullmatch, numbered)):
        plain = {phone: phone[:-1] for phone in numbered}
        for variants in pronunciations.values():
            variants[:] = [tuple(map(plain.get, variant, variant)) for variant in variants]
    return Lexicon(pronunciations)


def _is_weight(field: str, bare_one: bool) -> bool:
    # Digits alone are phones in SAMPA, so a bare 1 is a weight only in a column of weights.
    return bare_one if field == "1" else _WEIGHT.fullmatch(field) is not None


def _entries(path: str | os.PathLike[str]) -> list[tuple[int, str, tuple[str, ...]]]:
    entries = []
    for number, line in read_lines(path, max_bytes=MAX_LEXICON_BYTES):
        fields = split_words(line)
        if not fields or _COMMENT_LINE.match(fields[0]):
            continue
        rest = fields[1:]
        if "#" in line or ";;" in line:
            ends = (i for i, field in enumerate(rest) if field.startswith(("#", ";;")))
            rest = rest[: next(ends, None)]
        entries.append((number, fields[0], rest))
    # CMUdict has words such as #HASH-MARK. Unlike comments, they go on with known phones.
    known = {phone for _, word, rest in entries if word[0] not in "#;" for phone in rest}
    return [
        (number, word, rest)
        for number, word, rest in entries
        if word[0] not in "#;" or (rest and 2 * sum(p in known for p in rest) >= len(rest))
    ]


def _variants(word: str, variants: Iterable[Sequence[str]]) -> tuple[Pronunciation, ...]:
    listed = [variants] if isinstance(variants, str) else variants
    unique = tuple(dict.fromkeys(tuple(v.split() if isinstance(v, str) else v) for v in listed))
    if not word or not unique or not all(unique):
        raise InputError(f"the lexicon's entry {quoted(word)} lacks a spelling or phones")
    return unique
