"""A table's rows by column name, below a header that may have a title above it."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.table import DELIMITERS, column_key, plain_cells, read_rows
from mrhmm_jax.speech.corpus.text import line_error, quoted, read_lines

_HEADER_WITHIN_LINES = 50

Row = dict[str, str]


def read_named_rows(
    path: Path,
    required: Sequence[str],
    name_of: Callable[[str], str],
    max_bytes: int,
    *,
    tabs_are_quoted: bool = True,
) -> dict[int, Row]:
    """The rows by line. `name_of` gives a column's name from its heading, or none to ignore it."""
    lines = list(read_lines(path, max_bytes=max_bytes))
    if not (found := find_header([line for _, line in lines], required)):
        first = next((line for _, line in lines if line.strip()), "")
        raise InputError(
            f"{path}: a manifest needs a header with the columns {' and '.join(required)}, "
            + (f"but this file begins {quoted(first)}" if first else "but this file is empty")
        )
    start, delimiter = found
    table: Iterator[tuple[int, list[str]]] = read_rows(path, lines[start:], delimiter)
    if delimiter == "\t" and not tabs_are_quoted and '"' not in lines[start][1]:
        table = ((number, plain_cells(line)) for number, line in lines[start:])
    header_line, header = next(table)
    columns = [name_of(cell) for cell in header]
    for column, count in Counter(columns).items():
        if column.endswith(":") or (column and count > 1):
            cause = "needs a name" if column.endswith(":") else "appears twice"
            raise line_error(path, header_line, f"the column {quoted(column)} {cause}")
    width = max(index for index, cell in enumerate(header) if cell) + 1
    rows = {}
    for number, cells in table:
        if not any(cells) or cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[width:]):
            cause = f"more cells than the header; quote any text that holds {delimiter!r}"
            raise line_error(path, number, cause)
        named = {column: cell for column, cell in zip(columns, cells, strict=False) if column}
        rows[number] = dict.fromkeys(required, "") | named
    return rows


def find_header(lines: Sequence[str], required: Sequence[str]) -> tuple[int, str] | None:
    """The index of the line that names these columns, and its delimiter."""
    filled = (index for index, line in enumerate(lines) if line.strip())
    for index in islice(filled, _HEADER_WITHIN_LINES):
        for delimiter in DELIMITERS:
            cells = lines[index].replace('"', "").split(delimiter)
            if set(required) <= set(map(column_key, cells)):
                return index, delimiter
    return None
