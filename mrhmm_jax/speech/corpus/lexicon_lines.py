"""The lines of a lexicon file, in the styles of CMUdict, Sphinx, Kaldi, HTK, Montreal and TIMIT."""

import os
import re
from typing import NamedTuple

from mrhmm_jax.speech.corpus.text import line_error, quoted, read_lines, split_words

MAX_LEXICON_BYTES = 128 * 2**20

_COMMENT_LINE = re.compile(r";;|##|//|[#;]$")
_WEIGHT = re.compile(
    r"[-+\u2212]?(\d+[.,]\d*(e[-+]?\d+)?|\.\d+|\d+e[-+]\d+)|[-\u2212]\d+", re.IGNORECASE
)
_DECIMAL = re.compile(r"\W*\d+\.\d+\W*")
_IN_CSV_CELLS, _QUOTED = re.compile(r".+[,;]."), re.compile(r'".+"')
_OUTPUT_SYMBOL = re.compile(r"\[.*\]")
_MONTREAL_COLUMNS = 4  # The probability, that of silence after, and two corrections.

Fields = tuple[str, ...]


class LexiconLine(NamedTuple):
    """`columns` are the numbers of fields between the line's tabs, if it has tabs."""

    line: int
    word: str
    fields: Fields
    columns: tuple[int, ...]


def read_entries(path: str | os.PathLike[str]) -> list[tuple[str, Fields]]:
    """Each line's word, with any variant mark, and its phones."""
    entries = _words_up_to_tabs(_without_comments(path))
    if len(entries) < 2 * len(rows := list(filter(_is_csv, entries))):
        cause = "looks like a row of CSV; save the file unquoted, with a tab after each word"
        raise line_error(path, rows[0].line, f"{quoted(rows[0].word)} {cause}")
    weighted = all(len(each.fields) > 1 and _is_probability(each.fields[0]) for each in entries)
    found = []
    for entry in entries:
        if not (phones := _phones(entry, weighted)):
            raise line_error(path, entry.line, f"{quoted(entry.word)} has no phones after it")
        if len(entry.columns) > 2 and any(map(_DECIMAL.fullmatch, phones)):
            cause = f"expected numbers and then phones, not {quoted(' '.join(entry.fields))}"
            raise line_error(path, entry.line, cause)
        if phones[0][0] == phones[-1][-1] == "/" and (inner := " ".join(phones)[1:-1].split()):
            # TIMIT's dictionary, which also marks a homograph's part of speech as in `live~v`.
            found.append((entry.word.partition("~")[0] or entry.word, tuple(inner)))
            continue
        # HTK needs a backslash before a word's leading quotation mark.
        found.append((entry.word[entry.word[:2] in ("\\'", '\\"') :], phones))
    return found


def _is_csv(entry: LexiconLine) -> bool:
    return bool(
        _QUOTED.fullmatch(entry.word) or (not entry.columns and _IN_CSV_CELLS.match(entry.word))
    )


def _without_comments(path: str | os.PathLike[str]) -> list[LexiconLine]:
    entries = []
    for number, line in read_lines(path, max_bytes=MAX_LEXICON_BYTES):
        fields = split_words(line)
        if not fields or _COMMENT_LINE.match(fields[0]):
            continue
        rest = fields[1:]
        if "#" in line or ";;" in line:
            ends = (i for i, field in enumerate(rest) if field.startswith(("#", ";;")))
            rest = rest[: next(ends, None)]
        sizes = (len(split_words(cell)) for cell in line.split("\t")) if "\t" in line else ()
        entries.append(LexiconLine(number, fields[0], rest, tuple(filter(None, sizes))))
    # CMUdict has words such as #HASH-MARK. Unlike comments, they go on with known phones.
    known = {phone for _, word, rest, _ in entries if word[0] not in "#;" for phone in rest}
    return [
        each
        for each in entries
        if each.word[0] not in "#;"
        or (each.fields and 2 * sum(p in known for p in each.fields) >= len(each.fields))
    ]


def _words_up_to_tabs(entries: list[LexiconLine]) -> list[LexiconLine]:
    """A word may hold spaces. In a file of few tabs, one among known phones is a slip."""
    plain = [each for each in entries if len(each.columns) < 2]
    phones = {p for each in plain for p in each.fields} if 2 * len(plain) > len(entries) else set()

    def extended(entry: LexiconLine) -> LexiconLine:
        if not entry.columns or not 0 < entry.columns[0] - 1 < len(entry.fields):
            return entry
        more = entry.fields[: entry.columns[0] - 1]
        while more and (_WEIGHT.fullmatch(more[-1]) or _OUTPUT_SYMBOL.fullmatch(more[-1])):
            more = more[:-1]
        if phones.issuperset(more):
            return entry
        return entry._replace(word=" ".join([entry.word, *more]), fields=entry.fields[len(more) :])

    return list(map(extended, entries))


def _phones(entry: LexiconLine, weighted: bool) -> Fields:
    fields = entry.fields
    if not fields or fields[0][0].isalpha():
        return fields
    if len(fields) > 1 and _OUTPUT_SYMBOL.fullmatch(fields[0]):
        fields, weighted = fields[1:], True
    numbers = fields[:_MONTREAL_COLUMNS]
    if (
        len(fields) > _MONTREAL_COLUMNS
        and (_is_probability(numbers[0]) or numbers[0] == "0")
        and all(each.isdecimal() or _WEIGHT.fullmatch(each) for each in numbers)
    ):
        return fields[_MONTREAL_COLUMNS:]
    # Digits alone are phones in SAMPA, so a bare 1 is a weight only where weights stand.
    in_own_column = entry.columns[1:2] == (1,) and entry.columns[-1] > 1
    if fields[0] == "1" and len(fields) > 1 and (weighted or in_own_column):
        fields = fields[1:]
    while fields and _WEIGHT.fullmatch(fields[0]):
        fields = fields[1:]
    return fields


def _is_probability(field: str) -> bool:
    return field == "1" or _WEIGHT.fullmatch(field) is not None
