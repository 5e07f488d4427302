"""Finished stages of a long run, kept for later stages and for the same run restarted."""

import contextlib
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mrhmm_jax.errors import InputError
from mrhmm_jax.files import source_digest
from mrhmm_jax.speech.recipes.user_code import PACKAGE, fingerprint
from mrhmm_jax.storage.model_files import read_file, write_file


@cache
def _package_code() -> str:
    """Any change to the source, or to the libraries that do its sums, may change a stage."""
    return fingerprint([source_digest(PACKAGE), *map(version, ("jax", "jaxlib", "numpy", "numba"))])


class StageCache:
    """`data` identifies what the stages are made from. With no folder, they are only remembered."""

    def __init__(self, folder: Path | None = None, data: str = "") -> None:
        self._folder, self._remembered = folder, dict[str, Any]()
        self._version = [_package_code(), data] if folder else []

    def __contains__(self, key: Any) -> bool:
        name = fingerprint([self._version, key])
        stored = self._folder is not None and (self._folder / f"{name}.stage").exists()
        return stored or name in self._remembered

    def get(
        self,
        key: Any,
        make: Callable[[], Any],
        *,
        stored: Callable[[Any], Any] = lambda value: value,
        restored: Callable[[Any], Any] = lambda value: value,
        code: Mapping[str, Any] | None = None,
    ) -> Any:
        """`key` says all on which the value depends.

        `stored` turns the value into what a model file can hold, and `restored` turns that back.
        `code` has the user's functions and classes that it may name.
        """
        if (name := fingerprint([self._version, key])) in self._remembered:
            return self._remembered[name]
        path = self._folder and self._folder / f"{name}.stage"
        if path and path.exists():
            with contextlib.suppress(InputError):
                value = restored(read_file(path, named=code)["value"])
                return self._remembered.setdefault(name, value)
        value = self._remembered[name] = make()
        if path:
            write_file(path, {"value": stored(value)})
        return value

    def discard(self) -> None:
        """Remove every stage, and the folder if that empties it.

        A resumed run never asks for the stages behind those that it finds, so cannot name them.
        """
        if self._folder is not None:
            with contextlib.suppress(OSError):
                for path in self._folder.glob("*.stage"):
                    path.unlink(missing_ok=True)
                self._folder.rmdir()
