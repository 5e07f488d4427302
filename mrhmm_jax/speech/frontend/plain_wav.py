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
    if source.start != 0 or source.end is not None:
        return None
    try:
        status = source.path.stat()
        size = status.st_size - _HEADER.size
        if not (stat.S_ISREG(status.st_mode) and 0 < size <= 2 * BLOCK_VALUES and size % 2 == 0):
            return None
        with source.path.open("rb", buffering=0) as stream:
            data = stream.read()
    except (OSError, ValueError):
        return None
    rate = int.from_bytes(data[24:28], "little")
    expected = (b"RIFF", size + 36, b"WAVEfmt ", 16, 1, 1, rate, 2 * rate, 2, 16, b"data", size)
    if len(data) != status.st_size or _HEADER.unpack_from(data) != expected:
        return None
    samples = np.frombuffer(data, "<i2", offset=_HEADER.size) * np.float32(2**-15)
    return Audio(samples, rate, source.name)
