"""A small formant synthesiser: glottal pulses and noise through a moving vocal tract."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mrhmm_jax.speech.corpus.corpus import Label

SAMPLE_RATE = 8000
SILENCE = "sil"

# The tract is updated every 8 ms; the transform leaves room for its ringing.
HOP = 64
_TRANSFORM = 4 * HOP
_HERTZ = np.fft.rfftfreq(_TRANSFORM, 1 / SAMPLE_RATE).astype(np.float32)
_DELAY = np.exp(-2j * np.pi * _HERTZ / SAMPLE_RATE).astype(np.complex64)
_WINDOW = np.hanning(2 * HOP + 1)[:-1].astype(np.float32)
_VOICED_ABOVE = 0.05


class Phone(NamedTuple):
    """Targets for a man's tract. A stop is shut for the first `closure` of its length."""

    seconds: float
    formants: tuple[float, float, float]
    voicing: float
    damping: float = 1.0
    noise: float = 0.0
    noise_centre: float = 3000.0
    closure: float = 0.0


PHONES = {
    "iy": Phone(0.17, (280, 2250, 2950), 0.9),
    "eh": Phone(0.15, (540, 1820, 2480), 1.0),
    "aa": Phone(0.18, (730, 1120, 2450), 1.0),
    "ah": Phone(0.07, (560, 1350, 2450), 0.8),
    "uw": Phone(0.18, (310, 950, 2250), 0.9),
    "l": Phone(0.08, (360, 1100, 2750), 0.55, damping=1.4),
    "m": Phone(0.09, (260, 1000, 2200), 0.4, damping=2.2),
    "n": Phone(0.09, (260, 1550, 2600), 0.4, damping=2.2),
    "s": Phone(0.12, (320, 1550, 2650), 0.0, noise=0.18, noise_centre=3500),
    "sh": Phone(0.12, (320, 1850, 2550), 0.0, noise=0.22, noise_centre=2600),
    "t": Phone(0.10, (300, 1700, 2650), 0.0, noise=0.2, noise_centre=3200, closure=0.55),
    "d": Phone(0.08, (220, 1700, 2650), 0.2, 1.5, noise=0.12, noise_centre=3000, closure=0.7),
    SILENCE: Phone(0.15, (500, 1500, 2500), 0.0),
}


@dataclass(frozen=True)
class Voice:
    """`tract` scales every resonance; `tilt` is the pole that darkens the glottal source."""

    name: str
    f0: float
    tract: float
    tilt: float
    rate: float


