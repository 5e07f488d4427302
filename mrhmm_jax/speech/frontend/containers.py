"""Where a file's audio lies, when its first header does not tell the whole truth.

Files are joined with `cat`, written to pipes, and cut off. libsndfile reads what the first header
describes, so each stream is found here and handed to it alone.
"""

import re
from itertools import pairwise
from mmap import mmap
from typing import NamedTuple

from mrhmm_jax.speech.frontend import mpeg

_FLAC_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
_FLAC_COUNT = slice(21, 26)  # Its low 36 bits count the samples, with zero for unknown.
_OGG_HEADER, _OGG_FIRST_PAGE = 27, 2


class AudioPart(NamedTuple):
    """A range of bytes that is an audio file, once `patch` is written at its offset.

    `samples` is given where the decoder cannot know it.
    """

    start: int
    stop: int
    samples: int | None = None
    patch: tuple[int, bytes] = (0, b"")
    padded_to: int = 0
    is_cut: bool = False

    def read(self, data: mmap) -> bytearray:
        content, (offset, patch) = bytearray(data[self.start : self.stop]), self.patch
        content[offset : offset + len(patch)] = patch
        return content.ljust(self.padded_to, b"\0")


def find_parts(data: mmap) -> list[AudioPart]:
    start = mpeg.after_tags(data, 0)
    signature = data[start : start + 4]
    finder = {b"fLaC": _flac, b"OggS": _ogg, b"RIFF": _wav, b"RF64": _rf64}.get(signature)
    if finder is None and signature[:1] in (b"\xff", b"\0"):
        finder = _mp3 if start or signature[0] else None
    return (finder(data) if finder else []) or [AudioPart(0, len(data))]


def with_flac_length(part: AudioPart, data: mmap, samples: int) -> AudioPart:
    field = int.from_bytes(data[part.start + _FLAC_COUNT.start : part.start + _FLAC_COUNT.stop])
    return part._replace(patch=(_FLAC_COUNT.start, (field | samples).to_bytes(5)))


def _between(starts: list[int], data: mmap) -> list[AudioPart]:
    return [AudioPart(start, stop) for start, stop in pairwise([*starts, len(data)])]


def _mp3(data: mmap) -> list[AudioPart]:
    # The decoder stops at a length guessed from the file's size, so padding lets it go on.
    return [
        AudioPart(
            each.start,
            each.stop,
            each.samples,
            padded_to=each.bytes_if_constant if each.samples else 0,
            is_cut=each.is_cut,
        )
        for each in mpeg.streams(data)
    ]


def _flac(data: mmap) -> list[AudioPart]:
    return _between([match.start() for match in _FLAC_START.finditer(data)], data)


def _ogg(data: mmap) -> list[AudioPart]:
    starts, at, in_first_pages = [], 0, False
    while data[at : at + 4] == b"OggS" and at + _OGG_HEADER <= len(data):
        is_first = bool(data[at + 5] & _OGG_FIRST_PAGE)
        # Streams that play together put their first pages side by side.
        if is_first and not in_first_pages:
            starts.append(at)
        body = at + _OGG_HEADER + data[at + _OGG_HEADER - 1]
        at, in_first_pages = body + sum(data[at + _OGG_HEADER : body]), is_first
    is_cut = at > len(data) or data.find(b"OggS", at) >= 0
    return [part._replace(is_cut=is_cut) for part in _between(starts, data)]


def _wav(data: mmap) -> list[AudioPart]:
    starts, at = [], 0
    while data[at : at + 4] == b"RIFF" and data[at + 8 : at + 12] == b"WAVE":
        starts.append(at)
        size = int.from_bytes(data[at + 4 : at + 8], "little")
        at += 8 + size + size % 2
    chunk = data.find(b"data\0\0\0\0", 12, 4096)
    # A recorder that never closed its file leaves samples after a header that counts none.
    if len(starts) == 1 and chunk > 0 and at <= chunk + 8 < len(data):
        size = min(len(data) - chunk - 8, 2**32 - 1)
        return [AudioPart(0, len(data), patch=(chunk + 4, size.to_bytes(4, "little")))]
    return _between(starts, data)


def _rf64(data: mmap) -> list[AudioPart]:
    chunk = data.find(b"data\xff\xff\xff\xff", 12, 4096)
    if data[12:16] != b"ds64" or any(data[20:36]) or chunk < 0:
        return []
    sizes = (size.to_bytes(8, "little") for size in (len(data) - 8, len(data) - chunk - 8))
    return [AudioPart(0, len(data), patch=(20, b"".join(sizes)))]
