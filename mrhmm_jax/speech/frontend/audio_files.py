"""Opening audio files, and refusing those that are not whole."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager

import soundfile

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.sources import AudioFile

# libsndfile reads a cut file without complaint, and only notes the shortfall in its log.
_SHORTFALL = re.compile(
    r"^\s*(?:data|SSND|Data Size|riff|Riff size)\s*: (\d+) \(should be (\d+)\)", re.M
)
_SPHERE_COUNT = re.compile(rb"sample_count -i (\d{1,18})")
_SIGNATURES = (b"RIFF", b"riff", b"RF64", b"fLaC", b"NIST_1A", b"FORM", b"OggS", b".snd")
# Programs that write to a pipe cannot know the length, and put about 2**31 or 2**32 bytes.
_UNKNOWN_LENGTHS = (range(0x7F000000, 0x80000100), range(0xFFFFFF00, 0x100000000))


@contextmanager
def opened(source: AudioFile) -> Iterator[soundfile.SoundFile]:
    """The open file. Any failure to read it, in the block too, becomes an InputError."""
    header = b""
    try:
        status = source.path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{source.name}: is not a file")
        if status.st_size == 0:
            raise InputError(f"{source.name}: the file is empty")
        with source.path.open("rb", buffering=0) as stream:
            header = stream.read(1024)
            stream.seek(0)
            # A descriptor, so that the content decides the format and the suffix does not.
            with soundfile.SoundFile(os.dup(stream.fileno())) as sound:
                if _is_cut_short(sound, header):
                    raise truncated(source)
                yield sound
    except InputError:
        raise
    except soundfile.LibsndfileError as error:
        raise InputError(f"{source.name}: {_why_unreadable(error, header)}") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{source.name}: cannot be read: {cause}") from error


def truncated(source: AudioFile) -> InputError:
    return InputError(f"{source.name}: is truncated: its header promises more audio than it holds")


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
    if header.startswith(_SIGNATURES):
        return f"is truncated or damaged ({error.error_string.rstrip('.')})"
    return "is not audio in a known format (such as WAV, FLAC or SPHERE)"