def frame_times(duration: float) -> Float[np.ndarray, " frames"]:
    return np.arange(int(duration * SAMPLE_RATE) // HOP + 2) * HOP / SAMPLE_RATE


def synthesise(
    rng: np.random.Generator,
    voice: Voice,
    phones: Sequence[Label],
    f0: Float[np.ndarray, " frames"],
) -> tuple[Float[np.ndarray, " samples"], np.ndarray]:
    """Speak timed phones with the pitch `f0` at `frame_times`. Also says which are voiced."""
    times = frame_times(phones[-1].end)
    targets = [PHONES[label.name] for label in phones]
    starts, ends = np.array([(label.start, label.end) for label in phones]).T
    current = np.minimum(np.searchsorted(ends, times, side="right"), len(phones) - 1)
    progress = (times - starts[current]) / (ends - starts)[current]
    table = np.array([(p.voicing, p.damping, p.noise, p.noise_centre, p.closure) for p in targets])
    table[:, :4] *= rng.lognormal(0, [0.2, 0.15, 0.3, 0.06], (len(phones), 4))
    voicing, damping, noise, noise_centre, closure = table[current].T
    noise = noise * (progress >= closure)

    # Articulators are slow: smoothing the targets gives coarticulation, and undershoot when fast.
    spoken = np.array([label.name != SILENCE for label in phones])[current]
    aims = np.array([p.formants for p in targets]) * rng.lognormal(0, 0.05, (len(phones), 3))
    held = [np.interp(times, times[spoken], aim[current][spoken]) for aim in aims.T]
    formants = [_smooth(track, 9) * voice.tract for track in held]
    damping = _smooth(damping, 3)

    tract = 1 / (1 - np.float32(voice.tilt) * _DELAY)
    for centre, bandwidth in zip(formants, (80, 100, 150), strict=True):
        # Near the top of the band a resonance meets its mirror image, and would swamp the rest.
        widening = 2 * np.maximum(centre - 3000, 0)
        tract = tract * _resonator(centre, bandwidth * damping * voice.tract + widening)
    # The formants above the band would lift its top; a fixed resonance stands in for them.
    tract = tract * _resonator(np.array([3700.0]), np.array([900.0]))
    hiss = _resonator(noise_centre * voice.tract**0.4, np.full(len(times), 700.0))

    length = (len(times) + 1) * HOP
    breath = 0.03 * rng.standard_normal(length)
    spectra = _excite(_pulses(f0, length) + breath, tract, voicing)
    spectra += _excite(rng.standard_normal(length), hiss, noise)
    pieces = np.fft.irfft(spectra, _TRANSFORM).reshape(len(times), 4, HOP)
    samples = np.zeros((len(times) + 3, HOP))
    for part in range(4):
        samples[part : part + len(times)] += pieces[:, part]
    count = round(phones[-1].end * SAMPLE_RATE)
    return samples.ravel()[HOP : HOP + count], voicing > _VOICED_ABOVE


def _smooth(track: Float[np.ndarray, " frames"], width: int) -> Float[np.ndarray, " frames"]:
    window = np.hanning(width + 2)[1:-1]
    held = track[np.clip(np.arange(-(width // 2), len(track) + width // 2), 0, len(track) - 1)]
    return np.convolve(held, window / window.sum(), "valid")


def _resonator(
    centre: Float[np.ndarray, " frames"], bandwidth: Float[np.ndarray, " frames"]
) -> Complex[np.ndarray, "frames bins"]:
    radius = np.exp(-np.pi * bandwidth / SAMPLE_RATE).astype(np.float32)[:, None]
    angle = (2 * np.pi * np.minimum(centre, 3850) / SAMPLE_RATE).astype(np.float32)[:, None]
    return 1 / (1 - 2 * radius * np.cos(angle) * _DELAY + radius**2 * _DELAY**2)


def _pulses(f0: Float[np.ndarray, " frames"], length: int) -> Float[np.ndarray, " samples"]:
    """Band-limited pulses of unit power, placed between samples so that the pitch is exact."""
    positions = (np.arange(len(f0)) + 1) * HOP
    cycles = np.concatenate([[0], np.cumsum(f0[1:] + f0[:-1]) * HOP / (2 * SAMPLE_RATE)])
    instants = np.interp(np.arange(cycles[-1]), cycles, positions)[:, None]
    taps = instants.astype(int) + np.arange(-7, 9)
    shape = np.sinc(taps - instants) * np.cos(np.pi * (taps - instants) / 16) ** 2
    height = np.sqrt(SAMPLE_RATE / np.interp(instants, positions, f0))
    return np.bincount(taps.ravel(), (height * shape).ravel(), length)[:length]


def _excite(
    source: Float[np.ndarray, " samples"],
    response: Complex[np.ndarray, "frames bins"],
    level: Float[np.ndarray, " frames"],
) -> Complex[np.ndarray, "frames bins"]:
    """Each frame of the source through its filter, scaled to the amplitude `level`."""
    frames = np.lib.stride_tricks.sliding_window_view(source.astype(np.float32), 2 * HOP)[::HOP]
    gain = level / np.sqrt(np.mean(response.real**2 + response.imag**2, axis=1))
    return np.fft.rfft(frames * _WINDOW * gain.astype(np.float32)[:, None], _TRANSFORM) * response
