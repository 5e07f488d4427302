"""Matrices of features as NumPy, Kaldi and HTK store them.

A matrix within a Kaldi archive has the path that a script file gives it: `FILE:OFFSET`, perhaps
with `[FIRST:LAST]` for some of its rows.
"""

import re
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.table import find_file, keyed_lines
from mrhmm_jax.speech.corpus.text import MAX_FILE_BYTES, check_file, line_error, quoted, unreadable
from mrhmm_jax.speech.corpus.track_table import TrackTable
from mrhmm_jax.speech.frontend.signatures import feature_format, htk_byte_order

_WITHIN_ARCHIVE = re.compile(r"(.+?)(:\d{1,18}(?:\[[\d:,]+\])?)")
_LARGEST_ARCHIVE, _HEAD = 1 << 40, 256  # Bytes.
_HTK_COMPRESSED, _HTK_SECONDS = 0o2000, 1e-7


def file_behind(path: Path) -> Path:
    return Path(match[1]) if (match := _WITHIN_ARCHIVE.fullmatch(str(path))) else path


def files_behind(paths: Iterable[Path]) -> list[Path]:
    """The files that these tracks are read from, with the archives that any script file lists."""
    files = dict.fromkeys(map(file_behind, paths))
    for script in [each for each in files if each.suffix.lower() == ".scp"]:
        with suppress(InputError):
            files |= dict.fromkeys(map(file_behind, read_script(script).values()))
    return list(files)


def find_features(written: str, folders: Sequence[Path]) -> Path | None:
    """As `find_file`, where the path may lead on into an archive."""
    found, match = find_file(written, folders), _WITHIN_ARCHIVE.fullmatch(written)
    if not found and match and (archive := find_file(match[1], folders)):
        return Path(f"{archive}{match[2]}")
    return found


def kaldi_roots(script: Path) -> list[Path]:
    """Kaldi's paths start at the recipe's folder, which is usually two above the data folder."""
    return [script.parent, Path(), *script.absolute().parents[1:3]]


def is_archive(path: Path) -> bool:
    """Whether it holds, or lists, a matrix for each of many utterances."""
    return path.suffix.lower() in (".ark", ".scp")


def holds_features(path: Path) -> bool:
    """Whether it is a matrix, a table or an archive, and so is no audio."""
    if is_archive(path) or path.suffix.lower() in (".npy", ".csv", ".tsv", ".txt"):
        return True
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as stream:
                return bool(feature_format(stream.read(_HEAD), path.stat().st_size))
    return False


def read_script(path: Path) -> dict[str, Path]:
    """Where each utterance's matrix is. One that is absent, or a pipe, fails when it is read."""
    entries = {}
    for id, (number, entry) in keyed_lines(path).items():
        if not entry:
            raise line_error(path, number, f"{quoted(id)} is followed by no file")
        entries[id] = find_features(entry, kaldi_roots(path)) or path.absolute().parent / entry
    return entries


def read_archive(path: Path) -> Mapping[str, Path | TrackTable]:
    """By utterance: the matrices of an .ark, or the places that an .scp lists."""
    if path.suffix.lower() == ".scp":
        return read_script(path)

    def matrices(kaldi: Any, name: str) -> dict[str, Path | TrackTable]:
        with kaldi.SequentialFloatMatrixReader(f"ark:{name}") as reader:
            return {id: _table(Path(f"{path} ({id})"), np.array(rows)) for id, rows in reader}

    return _by_kaldi(path, matrices)


def read_features(path: Path) -> TrackTable | None:
    """None if the file is in none of these formats, and so may be a table in text."""
    if path.name.endswith("|"):
        raise InputError(f"{quoted(path.name)} is a shell pipe, which is never run; list files")
    if path.suffix.lower() == ".npy":
        return _table(path, _read_numpy(path))
    if path.is_file() or file_behind(path) == path:
        check_file(path, MAX_FILE_BYTES)
        try:
            with path.open("rb") as stream:
                head, size = stream.read(_HEAD), path.stat().st_size
                if order := htk_byte_order(head, size):
                    return _read_htk(path, head + stream.read(), order)
        except OSError as error:
            raise unreadable(path, error) from error
        if feature_format(head, size) is None:
            return None
    return _table(
        path, _by_kaldi(path, lambda io, name: np.array(io.FloatMatrix.read(name).numpy()))
    )


def _by_kaldi(path: Path, read: Callable[[Any, str], Any]) -> Any:
    """Kaldi's own code would run a name that starts or ends with a bar, so it is given none."""
    import kaldi_native_io

    check_file(file_behind(path), _LARGEST_ARCHIVE)
    if (name := str(path.absolute())).rstrip().endswith("|"):
        raise InputError(f"{path}: is named as a shell pipe, which is never run")
    try:
        return read(kaldi_native_io, name)
    except InputError:
        raise
    except (RuntimeError, MemoryError, ValueError) as error:
        is_bare = file_behind(path) == path and not is_archive(path)
        hint = "; an archive of many must be named *.ark" * is_bare
        raise InputError(f"{path}: holds no whole Kaldi matrix there{hint}") from error


def _table(path: Path, values: np.ndarray, shift: float | None = None) -> TrackTable:
    if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"{path}: holds {values.dtype} of shape {values.shape}, not numbers as [time, dim]"
        )
    with np.errstate(all="ignore"):
        rows = np.array(values, np.float32 if values.dtype == np.float32 else float)
    if np.isinf(rows).any():
        row = np.isinf(rows).reshape(len(rows), -1).any(1).argmax() + 1
        raise InputError(f"{path}: row {row} holds a value that is infinite in float32")
    return TrackTable(None, rows.reshape(len(rows), -1), np.ones(len(rows), bool), shift)


def _read_numpy(path: Path) -> np.ndarray:
    check_file(path, MAX_FILE_BYTES)
    try:
        # Mapping never unpickles, and never allocates what a false header asks for.
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy lets its header parser's many kinds of error through.
        raise InputError(f"{path}: is not a whole .npy array of numbers: {error}") from error


def _read_htk(path: Path, data: bytes, order: str) -> TrackTable:
    """A compressed file has two rows of floats first, and then shorts: x = (short + B) / A."""
    count, period, width, kind = struct.unpack_from(f"{order}iihh", data)
    body, is_compressed = data[12 : 12 + count * width], bool(kind & _HTK_COMPRESSED)
    if width % (2 if is_compressed else 4) or (is_compressed and count <= 4):
        raise InputError(f"{path}: its HTK header describes no rows of numbers")
    if not is_compressed:
        values = np.frombuffer(body, f"{order}f4").reshape(count, -1)
    else:
        scale, bias = np.frombuffer(body[: 4 * width], f"{order}f4").reshape(2, -1)
        with np.errstate(all="ignore"):
            values = (
                np.frombuffer(body[4 * width :], f"{order}i2").reshape(count - 4, -1) + bias
            ) / scale
    return _table(path, values, round(period * _HTK_SECONDS, 7))
