"""The ARPA text format for back-off n-gram models."""

import gzip
import math
import os
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NoReturn

import numpy as np

from mrhmm_jax.errors import InputError
from mrhmm_jax.files import PathLike, replacing
from mrhmm_jax.speech.corpus.text import line_error, quoted, read_lines
from mrhmm_jax.speech.recognition.language.model import (
    MAX_LOG_WEIGHT,
    MAX_NGRAMS,
    MAX_ORDER,
    NGramModel,
)

MAX_BYTES = 2 * 2**30

_LOG_TEN = math.log(10)
_COUNT = re.compile(r"ngram\s+(\d{1,18})\s*=\s*(\d{1,18})", re.IGNORECASE)
_IRSTLM = re.compile(r"([iq]ARPA)[\s\d]*")
_CONVERSIONS = {
    "iARPA": "convert it with `compile-lm --text=yes IN OUT`",
    "qARPA": "give the ARPA file from which `quantize-lm` made it",
}
_ROUNDING = 1e-4  # Some tools write a certain event's logarithm as slightly above zero.


def read_arpa(path: str | os.PathLike[str]) -> NGramModel:
    """Read an n-gram language model of any order from an ARPA file.

    Args:
        path: The file, which may be gzipped. Any prose before the model is passed over.

    Returns:
        The model.
    """
    reader = _Reader(path)
    sections = [reader.section(order, count) for order, count in enumerate(reader.counts(), 1)]
    reader.expect("\\end\\")
    try:
        return _assemble(list(reader.symbols), sections)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_arpa_once(path: PathLike) -> NGramModel:
    """As `read_arpa`, but the last model is remembered for as long as its file is unchanged."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return read_arpa(path)  # It names the cause.
    return _remembered(Path(path), (status.st_ino, status.st_size, status.st_ctime_ns))


@lru_cache(maxsize=1)
def _remembered(path: Path, stamp: tuple[int, ...]) -> NGramModel:
    return read_arpa(path)


def write_arpa(path: str | os.PathLike[str], model: NGramModel) -> None:
    """Write an n-gram language model as an ARPA file in UTF-8.

    Args:
        path: The file. It is compressed if its name ends in `.gz`.
        model: From `estimate`, `uniform` or `read_arpa`.
    """
    opener = gzip.open if os.fspath(path).lower().endswith(".gz") else open
    with replacing(path) as scratch, opener(scratch, "wt", encoding="utf-8", newline="") as file:
        file.writelines(_lines(model))


def _lines(model: NGramModel) -> Iterator[str]:
    levels = list(model.levels)
    if model.backoffs[levels[-1]].any():  # Readers ignore those of the last section.
        levels.append(slice(0, 0))
    yield "\\data\\\n"
    for order, level in enumerate(levels, 1):
        yield f"ngram {order}={level.stop - level.start}\n"
    texts, first = [""], 0
    for order, level in enumerate(levels, 1):
        yield f"\n\\{order}-grams:\n"
        pairs = (divmod(key, len(model.symbols)) for key in model.keys[level].tolist())
        gap = " " if order > 1 else ""
        texts = [texts[parent - first] + gap + model.symbols[last] for parent, last in pairs]
        first = level.start
        weights = (model.log_probabilities[level] / _LOG_TEN).tolist()
        backoffs = (model.backoffs[level] / _LOG_TEN).tolist()
        for text, weight, backoff in zip(texts, weights, backoffs, strict=True):
            yield f"{weight:.7f}\t{text}" + (f"\t{backoff:.7f}\n" if backoff else "\n")
    yield "\n\\end\\\n"


@dataclass
class _Section:
    """The n-grams of one order, in the file's order and its base-10 logarithms."""

    symbols: array = field(default_factory=lambda: array("i"))
    weights: array = field(default_factory=lambda: array("d"))
    backoffs: array = field(default_factory=lambda: array("d"))
    lines: array = field(default_factory=lambda: array("q"))


