"""The names of the tracks, and what each is made from."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from mrhmm_jax.errors import InputError

TRACK_NAMES = {
    "cepstra": "mel cepstra with c0: statics, then deltas",
    "f0": "fundamental frequency in Hz, 0 where unvoiced",
    "log-f0": "log F0, interpolated through unvoiced frames",
    "delta-log-f0": "the slope of log-f0 per frame",
    "voiced-log-f0": "log F0, NaN where unvoiced",
    "voicing": "1 where voiced, else 0",
    "low-band": "log power in the low band",
    "enrate": "speaking rate in Hz from the energy envelope, over 400 ms",
    "mrate": "speaking rate in Hz, one value for the utterance",
    "cepstra@SCALE": "cepstra on the scale mel, linear or ALPHA (a bilinear warp, such as 0.42)",
    "log-cepstra@SCALE": "the same, with the filter bank applied to the log spectrum",
}
PITCH_TRACKS = ("f0", "log-f0", "delta-log-f0", "voiced-log-f0", "voicing")
# Tracks that are not measured from the audio alone.
ALIGNED_RATE, SPEAKER, ADAPTED = "aligned-rate", "speaker", "adapted-outputs"
FROM_A_FIRST_PASS = frozenset({ALIGNED_RATE, SPEAKER, ADAPTED})
ENERGY = "flat-start-energy"  # Its first column is the log energy. Only audio has it.

_NEIGHBOUR = re.compile(r"outputs@([-+]?\d{1,4})")
_CEPSTRAL_NAME = re.compile(r"(log-)?cepstra@(mel|linear|[-+]?(?:0|0?\.[0-9]+))")
_OWN_OUTPUTS = re.compile(r"(.+)\|(none|utterance|speaker)\|([012])")


class OwnOutputs(NamedTuple):
    """Outputs other than our cepstra: a track, whose mean is removed, and its orders of deltas.

    The name says it all, so a model's tracks are made for testing as they were for training.
    """

    track: str
    normalise: str
    deltas: int

    @property
    def name(self) -> str:
        return "|".join(map(str, self))


def own_outputs(name: str) -> OwnOutputs | None:
    match = _OWN_OUTPUTS.fullmatch(name)
    return OwnOutputs(match[1], match[2], int(match[3])) if match else None


def neighbour_offset(name: str) -> int | None:
    """N, if the track is `outputs@N`: the model's own outputs so many frames later."""
    return int(match[1]) if (match := _NEIGHBOUR.fullmatch(name)) else None


def track_behind(name: str) -> str:
    return own.track if (own := own_outputs(name)) else name


class CepstralKind(NamedTuple):
    """A kind of cepstra. `alpha` is None on the mel scale and zero on the linear one."""

    alpha: float | None
    log_first: bool


def representation(name: str) -> CepstralKind | None:
    """The kind of cepstra that a track holds, or None if it holds none."""
    match = _CEPSTRAL_NAME.fullmatch("cepstra@mel" if name == "cepstra" else name)
    if match is None:
        return None
    alpha = None if match[2] == "mel" else 0.0 if match[2] == "linear" else float(match[2])
    return CepstralKind(alpha, log_first=bool(match[1]))


def check_names(names: Iterable[str]) -> tuple[str, ...]:
    """The names in order and without repeats. Unknown ones are all refused at once."""
    unique = tuple(dict.fromkeys([names] if isinstance(names, str) else names))
    unknown = [
        name
        for name in unique
        if not representation(name) and ("@" in name or name not in TRACK_NAMES)
    ]
    if unknown:
        raise InputError(
            f"no track is called {', '.join(map(repr, unknown))}; the tracks are "
            f"{', '.join(TRACK_NAMES)}, where SCALE is mel, linear or a number between -1 and 1"
        )
    return unique


def measurement_behind(name: str) -> str:
    return "f0" if name in PITCH_TRACKS else name
