"""An alignment's boundaries against those of timed labels."""

import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from mrhmm_jax.speech.corpus.corpus import Label, Utterance
from mrhmm_jax.speech.corpus.labels import SILENCES

TOLERANCES = 10, 20, 50, 100  # Milliseconds.

_SAME_TIME = 1e-4
# In the IPA and in ARPAbet, by a phone's first letter unless its whole name is listed.
_MANNERS = {
    "vowel": "a e i o u y \u00e6 \u00f8 \u0153 \u0250 \u0251 \u0252 \u0254 \u0258 \u0259 \u025b "
    "\u025c \u0264 \u0268 \u026a \u026f \u0275 \u0289 \u028a \u028c \u028f",
    "stop": "p b t d k g q c \u0261 \u025f \u0288 \u0256 \u0262 \u0294 \u0253 \u0257 \u0260 jh",
    "fricative": "f v s z x h th dh \u03b8 \u00f0 \u0283 \u0292 \u0282 \u0290 \u0255 \u0291 "
    "\u0263 \u03c7 \u0281 \u0127 \u0295 \u0266 \u0278 \u03b2 \u026c",
    "nasal": "m n \u014b \u0272 \u0273 \u0271 \u0274",
    "approximant": "l r w j \u0279 \u027e \u027d \u026d \u028e \u028b \u027b \u0270 \u0265",
}
_MANNER_OF = {name: manner for manner, names in _MANNERS.items() for name in names.split()}


class Boundary(NamedTuple):
    """Where the alignment and the labels put it, in seconds, and what lies on its two sides."""

    aligned: float
    labelled: float
    kind: str


def plain_name(name: str) -> str:
    """Without case, stress, tone, length or any other diacritic."""
    points = unicodedata.normalize("NFD", name.casefold())
    kept = (each for each in points if unicodedata.category(each) in ("Ll", "Lo"))
    return "".join(kept) or name


def manner(phone: str) -> str:
    name = "j" if phone == "Y" else plain_name(phone)  # ARPAbet's Y is the IPA's j.
    return _MANNER_OF.get(name) or _MANNER_OF.get(name[0], "other")


def matched(ours: Sequence[Label], theirs: Sequence[Label]) -> Iterator[tuple[int, Label]]:
    """Each of our labels, by number, that the fewest edits pair with one of theirs."""
    names = ([plain_name(each.name) for each in labels] for labels in (ours, theirs))
    for edit in Levenshtein.opcodes(*names):
        if edit.tag in ("equal", "replace"):
            own = range(edit.src_start, edit.src_end)
            yield from zip(own, theirs[edit.dest_start : edit.dest_end], strict=False)


def reference_labels(utterance: Utterance, phones: int, words: int) -> tuple[list[Label], bool]:
    """Its timed labels without the silences, and whether they are of phones rather than words.

    A manifest's labels may be either, so their number decides.
    """
    labels = utterance.phones or utterance.timed_words or ()
    spoken = [each for each in labels if each.name.lower() not in SILENCES]
    return spoken, bool(utterance.phones) and abs(len(spoken) - phones) <= abs(len(spoken) - words)


def compare(
    utterance: Utterance, phones: Sequence[Label], words: Sequence[Label]
) -> tuple[list[Boundary], int]:
    """Each phone's start and each word's end, and how many of the labels have no counterpart.

    Where only words are timed, it is each word's start and end.
    """
    labels, are_phones = reference_labels(utterance, len(phones), len(words))
    ours, word_ends = phones if are_phones else words, {each.end for each in words}
    kinds = [manner(each.name) if are_phones else "word" for each in ours]

    def between(before: int, after: int) -> str:
        meet = (
            before >= 0 and after < len(ours) and ours[after].start - ours[before].end < _SAME_TIME
        )
        return f"{kinds[before]} to {kinds[after]}" if meet else ""

    found, pairs = [], list(matched(ours, labels))
    for number, label in pairs:
        own = ours[number]
        found.append(
            Boundary(own.start, label.start, between(number - 1, number) or "after a pause")
        )
        if own.end in word_ends:
            found.append(
                Boundary(own.end, label.end, between(number, number + 1) or "before a pause")
            )
    return found, len(labels) - len(pairs)


def summarise(boundaries: Sequence[Boundary]) -> dict[str, Any]:
    """In milliseconds. `bias` is the median of how much later we are, and `within` has shares."""
    errors = np.array([1000 * (each.aligned - each.labelled) for each in boundaries]).round(3)
    return {
        "boundaries": len(errors),
        "mean_error": float(np.abs(errors).mean()),
        "median_error": float(np.median(np.abs(errors))),
        "bias": float(np.median(errors)),
        "within": {str(most): float(np.mean(np.abs(errors) <= most)) for most in TOLERANCES},
    }


def by_kind(boundaries: Sequence[Boundary]) -> dict[str, dict[str, Any]]:
    """The commonest first."""
    kinds = {each.kind for each in boundaries}
    rows = {kind: summarise([e for e in boundaries if e.kind == kind]) for kind in sorted(kinds)}
    return dict(sorted(rows.items(), key=lambda row: -row[1]["boundaries"]))
