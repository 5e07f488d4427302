"""Measurements on disk, found by the samples and the settings that made them."""

import hashlib
import json
import warnings
from dataclasses import asdict

import numpy as np
import safetensors.numpy
from jaxtyping import Float

from mrhmm_jax import files
from mrhmm_jax.errors import DataWarning
from mrhmm_jax.speech.frontend.measurements import Measurements
from mrhmm_jax.speech.frontend.settings import FrontEnd

# Raise this with any change to what is measured, so that old entries are not found.
VERSION = 4
APPLIED_LATER = ("deltas", "normalise", "normalise_aux")
DIGEST_BYTES = 32


class Cache:
    """One file a recording: a SHA-256 digest, then the safetensors data that it covers.

    An entry that is half written fails its digest, so writers need no locks or scratch files.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        settings = {k: v for k, v in asdict(front_end).items() if k not in APPLIED_LATER}
        self._settings = json.dumps([VERSION, settings]).encode()
        self._folder = files.cache_folder("features")
        self._writable, self._has_folder = True, False

    def key(self, samples: Float[np.ndarray, " samples"]) -> str:
        digest = hashlib.sha256(self._settings)
        digest.update(samples.data)
        return digest.hexdigest()

    def read(self, key: str) -> Measurements:
        """What is stored, which is nothing if the entry is absent or damaged."""
        try:
            stored = (self._folder / key).read_bytes()
        except OSError:
            return {}
        payload = stored[DIGEST_BYTES:]
        if stored[:DIGEST_BYTES] != _seal(key, payload):
            return {}
        return safetensors.numpy.load(payload)

    def write(self, key: str, measurements: Measurements) -> None:
        if not self._writable:
            return
        payload = safetensors.numpy.save(measurements)
        try:
            if not self._has_folder:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._has_folder = True
            (self._folder / key).write_bytes(_seal(key, payload) + payload)
        except OSError as error:
            self._writable = False
            warnings.warn(f"features are not being cached: {error}", DataWarning, stacklevel=2)


def _seal(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()