class _Reader:
    """A cursor over the lines that are not blank. `line` is empty at the end of the file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self.symbols: dict[str, int] = {}
        lines = read_lines(path, max_bytes=MAX_BYTES)
        self._lines = ((number, line.strip(" \t\r\n")) for number, line in lines if line.strip())
        self.number, self.line = 0, ""

    def advance(self) -> str:
        self.number, self.line = next(self._lines, (self.number, ""))
        return self.line

    def fail(self, cause: str) -> NoReturn:
        raise line_error(self.path, self.number, cause)

    def expect(self, marker: str) -> None:
        if not self.line:
            self.fail(f"the file ends before {marker}; it may have been cut short")
        if self.line.strip().lower() != marker:
            self.fail(f"expected {marker}, but found {quoted(self.line)}")

    def counts(self) -> list[int]:
        while self.advance().strip().lower() != "\\data\\":
            if not self.line:
                raise InputError(f"{self.path}: not an ARPA language model: no line is \\data\\")
            if dialect := _IRSTLM.fullmatch(self.line.strip()):
                self.fail(
                    f"this is IRSTLM's {dialect[1]}, whose numbers are not ARPA's probabilities; "
                    + _CONVERSIONS[dialect[1]]
                )
        counts: list[int] = []
        while (match := _COUNT.fullmatch(self.advance().strip())) is not None:
            if int(match[1]) != len(counts) + 1:
                self.fail(f"expected the count of {len(counts) + 1}-grams")
            counts.append(int(match[2]))
            if sum(counts) > MAX_NGRAMS or len(counts) > MAX_ORDER:
                self.fail(f"the limits are {MAX_NGRAMS:,} n-grams and order {MAX_ORDER}")
        if not counts:
            self.fail("expected `ngram 1=COUNT` after \\data\\")
        return counts

    def section(self, order: int, count: int) -> _Section:
        section, header = _Section(), f"\\{order}-grams:"
        if not count and self.line.strip().lower() != header:
            return section
        self.expect(header)
        while self.advance() and self.line[0] != "\\":
            if len(section.lines) == count:
                self.fail(f"there are more {order}-grams than the {count} that the header gives")
            self._entry(order, section)
        if len(section.lines) < count:
            self.fail(f"the header gives {count} {order}-grams, but there are {len(section.lines)}")
        return section

    def _entry(self, order: int, section: _Section) -> None:
        # Only spaces and tabs separate: other white space occurs inside real models' words.
        fields = self.line.replace("\t", " ").split(" ")
        if "" in fields:
            fields = [part for part in fields if part]
        if not order < len(fields) <= order + 2:
            self.fail(f"expected a log probability, {order} word(s) and perhaps a back-off weight")
        words, weight = fields[1 : order + 1], self._weight(fields[0])
        if weight > _ROUNDING:
            self.fail(f"the log probability {fields[0]} is above zero")
        if order == 1:
            self.symbols.setdefault(words[0], len(self.symbols))
        try:
            section.symbols.extend([self.symbols[word] for word in words])
        except KeyError as missing:
            self.fail(f"the word {quoted(missing.args[0])} is not among the 1-grams")
        section.weights.append(weight)
        section.backoffs.append(self._weight(fields[-1]) if len(fields) > order + 1 else 0.0)
        section.lines.append(self.number)

    def _weight(self, text: str) -> float:
        try:
            weight = float(text)
        except ValueError:
            weight = math.nan
        if not (abs(weight) * _LOG_TEN <= MAX_LOG_WEIGHT or weight == -math.inf):
            self.fail(f"expected a base-10 logarithm such as -1.25, but found {quoted(text)}")
        return weight


def _assemble(symbols: list[str], sections: list[_Section]) -> NGramModel:
    """Build the trie, adding the histories that a pruned model leaves out."""
    size = len(symbols)
    rows = [np.asarray(part.symbols).reshape(-1, n) for n, part in enumerate(sections, 1)]
    nodes = [np.zeros(len(part), np.int64) for part in rows]
    levels = [np.array([-1])]
    for depth in range(len(sections)):
        wanted = [nodes[n] * size + rows[n][:, depth] for n in range(depth, len(rows))]
        keys, places = np.unique(np.concatenate(wanted), return_inverse=True)
        cuts = np.cumsum([len(part) for part in wanted])[:-1]
        nodes[depth:] = np.split(places + sum(map(len, levels)), cuts)
        levels.append(keys)
        if sum(map(len, levels)) - 1 > MAX_NGRAMS:
            raise InputError(f"with its unlisted histories it has over {MAX_NGRAMS:,} n-grams")
    keys = np.concatenate(levels)
    weights, backoffs, lines = np.zeros(len(keys)), np.zeros(len(keys)), np.zeros_like(keys)
    for section, places in zip(sections, nodes, strict=True):
        lines[places] = section.lines
        if len(repeated := np.flatnonzero(lines[places] != section.lines)):
            first, second = sorted([section.lines[repeated[0]], lines[places[repeated[0]]]])
            raise InputError(f"line {second}: this n-gram is already on line {first}")
        weights[places] = np.asarray(section.weights) * _LOG_TEN
        if section is not sections[-1]:
            backoffs[places] = np.asarray(section.backoffs) * _LOG_TEN
    model = NGramModel(symbols, keys, weights, backoffs)
    for level in model.levels[1:]:
        added = level.start + np.flatnonzero(lines[level] == 0)
        parents, last = np.divmod(keys[added], size)
        backed_off = model.look_up(model.suffixes[parents], last)[0]
        model.log_probabilities[added] = backoffs[parents] + backed_off
    return model
