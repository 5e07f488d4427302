"""The streams of an MP3 file and their true lengths, from the header of every frame.

A decoder trusts the first frame: the count in its Xing tag, or else a guess from its bit rate.
"""

import re
from functools import lru_cache
from mmap import mmap
from typing import NamedTuple

# In kbit/s, by whether it is MPEG-1 and by layer. Codes 0 (free format) and 15 have no entry.
_LOW_BIT_RATES = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_BIT_RATES = {
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 2): _LOW_BIT_RATES,
    (False, 3): _LOW_BIT_RATES,
}
_SAMPLE_RATES = (44100, 48000, 32000)
_RATE_DIVISORS = {3: 1, 2: 2, 0: 4}  # MPEG-1, 2 and 2.5.
_CANDIDATE = re.compile(rb"\xff[\xe2-\xfd]|ID3[\x02-\x04]\x00")
_FRAMES_IN_A_ROW = 3  # Fewer could be chance, in a tag or a picture.


class MpegStream(NamedTuple):
    """A range of bytes. `samples` is None if a tag tells the decoder how many there are."""

    start: int
    stop: int
    samples: int | None
    bytes_if_constant: int
    is_cut: bool


class _Frame(NamedTuple):
    size: int
    samples: int
    form: tuple[int, int, bool]  # Sample rate, layer, and whether it is mono.
    tag_offset: int


def streams(data: mmap) -> list[MpegStream]:
    """Those that were joined to make the file; none if its frames are of another kind."""
    found, at = [], _next_frame(data, 0)
    while at < len(data):
        found.append(_stream(data, at))
        at = _next_frame(data, found[-1].stop)
    return found


def after_tags(data: mmap, at: int) -> int:
    """The end of any ID3v2 tags that begin here."""
    while data[at : at + 3] == b"ID3":
        digits = enumerate(reversed(data[at + 6 : at + 10]))
        at += 10 + sum(byte << 7 * place for place, byte in digits)
    return at


def _stream(data: mmap, start: int) -> MpegStream:
    first = _frame(data[start : start + 4])
    assert first is not None
    promised = _promised_frames(data, start, first)
    at, count = start + first.size, int(promised is None)
    while at < len(data) and count != promised:
        frame = _frame(data[at : at + 4])
        if not frame or frame.form != first.form or _promised_frames(data, at, frame) is not None:
            break
        at, count = at + frame.size, count + 1
    # Some encoders count the tag's own frame.
    is_cut = at > len(data) or count + 1 < (promised or 0)
    samples = count * first.samples if promised is None else None
    return MpegStream(start, min(at, len(data)), samples, (count + 1) * (first.size + 1), is_cut)


def _promised_frames(data: mmap, start: int, frame: _Frame) -> int | None:
    tag = data[start + frame.tag_offset : start + frame.tag_offset + 12]
    has_count = tag[:4] in (b"Xing", b"Info") and len(tag) == 12 and tag[7] & 1
    return (int.from_bytes(tag[8:]) or None) if has_count else None


def _next_frame(data: mmap, at: int) -> int:
    while candidate := _CANDIDATE.search(data, at):
        at = candidate.start()
        if candidate[0].startswith(b"ID3"):
            at = after_tags(data, at)
        elif _begins_frames(data, at):
            return at
        else:
            at += 1
    return len(data)


def _begins_frames(data: mmap, at: int) -> bool:
    for _ in range(_FRAMES_IN_A_ROW):
        if not (frame := _frame(data[at : at + 4])):
            return False
        at += frame.size
    return True


@lru_cache(maxsize=1024)
def _frame(header: bytes) -> _Frame | None:
    if len(header) < 4 or header[0] != 0xFF or header[1] < 0xE0:
        return None
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    bit_rate, rate, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    if version not in _RATE_DIVISORS or layer not in (2, 3) or bit_rate in (0, 15) or rate == 3:
        return None
    is_first, is_mono = version == 3, header[3] >> 6 == 3
    hertz = _SAMPLE_RATES[rate] // _RATE_DIVISORS[version]
    samples = 1152 if is_first or layer == 2 else 576
    size = samples * 125 * _BIT_RATES[is_first, layer][bit_rate - 1] // hertz + padding
    side_information = (17 if is_mono else 32) if is_first else (9 if is_mono else 17)
    return _Frame(size, samples, (hertz, layer, is_mono), 4 + side_information)
