"""Delimited text, and the numbers and paths in it, as people and spreadsheets write them."""

import csv
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from mrhmm_jax.speech.corpus.text import line_error, normalised, split_words, word_key

DELIMITERS = "\t;|,"

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)


def read_rows(
    path: Path, lines: Sequence[tuple[int, str]], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line on which each row starts, and its trimmed cells."""
    # A row that takes in the extra last line has a quotation mark that never closes.
    texts = [line + "\n" for _, line in lines] + ["\n"]
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    while reader.line_num < len(lines):
        number = lines[reader.line_num][0]
        try:
            cells = next(reader)
        except csv.Error as error:
            raise line_error(path, number, f"cannot be split into cells: {error}") from error
        swallowed = (part for cell in cells for part in cell.split("\n")[1:])
        if reader.line_num > len(lines) or any(
            part.count(delimiter) >= max(len(cells) - 1, 1) for part in swallowed
        ):
            raise line_error(path, number, "a quotation mark opens a cell and does not close it")
        yield number, [cell.strip().strip("\u200b\ufeff") for cell in cells]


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
    for folder in folders:
        for spelling in dict.fromkeys([written, slashed, *forms]):
            # Unlike Path.is_file, this never raises for a name that is too long.
            if os.path.isfile(folder / spelling):  # noqa: PTH113
                return (folder / spelling).absolute()
    return None
