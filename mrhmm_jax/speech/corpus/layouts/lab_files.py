"""The words of a `.lab` or `.txt` file: prose, or timed labels from HTK, Festival or Audacity."""

import warnings
from contextlib import suppress
from pathlib import Path

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Label
from mrhmm_jax.speech.corpus.labels import SILENCES, read_labels
from mrhmm_jax.speech.corpus.prose import WordsOf
from mrhmm_jax.speech.corpus.table import parse_number

_HTK_FRAME = 100_000  # 10 ms.


def lab_words(
    path: Path, lines: list[str], words_of: WordsOf
) -> tuple[tuple[str, ...], tuple[Label, ...] | None]:
    """The words, and their labels if they are timed."""
    filled = [line.strip() for line in lines if line.strip()]
    body = filled[filled.index("#") + 1 :] if "#" in filled else filled
    rows = [line.split() for line in body]
    times = [tuple(map(parse_number, row[:2])) for row in rows]
    is_numbered = bool(rows) and all(len(pair) == 2 and None not in pair for pair in times)
    if not (is_numbered and ("#" in filled or _are_timed(path, rows, "\t" in body[0]))):
        return words_of(" ".join(lines)), None
    words = (word for row in rows for word in words_of(" ".join(_name(row))))
    labels = None
    with suppress(InputError):  # Times that overlap or run backwards spoil no transcript.
        labels = read_labels(path)
    return tuple(word for word in words if word.lower() not in SILENCES), labels


def _name(row: list[str]) -> list[str]:
    """Without HTK's score and what follows it."""
    has_score = len(row) > 3 and "." in row[3] and parse_number(row[3]) is not None
    return row[2:3] if has_score and (row[1].isdecimal() or row[3][0] == "-") else row[2:]


def _are_timed(path: Path, rows: list[list[str]], has_tabs: bool) -> bool:
    """Each row begins with two numbers, which a transcript may do too."""
    fields = [field for row in rows for field in row[:2]]
    numbers, are_whole = [parse_number(e) or 0.0 for e in fields], all(map(str.isdecimal, fields))
    starts, ends = numbers[::2], numbers[1::2]
    rise = starts == sorted(starts) and all(a <= b for a, b in zip(starts, ends, strict=True))
    if (are_whole and max(numbers) < 1000) or all(len(row) == 2 for row in rows):
        return False
    if len(rows) > 1:
        return rise or not are_whole
    if not rise or has_tabs or not starts[0]:
        return rise
    if len(_name(rows[0])) > 1 or are_whole:
        return len(_name(rows[0])) == 1 and ends[0] >= _HTK_FRAME
    message = f"{path}: took {' and '.join(fields)} for times; spell them out if they are spoken"
    warnings.warn(message, DataWarning, stacklevel=2)
    return True
