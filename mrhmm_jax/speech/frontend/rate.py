"""Speaking rate from the signal alone: enrate and mrate."""

import numpy as np
from jaxtyping import Bool, Float

from mrhmm_jax.speech.frontend.frames import blocks, smoothed, windows
from mrhmm_jax.speech.frontend.spectra import power_spectra

ENRATE_SECONDS = 0.4
MRATE_ENRATE_SECONDS = 1.0
MODULATION_HZ = (1, 16)
MRATE_BANDS = [(300.0, 800.0), (800.0, 1500.0), (1500.0, 2500.0), (2500.0, 4000.0)]
SMOOTHING_SECONDS = 0.09
PEAK_PROMINENCE = 0.05


def enrate(
    envelope: Float[np.ndarray, " time"], frame_rate: float, seconds: float = ENRATE_SECONDS
) -> Float[np.ndarray, " time"]:
    """The first moment, over 1 to 16 Hz, of the envelope's power spectrum around each frame."""
    half = round(seconds * frame_rate / 2)
    window = np.hamming(2 * half + 1)
    size = 1 << (2 * len(window)).bit_length()
    hertz = np.arange(size // 2 + 1) * frame_rate / size
    band = (hertz >= MODULATION_HZ[0]) & (hertz <= MODULATION_HZ[1])
    stretches = windows(np.pad(envelope, half, mode="edge"), len(window))
    rates = np.empty(len(envelope), np.float32)
    for block in blocks(len(envelope)):
        # In so short a window the mean would leak far into the band.
        mean = np.einsum("tw,w->t", stretches[block], window / window.sum())
        power = power_spectra((stretches[block] - mean[:, None]) * window, size)[:, band] + 1e-20
        rates[block] = np.einsum("tf,f->t", power, hertz[band]) / power.sum(axis=1)
    return rates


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
