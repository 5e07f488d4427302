"""Speaking rate from the signal alone: enrate and mrate."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float

from mrhmm_jax.speech.frontend.frames import blocks, smoothed, windows
from mrhmm_jax.speech.frontend.products import operand, product

ENRATE_SECONDS = 0.4
MRATE_ENRATE_SECONDS = 1.0
LOWEST_HZ, HIGHEST_HZ, STEP_HZ = 1.0, 16.0, 0.5
MRATE_BANDS = [(300.0, 800.0), (800.0, 1500.0), (1500.0, 2500.0), (2500.0, 4000.0)]
SMOOTHING_SECONDS = 0.09
PEAK_PROMINENCE = 0.05


def enrate(
    envelope: Float[np.ndarray, " time"], frame_rate: float, seconds: float = ENRATE_SECONDS
) -> Float[np.ndarray, " time"]:
    """The first moment, over 1 to 16 Hz, of the envelope's power spectrum around each frame."""
    hertz, transform = _modulation_transform(frame_rate, seconds)
    padded = np.pad(envelope.astype(np.float32), len(transform) // 2, mode="edge")
    stretches = windows(padded, len(transform))
    rates = np.empty(len(envelope), np.float32)
    for block in blocks(len(envelope)):
        power = product(stretches[block] - stretches[block, :1], transform) ** 2 + 1e-20
        rates[block] = np.einsum("tf,f->t", power, hertz) / power.sum(axis=1)
    return rates


@lru_cache(maxsize=16)
def _modulation_transform(
    frame_rate: float, seconds: float
) -> tuple[Float[np.ndarray, " parts"], Float[np.ndarray, "width parts"]]:
    """The real and imaginary parts of a windowed Fourier transform, and their frequencies."""
    window = np.hamming(2 * round(seconds * frame_rate / 2) + 1)
    hertz = np.arange(LOWEST_HZ, min(HIGHEST_HZ, frame_rate / 2) + STEP_HZ / 2, STEP_HZ)
    waves = window * np.exp(-2j * np.pi * np.outer(hertz, np.arange(len(window))) / frame_rate)
    # This takes off each stretch's mean, which so short a window would leak far into the band.
    waves -= np.outer(waves.sum(axis=1), window / window.sum())
    return np.tile(hertz, 2).astype(np.float32), operand(np.concatenate([waves.real, waves.imag]))


def mrate(
    envelope: Float[np.ndarray, " time"],
    log_band_powers: Float[np.ndarray, "time bands"],
    speech: Bool[np.ndarray, " time"],
    frame_rate: float,
) -> float:
    """The mean of enrate and two counts of peaks a second, from first to last speech frame.

    One count is on the wide-band envelope, the other on the correlation of sub-band envelopes.
    """
    spoken = np.flatnonzero(speech)
    span = slice(spoken[0], spoken[-1] + 1)
    bands = np.exp((log_band_powers[span] - log_band_powers[span].max()) / 2)
    first, second = np.triu_indices(bands.shape[1], 1)
    # The root brings the mean product of pairs back to the scale of an amplitude.
    correlation = np.sqrt((bands[:, first] * bands[:, second]).mean(axis=1))
    moment = enrate(envelope[span], frame_rate, MRATE_ENRATE_SECONDS)[speech[span]].mean()
    counts = _peak_rate(envelope[span], frame_rate) + _peak_rate(correlation, frame_rate)
    return float(moment + counts) / 3


def _peak_rate(envelope: Float[np.ndarray, " time"], frame_rate: float) -> float:
    """Peaks a second: each rise and fall by a share of the largest value counts once."""
    smooth = smoothed(envelope, np.hanning(2 * round(SMOOTHING_SECONDS * frame_rate / 2) + 3))
    step = PEAK_PROMINENCE * float(smooth.max())
    peaks, rising, extreme = 0, False, 0.0
    for value in smooth.tolist():
        if (extreme - value if rising else value - extreme) > step:
            rising, extreme = not rising, value
            peaks += rising
        else:
            extreme = max(extreme, value) if rising else min(extreme, value)
    return peaks * frame_rate / len(envelope)
