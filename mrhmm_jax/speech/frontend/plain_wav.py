"""A short cut for the commonest file: a whole, short, mono 16-bit WAV with the 44-byte header.

Corpora hold thousands of these, and libsndfile takes longer to open one than we take to analyse it.
"""

import stat
import struct

import numpy as np

from mrhmm_jax.speech.frontend.resampling import BLOCK_VALUES
from mrhmm_jax.speech.frontend.sources import Audio, AudioFile

_HEADER = struct.Struct("<4sI8sIHHIIHH4sI")


def read_plain_wav(source: AudioFile) -> Audio | None:
    """The audio, or None for any other file or any trouble, which the general reader explains."""
    if not (found := _read(source, whole=True)):
        return None
    data, rate, _ = found
    samples = np.frombuffer(data, "<i2", offset=_HEADER.size) * np.float32(2**-15)
    return Audio(samples, rate, source.name)


def plain_wav_size(source: AudioFile) -> tuple[int, int] | None:
    """The sample rate and the number of samples, or None likewise."""
    found = _read(source, whole=False)
    return found and found[1:]


def _read(source: AudioFile, whole: bool) -> tuple[bytes, int, int] | None:
    if source.start != 0 or source.end is not None or source.channel:
        return None
    try:
        status = source.path.stat()
        size = status.st_size - _HEADER.size
        if not (stat.S_ISREG(status.st_mode) and 0 < size <= 2 * BLOCK_VALUES and size % 2 == 0):
            return None
        with source.path.open("rb", buffering=0) as stream:
            data = stream.read(-1 if whole else _HEADER.size)
    except (OSError, ValueError):
        return None
    rate = int.from_bytes(data[24:28], "little")
    expected = (b"RIFF", size + 36, b"WAVEfmt ", 16, 1, 1, rate, 2 * rate, 2, 16, b"data", size)
    if len(data) != _HEADER.size + size * whole or _HEADER.unpack_from(data) != expected:
        return None
    return data, rate, size // 2
