"""Delimited text, and the numbers and paths in it, as people and spreadsheets write them."""

import csv
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from mrhmm_jax.speech.corpus.text import (
    line_error,
    normalised,
    quoted,
    read_lines,
    split_words,
    word_key,
)

DELIMITERS = "\t;|,"

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)


def read_rows(
    path: Path, lines: Sequence[tuple[int, str]], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line on which each row starts, and its trimmed cells.

    Many programs never quote between tabs, so there a quotation mark that would join rows is text.
    """
    at, width = 0, None
    while at < len(lines):
        number, line = lines[at]
        reader = csv.reader(_from(lines, at), delimiter=delimiter, skipinitialspace=True)
        try:
            cells, fault = next(reader), None
            taken = [text for _, text in lines[at : at + reader.line_num]]
            if len(taken) < reader.line_num or _joins_rows(taken, cells, width, delimiter):
                fault = "a quotation mark opens a cell and does not close it"
        except csv.Error as error:
            fault = f"cannot be split into cells: {error}"
        if fault and delimiter != "\t":
            raise line_error(path, number, fault)
        cells = plain_cells(line) if fault else _trimmed(cells)
        at, width = at + (1 if fault else reader.line_num), width or len(cells)
        yield number, cells


def plain_cells(line: str) -> list[str]:
    return _trimmed(line.split("\t"))


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip().strip("\u200b\ufeff") for cell in cells]


def _from(lines: Sequence[tuple[int, str]], first: int) -> Iterator[str]:
    yield from (lines[at][1] + "\n" for at in range(first, len(lines)))
    yield "\n"  # A row that takes in this extra line has a quotation mark that never closes.


def _joins_rows(taken: list[str], cells: list[str], width: int | None, delimiter: str) -> bool:
    """Whether a cell over several lines holds what would do as rows of their own."""
    if len(taken) == 1:
        return False
    swallowed = (part for cell in cells for part in cell.split("\n")[1:])
    in_a_row = max((width or len(cells)) - 1, 1)
    return any(part.count(delimiter) >= max(len(cells) - 1, 1) for part in swallowed) or all(
        line.count(delimiter) >= in_a_row for line in taken if line.strip()
    )


def column_key(cell: str) -> str:
    return word_key(" ".join(split_words(cell)).lstrip("# "))


def parse_number(text: str) -> float | None:
    """A finite number with a decimal point or comma, or None. `nan` and `1_0` are not numbers."""
    text = text.replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def find_file(written: str, folders: Sequence[Path]) -> Path | None:
    """The file that a path names from one of `folders`, on whatever system it was written."""
    slashed = written.replace("\\", "/")
    forms = [normalised("NFC", slashed), normalised("NFD", slashed)]
    if slashed.startswith("~"):
        forms += [os.path.expanduser(form) for form in (slashed, *forms)]  # noqa: PTH111
    for folder in folders:
        for spelling in dict.fromkeys([written, slashed, *forms]):
            # Unlike Path.is_file, this never raises for a name that is too long.
            if os.path.isfile(folder / spelling):  # noqa: PTH113
                return (folder / spelling).absolute()
    return None


def keyed_lines(path: Path) -> dict[str, tuple[int, str]]:
    """Lines of a key and the rest, as Kaldi has them: each key's line number and rest."""
    entries: dict[str, tuple[int, str]] = {}
    for number, line in read_lines(path):
        first, *rest = line.split(maxsplit=1) or [""]
        key = "".join(split_words(first))
        if key in entries:
            raise line_error(path, number, f"{quoted(key)} is already on line {entries[key][0]}")
        if key not in ("", "#"):
            entries[key] = (number, "".join(rest).strip())
    return entries
