"""Files of other toolkits that are neither audio nor text, told by their first bytes."""

import re
import struct

_KALDI = re.compile(rb"(\S+ )?\0B(FM|DM|FV|DV|CM|CM2|CM3) |(\S+ +| )\[ *\r?\n *[-\d]")
_HTK_HEADER, _HTK_CHECKSUM = 12, 2
_HTK_FEATURE_KINDS = range(1, 12)  # From LPC to PLP. Kind 0 is a waveform.


def foreign_format(head: bytes, size: int) -> str | None:
    """What a file of `size` bytes is and what to do about it, if it is one that is not read."""
    if head.startswith(b"ooBinaryFile"):
        return "is a binary Praat file; save it from Praat as a text file, or a sound as WAV"
    if toolkit := feature_format(head, size):
        return f"holds {toolkit} features; list it as a track, and train with --outputs"
    return None


def feature_format(head: bytes, size: int) -> str | None:
    return "Kaldi" if _KALDI.match(head) else "HTK" if htk_byte_order(head, size) else None


def htk_byte_order(head: bytes, size: int) -> str | None:
    for order in "><" if len(head) >= _HTK_HEADER else ():
        count, period, width, kind = struct.unpack_from(f"{order}iihH", head)
        is_whole = size - _HTK_HEADER - count * width in (0, _HTK_CHECKSUM)
        if is_whole and min(count, period, width) > 0 and kind & 0o77 in _HTK_FEATURE_KINDS:
            return order
    return None
