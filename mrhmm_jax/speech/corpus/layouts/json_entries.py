"""The objects of a JSON Lines file or of a JSON list, with errors that name the line."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.table import find_file, parse_number
from mrhmm_jax.speech.corpus.text import line_error, quoted, read_lines, split_words

SAME_TIME = 1e-5

# Numbers stay as written, so a speaker 19 or a transcript 1.50 is text like any other.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")
_BETWEEN_OBJECTS = " \t\n[],"


@dataclass(frozen=True)
class JsonEntry:
    path: Path
    line: int
    fields: dict[str, Any]

    def error(self, cause: str) -> InputError:
        return line_error(self.path, self.line, cause)

    def text(self, *names: str, required: bool = False) -> str:
        """The first of these fields that is there and not null."""
        name = next((name for name in names if self.fields.get(name) is not None), names[0])
        value = self.fields.get(name)
        if value is None and not required:
            return ""
        if not isinstance(value, str) or (required and not value):
            raise self.error(f"needs text for {name!r}")
        if found := _NOT_TEXT.search(value):
            raise self.error(f"{name!r} holds {found[0]!r}, which is not text")
        return value

    def name(self, *names: str, required: bool = False) -> str:
        return " ".join(split_words(self.text(*names, required=required)))

    def seconds(self, name: str, *, signed: bool = False) -> float | None:
        if not (text := self.text(name).strip()):
            return None
        if (value := parse_number(text)) is None or (value < 0 and not signed):
            raise self.error(f"{name!r} must be a number of seconds, not {quoted(text)}")
        return value

    def is_set(self, name: str) -> bool:
        """Whether the field is there and is not false, zero or empty."""
        value = self.fields.get(name)
        return bool(value) and parse_number(str(value)) != 0

    def numbers(self, name: str) -> list[int]:
        """A whole number or a list of them."""
        value = self.fields.get(name)
        listed = value if isinstance(value, list) else [] if value is None else [value]
        if not all(isinstance(each, str) and each.isdecimal() and len(each) < 9 for each in listed):
            raise self.error(f"{name!r} must be a whole number or a list of them")
        return list(map(int, listed))

    def entries(self, name: str) -> list["JsonEntry"]:
        """An object or a list of them."""
        value = self.fields.get(name)
        listed = value if isinstance(value, list) else [] if value is None else [value]
        if not all(isinstance(each, dict) for each in listed):
            raise self.error(f"{name!r} must be an object or a list of them")
        return [JsonEntry(self.path, self.line, each) for each in listed]

    def file(self, *names: str) -> Path:
        """A file that is absent is named as from the manifest, and reported when it is read."""
        written = self.text(*names, required=True)
        # These tools write paths from wherever they were run, which is often above the manifest.
        folders = [self.path.parent, Path(), *self.path.absolute().parents[1:3]]
        return find_file(written, folders) or (self.path.parent / written).absolute()


def read_entries(path: Path) -> Iterator[JsonEntry]:
    text = "\n".join(line for _, line in read_lines(path))
    at, line, counted = 0, 1, 0
    while True:
        while at < len(text) and text[at] in _BETWEEN_OBJECTS:
            at += 1
        if at == len(text):
            return
        line, counted = line + text.count("\n", counted, at), at
        try:
            fields, at = _DECODER.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise line_error(path, line, f"is not a whole JSON object: {error.msg}") from None
        except RecursionError:
            raise line_error(path, line, "is nested too deeply") from None
        if not isinstance(fields, dict):
            raise line_error(path, line, "expected a JSON object")
        yield JsonEntry(path, line, fields)
