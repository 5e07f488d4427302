"""Measurements on disk, found by the samples and the settings that made them."""

import contextlib
import hashlib
import json
import math
import os
import re
import warnings
from dataclasses import asdict
from pathlib import Path

import safetensors.numpy

from mrhmm_jax import files
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.frontend.measurements import Measurements
from mrhmm_jax.speech.frontend.settings import FrontEnd

APPLIED_LATER = ("deltas", "normalise", "normalise_aux")
DIGEST_BYTES = 32
DEFAULT_MEGABYTES = 2000

_KEY = re.compile(r"[0-9a-f]{64}")
_KEPT_SHARE = 0.8  # Evicting more than is needed keeps the folder from being listed at every write.
# What each folder held when this process last listed it, plus what it has written since.
_bytes_used: dict[Path, int] = {}


class Cache:
    """One file a recording: a SHA-256 digest, then the safetensors data that it covers.

    An entry that is half written fails its digest, so writers need no locks or scratch files.
    When the folder outgrows its limit, the entries that were used longest ago are removed.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        settings = {k: v for k, v in asdict(front_end).items() if k not in APPLIED_LATER}
        self._settings = json.dumps([files.source_digest(Path(__file__).parent), settings]).encode()
        self._folder = files.cache_folder("features")
        self._limit = _limit_in_bytes()
        self._writable, self._has_folder = True, False

    def key(self, samples_digest: bytes) -> str:
        return hashlib.sha256(self._settings + samples_digest).hexdigest()

    def read(self, key: str) -> Measurements:
        """What is stored, which is nothing if the entry is absent or damaged."""
        try:
            stored = (self._folder / key).read_bytes()
        except OSError:
            return {}
        payload = stored[DIGEST_BYTES:]
        if stored[:DIGEST_BYTES] != _seal(key, payload):
            return {}
        with contextlib.suppress(OSError):  # A cache may be shared, and only be readable.
            os.utime(self._folder / key)
        return safetensors.numpy.load(payload)

    def write(self, key: str, measurements: Measurements) -> None:
        if not self._writable:
            return
        payload = safetensors.numpy.save(measurements)
        if (size := DIGEST_BYTES + len(payload)) > self._limit:
            return
        try:
            if not self._has_folder:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._has_folder = True
            self._make_room(size)
            (self._folder / key).write_bytes(_seal(key, payload) + payload)
        except OSError as error:
            self._writable = False
            warnings.warn(f"features are not being cached: {error}", DataWarning, stacklevel=2)

    def _make_room(self, size: int) -> None:
        if _bytes_used.get(self._folder, math.inf) + size >= self._limit:
            entries = sorted(_entries(self._folder), reverse=True)
            used = sum(entry_size for _, entry_size, _ in entries)
            if used + size > self._limit:
                while entries and used + size > _KEPT_SHARE * self._limit:
                    _, entry_size, name = entries.pop()
                    (self._folder / name).unlink(missing_ok=True)
                    used -= entry_size
            _bytes_used[self._folder] = used
        _bytes_used[self._folder] += size


def _limit_in_bytes() -> float:
    text = os.environ.get("MRHMM_FEATURE_CACHE_MB") or DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    raise InputError(f"MRHMM_FEATURE_CACHE_MB must be a number of megabytes, not {text!r}")


def _entries(folder: Path) -> list[tuple[int, int, str]]:
    """When each was last used, its size and its name."""
    found = []
    with os.scandir(folder) as listing:
        for entry in listing:
            if _KEY.fullmatch(entry.name):
                with contextlib.suppress(FileNotFoundError):  # Another process evicted it.
                    status = entry.stat()
                    found.append((status.st_mtime_ns, status.st_size, entry.name))
    return found


def _seal(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()
