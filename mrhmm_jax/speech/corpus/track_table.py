"""Tables of numbers in delimited text, with an optional header and time column."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.table import DELIMITERS, column_key, parse_number, read_rows
from mrhmm_jax.speech.corpus.text import line_error, quoted, read_lines

MAX_TRACK_BYTES = 128 * 2**20

_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "--undefined--")
_MISSING_WORD = re.compile(rf"(?<![^\s,;|])({'|'.join(_MISSING[1:])})(?![^\s,;|])", re.IGNORECASE)
_TIME_COLUMN = re.compile(r"time[ _]?[(\[]?(s|secs?|seconds|(ms))?[)\]]?")
# Not a spreadsheet's error, such as #DIV/0!
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$)")
_COMMA_NUMBER = re.compile(r"-?\d+,\d+")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_LONGEST_SECONDS = 1e9

Row = tuple[int, list[str]]


class TrackTable(NamedTuple):
    """`clock` is the time column in seconds, if there is one. Rows not `filled` are NaN.

    `shift` is the seconds from one row to the next, if the file's header says.
    """

    clock: Float[np.ndarray, " rows"] | None
    values: Float[np.ndarray, "rows dim"]
    filled: Bool[np.ndarray, " rows"]
    shift: float | None = None


def read_track_table(path: Path) -> TrackTable:
    lines = list(read_lines(path, max_bytes=MAX_TRACK_BYTES))
    delimiter = _delimiter(path, lines)
    if delimiter == " ":
        lines = [(number, " ".join(line.split())) for number, line in lines]
    header, rows = _header_and_body(path, list(read_rows(path, lines, delimiter)))
    clocks = _clocks(header)
    if clocks:
        rows = [row for row in rows if any(row[1])]
    table = _numbers(path, header, rows, delimiter)
    filled = np.array([any(cells) for _, cells in rows])
    # A column without a name in a header is a data frame's index, or a spreadsheet's margin.
    kept = [i for i in range(table.shape[1]) if i not in clocks and (not header or header[i])]
    if not kept or len(clocks) > 1:
        raise InputError(f"{path}: needs a column of values, and at most one time column")
    if not clocks:
        return TrackTable(None, table[:, kept], filled)
    [(column, unit)] = clocks.items()
    clock = table[:, column] / (1000 if unit[2] else 1)
    sound = np.abs(clock) < _LONGEST_SECONDS
    sound[1:] &= clock[1:] > clock[:-1]
    if not sound.all():
        raise line_error(path, rows[sound.argmin()][0], "each time must be a number above the last")
    return TrackTable(clock, table[:, kept], filled)


def _clocks(header: list[str]) -> dict[int, re.Match[str]]:
    matches = (_TIME_COLUMN.fullmatch(column_key(cell)) for cell in header)
    return {column: match for column, match in enumerate(matches) if match}


def _delimiter(path: Path, lines: list[tuple[int, str]]) -> str:
    texts = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines[:2000]]
    # A row that begins with a missing value shows the delimiter as well as any other.
    texts = [_MISSING_WORD.sub("0", text) for text in texts]
    numeric = [i for i, text in enumerate(texts) if re.match(r"[\s,;|]*[-+\u2212]?\.?\d", text)]
    body = [texts[index] for index in numeric]
    for delimiter in DELIMITERS.replace(",", ""):
        if 2 * sum(delimiter in text for text in body) > len(body):
            return delimiter
    if any(map(_COMMA_NUMBER.fullmatch, body)) and not any(
        re.search(r"[. ]|,.*,", t) for t in body
    ):
        above = [text for text in texts[: numeric[0]] if text]
        if above:
            return "," if "," in above[-1] else ";"
        if not any(text.isdigit() for text in body):
            cause = (
                f"{quoted(body[0])} may be one number or two; add a header that names the columns"
            )
            raise line_error(path, lines[numeric[0]][0], cause)
        return ";"
    spaced = 2 * sum(bool(re.search(r"\d\s+[-+.\w]", text)) for text in body) > len(body)
    return " " if spaced else ","


def _header_and_body(path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
    def is_data(cells: list[str]) -> bool:
        return any(cells) and all(
            c.lower() in _MISSING or parse_number(c) is not None for c in cells
        )

    def is_comment(cells: list[str]) -> bool:
        return any(cells) and bool(_COMMENT.match(cells[0])) and not is_data(cells)

    def has_number(cells: list[str]) -> bool:
        return any(parse_number(cell) is not None for cell in cells[:1])

    first = next((i for i, (_, c) in enumerate(rows) if is_data(c) or has_number(c)), None)
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    above = [index for index in range(first) if any(rows[index][1])]
    named = [index for index in above if not is_comment(rows[index][1])]
    timed = [index for index in named if len(rows[index][1]) > 1 and _clocks(rows[index][1])]
    header = rows[(timed or named)[-1]][1] if named else []
    if above and not named:
        # NumPy writes its header as a comment.
        cells = [cell for cell in rows[above[-1]][1] if cell != "#"]
        header = cells if len(cells) == len(rows[first][1]) else []
    body = rows[above[-1] + 1 if above else 0 :]
    if timed:
        # Under the header may come a row of units, but a row with a number in it is data.
        below = rows[timed[-1] + 1 : above[-1] + 1]
        body = [row for row in below if any(parse_number(c) is not None for c in row[1])] + body
    return header, [(n, c) for n, c in body if not is_comment(c) and (not header or c != header)]


def _numbers(
    path: Path, header: list[str], rows: list[Row], delimiter: str
) -> Float[np.ndarray, "rows columns"]:
    filled = (max(i for i, cell in enumerate(cells) if cell) + 1 for _, cells in rows if any(cells))
    width = len(header) or max(filled)
    if width * len(rows) > MAX_TRACK_BYTES // 2:
        raise InputError(f"{path}: has more than {MAX_TRACK_BYTES // 2:,} cells")
    needed = max((index + 1 for index, cell in enumerate(header) if cell), default=width)
    table = np.full((len(rows), width), np.nan)
    commas, points = [], False
    for row, (number, cells) in enumerate(rows):
        if any(cells[needed:]) or (any(cells) and len(cells) < needed):
            raise line_error(path, number, f"has {len(cells)} cells where {needed} are expected")
        for column, cell in enumerate(cells):
            if (value := parse_number(cell)) is not None:
                table[row, column] = value
            elif cell.lower() not in _MISSING:
                raise line_error(path, number, f"{quoted(cell)} is not a finite number")
            points |= "." in cell
            if "," in cell:
                commas.append((number, cell))
    grouped = all(_THOUSANDS.fullmatch(cell) for _, cell in commas)
    if commas and (points or (grouped and delimiter != ";")):
        number, cell = commas[0]
        cause = f"the comma in {quoted(cell)} may mark decimals or thousands; write plain numbers"
        raise line_error(path, number, cause)
    return table
