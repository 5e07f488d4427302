"""Opening audio files, and refusing those that are not whole."""

import io
import mmap
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.containers import AudioPart, find_parts, with_flac_length
from mrhmm_jax.speech.frontend.resampling import BLOCK_VALUES
from mrhmm_jax.speech.frontend.signatures import foreign_format
from mrhmm_jax.speech.frontend.sources import AudioFile

# libsndfile reads a cut file without complaint, and only notes the shortfall in its log.
_SHORTFALL = re.compile(
    r"^\s*(?:data|SSND|Data Size|riff|Riff size)\s*: (\d+) \(should be (\d+)\)", re.M
)
_SPHERE_COUNT = re.compile(rb"sample_count -i (\d{1,18})")
_SIGNATURES = (b"RIFF", b"riff", b"RF64", b"fLaC", b"NIST_1A", b"FORM", b"OggS", b".snd", b"ID3")
# Programs that write to a pipe cannot know the length, and put about 2**31 or 2**32 bytes.
_UNKNOWN_LENGTHS = (range(0x7F000000, 0x80000100), range(0xFFFFFF00, 0x100000000))
_LONGEST_OGG_PAGE = 255 * 4096  # In samples.
# In samples. A frame's data may begin 255 bytes back, in frames that hold one byte each.
_MP3_RESERVOIR = 260 * 576
_UNKNOWN_FRAMES = 2**63 - 1


class Sound(NamedTuple):
    """A file that is known to be whole, as far as its structure can tell."""

    path: Path
    format: str
    sample_rate: int
    channels: int
    parts: tuple[tuple[AudioPart, int], ...]  # Each with its number of samples.

    @property
    def samples(self) -> int:
        return sum(samples for _, samples in self.parts)

    def blocks(self, first: int, count: int) -> Iterator[Float[np.ndarray, "block channels"]]:
        with _explained(self.path), _mapped(self.path) as (stream, data):
            for part, samples in self.parts:
                if (wanted := min(samples - first, count)) > 0:
                    with _decoder(stream, data, part) as decoder:
                        yield from self._read(decoder, first, wanted)
                    count -= wanted
                first = max(first - samples, 0)

    def _read(
        self, decoder: soundfile.SoundFile, first: int, count: int
    ) -> Iterator[Float[np.ndarray, "block channels"]]:
        step = BLOCK_VALUES // decoder.channels
        if landing := decoder.landing(first):
            decoder.seek(landing)
        for at in range(landing, first, step):
            decoder.read(min(step, first - at), dtype="int16")
        for done in range(0, count, step):
            wanted = min(step, count - done)
            block = decoder.read(wanted, dtype="float32", always_2d=True)
            # An MP3's frames have been counted, but its decoder may hold back its own delay.
            if len(block) < wanted and decoder.format != "MP3":
                raise _truncated(self.path)
            if len(block):
                yield block


class _Decoder(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Or soundfile seeks after every read, which costs an MP3 decoder the bits it holds over.
        return False

    def landing(self, first: int) -> int:
        """Where to seek, so that reading on from there gives the true samples from `first`."""
        if not super().seekable() or self.subtype.startswith("DWVW"):
            return 0
        if self.subtype == "VORBIS":  # libsndfile lands in the wrong place in the last page.
            return max(min(first, self.frames - _LONGEST_OGG_PAGE), 0)
        return max(first - _MP3_RESERVOIR * self.subtype.startswith("MPEG"), 0)


def open_sound(source: AudioFile) -> Sound:
    """Any failure to read the file, now or in `blocks`, is an InputError that names it."""
    with _explained(source.path):
        status = source.path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{source.name}: is not a file")
        if status.st_size == 0:
            raise InputError(f"{source.name}: the file is empty")
        with source.path.open("rb", buffering=0) as stream:
            header = stream.read(1024)
        return _survey(source.path, header, (status.st_ino, status.st_size, status.st_ctime_ns))


@lru_cache(maxsize=64)  # The segments of a long recording share one survey.
def _survey(path: Path, header: bytes, version: tuple[int, ...]) -> Sound:
    parts, forms = [], []
    with _mapped(path) as (stream, data):
        for part in find_parts(data):
            if part.is_cut:
                raise _truncated(path)
            with _decoder(stream, data, part) as decoder:
                if _is_cut_short(decoder, header):
                    raise _truncated(path)
                samples = part.samples or decoder.frames
                if samples == _UNKNOWN_FRAMES:
                    samples = _counted(decoder)
                    if decoder.format == "FLAC":
                        part = with_flac_length(part, data, samples)
                parts.append((part, samples))
                forms.append((decoder.format, decoder.samplerate, decoder.channels))
    formats, rates, channels = zip(*forms, strict=True)
    if len(set(rates)) > 1:
        named = " and ".join(map(str, dict.fromkeys(rates)))
        raise InputError(f"{path}: joins recordings at {named} Hz; convert it to one rate")
    return Sound(path, formats[0], rates[0], min(channels), tuple(parts))


def _decoder(stream: io.FileIO, data: mmap.mmap, part: AudioPart) -> _Decoder:
    # Never by name, so that the content decides the format and the suffix does not.
    if part != AudioPart(0, len(data)):
        return _Decoder(io.BytesIO(part.read(data)))
    stream.seek(0)
    return _Decoder(os.dup(stream.fileno()))


def _counted(decoder: _Decoder) -> int:
    total = 0
    while samples := len(decoder.read(BLOCK_VALUES // decoder.channels, dtype="int16")):
        total += samples
    return total


@contextmanager
def _mapped(path: Path) -> Iterator[tuple[io.FileIO, mmap.mmap]]:
    with (
        path.open("rb", buffering=0) as stream,
        mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        yield stream, data


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        try:
            yield
        except soundfile.LibsndfileError as error:
            with path.open("rb") as stream:
                header = stream.read(1024)
            why = foreign_format(header, path.stat().st_size) or _why_unreadable(error, header)
            raise InputError(f"{path}: {why}") from error
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from error


def _truncated(path: Path) -> InputError:
    return InputError(f"{path}: is truncated: its header promises more audio than it holds")


def _is_cut_short(sound: soundfile.SoundFile, header: bytes) -> bool:
    if header.startswith(b"NIST_1A"):
        count = _SPHERE_COUNT.search(header)
        return count is not None and int(count[1]) > sound.frames
    return any(
        int(promised) > int(present) + 1  # Some writers leave out the last padding byte.
        and not any(int(promised) in lengths for lengths in _UNKNOWN_LENGTHS)
        for promised, present in _SHORTFALL.findall(sound.extra_info)
    )


def _why_unreadable(error: soundfile.LibsndfileError, header: bytes) -> str:
    if header.startswith(b"NIST_1A") and b"shorten" in header:
        return "is SPHERE compressed with shorten; convert it first, for example with sph2pipe"
    if header[4:8] == b"ftyp" or header.startswith(b"\x1aE\xdf\xa3"):
        return "is MP4 or WebM; convert it to WAV or FLAC first, for example with ffmpeg"
    if header.startswith(_SIGNATURES):
        return f"is truncated or damaged ({error.error_string.rstrip('.')})"
    return "is not audio in a known format (such as WAV, FLAC or SPHERE)"
