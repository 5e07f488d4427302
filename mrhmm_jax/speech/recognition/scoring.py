"""Word errors: counted, summed by speaker, and written for NIST's sclite."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from rapidfuzz.distance import Levenshtein

from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.files import write_text
from mrhmm_jax.speech.corpus.letters import SCORED_UNITS
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.recognition.language.words import as_words

# sclite ends the speaker at the first - or _, and ignores case in ids.
_UNSAFE_IN_ID = re.compile(r"[^a-z0-9.]")
# Alternatives, optional words, comments, the empty word, escapes, and the case that it ignores.
_UNSAFE_IN_WORD = re.compile(r"[A-Z%{}/();*@\\\s\x00-\x1f]")


@dataclass(frozen=True)
class ErrorCounts:
    """Edits that turn `total` reference words into the hypothesis. Counts add, also by `sum`."""

    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0
    total: int = 0

    def __add__(self, other: "ErrorCounts") -> "ErrorCounts":
        return ErrorCounts(
            self.substitutions + other.substitutions,
            self.deletions + other.deletions,
            self.insertions + other.insertions,
            self.total + other.total,
        )

    def __radd__(self, other: int) -> "ErrorCounts":
        return self if other == 0 else NotImplemented

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def correctness(self) -> float:
        """The fraction of reference words that were recognised; insertions do not count."""
        return 1 - self._per_word(self.substitutions + self.deletions)

    @property
    def accuracy(self) -> float:
        """One minus the word error rate. Insertions can make it negative."""
        return 1 - self._per_word(self.errors)

    def _per_word(self, count: int) -> float:
        if not self.total:
            raise InputError("there are no reference words, so there is no error rate")
        return count / self.total


def count_errors(
    reference: Sequence[str],
    hypothesis: Sequence[str],
    *,
    lexicon: Lexicon | None = None,
    unit: str = "words",
) -> ErrorCounts:
    """Count the fewest substitutions, deletions and insertions between two transcripts.

    Case and Unicode form are ignored.

    Args:
        reference: The words that were said.
        hypothesis: Those that were recognised.
        lexicon: Keeps apart the words that it lists apart, and its silences do not count.
        unit: What is edited: "words", "characters" or "syllables". Spaces are never counted.

    Returns:
        `ErrorCounts`, with `errors`, `total` and `accuracy`. They add, also by `sum`.

    Examples:
        >>> from mrhmm_jax.speech import count_errors
        >>> count_errors(["go", "left"], ["go", "lift", "now"])
        ErrorCounts(substitutions=1, deletions=0, insertions=1, total=2)
    """
    numbers: dict[str, int] = {}
    said, heard = (
        [numbers.setdefault(word, len(numbers)) for word in _compared(words, lexicon, unit)]
        for words in (reference, hypothesis)
    )
    edits = [edit.tag for edit in Levenshtein.editops(said, heard)]
    return ErrorCounts(
        edits.count("replace"), edits.count("delete"), edits.count("insert"), len(said)
    )


def by_speaker(counts: Sequence[ErrorCounts], speakers: Sequence[str]) -> dict[str, ErrorCounts]:
    """Sum utterances' error counts for each speaker.

    Args:
        counts: From `count_errors`, one for each utterance.
        speakers: Each utterance's speaker.

    Returns:
        The sums by speaker, in order of first appearance.
    """
    if len(counts) != len(speakers):
        raise InputError(f"{len(counts)} utterances were scored, but {len(speakers)} have speakers")
    sums: dict[str, ErrorCounts] = {}
    for count, speaker in zip(counts, speakers, strict=True):
        sums[speaker] = sums.get(speaker, ErrorCounts()) + count
    return sums


def write_trn(
    path: str | os.PathLike[str],
    ids: Sequence[str],
    speakers: Sequence[str | None],
    transcripts: Sequence[Sequence[str]],
    *,
    lexicon: Lexicon | None = None,
    unit: str = "words",
) -> None:
    """Write transcripts as `words (speaker-id)` lines, for `sclite -i rm`.

    Whatever sclite would take for syntax is percent-encoded, so it compares what `count_errors`
    does.

    Args:
        path: The file.
        ids: Of the utterances.
        speakers: Of each utterance, or None.
        transcripts: The words of each.
        lexicon: As for `count_errors`.
        unit: As for `count_errors`.
    """
    if not len(ids) == len(speakers) == len(transcripts):
        raise InputError(
            f"{path}: {len(ids)} ids, {len(speakers)} speakers and {len(transcripts)} transcripts"
        )
    lines: dict[str, str] = {}
    for name, speaker, words in zip(ids, speakers, transcripts, strict=True):
        label = "-".join(_escape(part, _UNSAFE_IN_ID) for part in (speaker or "unknown", name))
        if label in lines:
            raise InputError(f"{path}: the utterance id {name!r} occurs twice")
        text = " ".join(_escape(word, _UNSAFE_IN_WORD) for word in _compared(words, lexicon, unit))
        lines[label] = f"{text} ({label})\n"
    write_text(path, "".join(lines.values()))


def _compared(words: Sequence[str], lexicon: Lexicon | None, unit: str) -> Sequence[str]:
    check_choice("the unit", unit, SCORED_UNITS)
    listed = list(as_words(words))
    keys = list(map(word_key, listed)) if lexicon is None else lexicon.compared(listed)
    return [part for key in keys for part in SCORED_UNITS[unit](key)]


def _escape(text: str, unsafe: re.Pattern[str]) -> str:
    return unsafe.sub(
        lambda match: "".join(f"%{byte:02x}" for byte in match[0].encode(errors="surrogatepass")),
        text,
    )
