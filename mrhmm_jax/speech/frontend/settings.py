"""Everything that decides which features a recording gets."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real

from mrhmm_jax.errors import InputError

PITCH_METHODS = ("autocorrelation", "cepstrum", "sift")
NORMALISATIONS = ("peak", "utterance", "speaker")
LOWEST_RATE, HIGHEST_RATE = 2_000, 768_000

_RANGES = {
    "sample_rate": (LOWEST_RATE, HIGHEST_RATE),
    "window": (0.005, 0.2),
    "shift": (0.001, 0.1),
    "filters": (2, 256),
    "deltas": (0, 2),
    "min_f0": (30, 800),
    "max_f0": (30, 800),
}
_CHOICES = {"pitch": PITCH_METHODS, "normalise": NORMALISATIONS, "normalise_aux": NORMALISATIONS}


@dataclass(frozen=True)
class FrontEnd:
    """The settings that turn audio into tracks. Times are in seconds, and frequencies in hertz.

    Attributes:
        sample_rate: Audio is resampled to it.
        window: The length of a frame.
        shift: From one frame to the next.
        filters: In the filter bank.
        low_hz: The filter bank's lower edge.
        high_hz: Its upper edge; None is half the sample rate.
        cepstra: Coefficients, with c0.
        deltas: Orders of deltas appended to the cepstra.
        pitch: The tracker: "autocorrelation", "cepstrum" or "sift".
        min_f0: The lowest pitch sought.
        max_f0: The highest.
        low_band_from_hz: The lower edge of the track `low-band`.
        low_band_to_hz: Its upper edge.
        normalise: The cepstra, by their "peak", or by the mean of the "utterance" or "speaker".
        normalise_aux: The same for log F0, the low band and the rates.
        trim: Whether to cut long silence from both ends.
    """

    sample_rate: int = 16000
    window: float = 0.025
    shift: float = 0.010
    filters: int = 23
    low_hz: float = 20.0
    high_hz: float | None = None
    cepstra: int = 13
    deltas: int = 1
    pitch: str = "autocorrelation"
    min_f0: float = 60.0
    max_f0: float = 600.0
    low_band_from_hz: float = 50.0
    low_band_to_hz: float = 600.0
    normalise: str = "peak"
    normalise_aux: str = "peak"
    trim: bool = True

    def __post_init__(self) -> None:
        # Plain Python values, so that equal settings give equal JSON and equal cache keys.
        for field in fields(self):
            value = getattr(self, field.name)
            object.__setattr__(self, field.name, _plain(field.name, value, field.type))
        for name, (lowest, highest) in _RANGES.items():
            if not lowest <= getattr(self, name) <= highest:
                raise _refusal(name, getattr(self, name), f"from {lowest} to {highest}")
        if not 1 <= self.cepstra <= self.filters:
            raise _refusal("cepstra", self.cepstra, f"from 1 to the {self.filters} filters")
        if self.min_f0 * 1.5 > self.max_f0:
            raise _refusal("max_f0", self.max_f0, f"at least 1.5 times min_f0 ({self.min_f0:g})")
        self._check_band("low_hz and high_hz", self.low_hz, self.top_hz)
        self._check_band(
            "low_band_from_hz and low_band_to_hz", self.low_band_from_hz, self.low_band_to_hz
        )

    def _check_band(self, names: str, low: float, high: float) -> None:
        if not 0 <= low < high <= self.sample_rate / 2:
            wanted = f"in rising order from 0 to half the sample rate ({self.sample_rate / 2:g})"
            raise _refusal(names, (low, high), wanted)

    @property
    def top_hz(self) -> float:
        return self.sample_rate / 2 if self.high_hz is None else self.high_hz

    @property
    def window_samples(self) -> int:
        return round(self.window * self.sample_rate)

    @property
    def shift_samples(self) -> int:
        return round(self.shift * self.sample_rate)

    @property
    def frame_rate(self) -> float:
        return self.sample_rate / self.shift_samples

    def frames_in(self, samples: int) -> int:
        return 1 + (samples - self.window_samples) // self.shift_samples

    @property
    def fft_size(self) -> int:
        return 1 << (self.window_samples - 1).bit_length()


def _plain(name: str, value: object, kind: object) -> object:
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise _refusal(name, value, "one of " + ", ".join(_CHOICES[name]))
        return str(value)
    if kind is bool:
        if not isinstance(value, bool):
            raise _refusal(name, value, "true or false")
        return value
    if value is None and name == "high_hz":
        return None
    if isinstance(value, Integral) and int(value).bit_length() > 63:
        raise _refusal(name, "so large", "a smaller number")
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise _refusal(name, value, "a finite number")
    number = float(value)
    if kind is int and not number.is_integer():
        raise _refusal(name, value, "a whole number")
    return int(number) if kind is int else number


def _refusal(name: str, value: object, wanted: str) -> InputError:
    return InputError(f"front end: {name} must be {wanted}, not {value!r}")
