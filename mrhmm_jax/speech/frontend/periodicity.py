"""Three measures of how strongly a frame repeats at each lag: one for each pitch method.

Each gives about one for a periodic frame, on lags spaced 1 / LAG_RATE seconds apart.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrhmm_jax.speech.frontend.fourier import fast_size, inverse, power_spectra

LAG_RATE = 8000
TINY = 1e-20
SIFT_ORDER = 4
SIFT_CUT_OFF_HZ = 800
SIFT_NOISE = 0.01
CEPSTRUM_RANGE = 1e-5
CEPSTRUM_SCALE = 1.5


class Method(NamedTuple):
    sample_rate: int
    # The window lasts this many seconds, or this many of the longest periods if that is more.
    seconds: float
    periods: float
    voicing_threshold: float
    periodicity: Callable[
        [Float[np.ndarray, "time width"], int, int], Float[np.ndarray, "time lags"]
    ]


def autocorrelation(
    frames: Float[np.ndarray, "time width"], rate: int, lags: int
) -> Float[np.ndarray, "time lags"]:
    """Boersma (1993): the windowed frame's autocorrelation over that of the window."""
    window, size, taper = _analysis(np.hanning, frames.shape[1], rate, lags)
    return _normalised(_to_lags(power_spectra(frames * window, size), rate, lags)) / taper


def cepstrum(
    frames: Float[np.ndarray, "time width"], rate: int, lags: int
) -> Float[np.ndarray, "time lags"]:
    """Noll (1967), as Fujinaga et al. use it: harmonics are a ripple in the log spectrum."""
    window, size, taper = _analysis(np.hamming, frames.shape[1], rate, lags)
    power = power_spectra(frames * window, size)
    log_power = np.log(power + CEPSTRUM_RANGE * power.max(axis=1, keepdims=True) + TINY)
    log_power -= log_power.mean(axis=1, keepdims=True)
    # Harmonics are clearest at low frequencies.
    weights = np.hanning(2 * power.shape[1] - 1)[power.shape[1] - 1 :].astype(np.float32)
    ripple = _to_lags(log_power * weights, rate, lags) * (2 * LAG_RATE / rate)
    return np.tanh(CEPSTRUM_SCALE * ripple / np.sqrt(taper))


def sift(
    frames: Float[np.ndarray, "time width"], rate: int, lags: int
) -> Float[np.ndarray, "time lags"]:
    """Markel (1972): the autocorrelation of the low band after a fourth-order inverse filter."""
    window, size, taper = _analysis(np.hamming, frames.shape[1], rate, lags)
    hertz = np.linspace(0, rate / 2, size // 2 + 1, dtype=np.float32)
    power = power_spectra(frames * window, size) / (1 + (hertz / SIFT_CUT_OFF_HZ) ** 16)
    correlations = inverse(power, size)[:, : SIFT_ORDER + 1].astype(np.float64)
    # A little white noise stops the filter from cancelling a high voice's few harmonics.
    correlations[:, 0] = correlations[:, 0] * (1 + SIFT_NOISE) + TINY
    residual = power * power_spectra(durbin(correlations).astype(np.float32), size)
    return _normalised(_to_lags(residual, rate, lags)) / taper


def durbin(correlations: Float[np.ndarray, "time taps"]) -> Float[np.ndarray, "time taps"]:
    """Each frame's prediction-error filter, leading one included, by Durbin's recursion."""
    taps = np.zeros_like(correlations)
    taps[:, 0] = 1
    error = correlations[:, 0].copy()
    for order in range(1, correlations.shape[1]):
        reflection = -(taps[:, :order] * correlations[:, order:0:-1]).sum(axis=1) / error
        taps[:, 1 : order + 1] += reflection[:, None] * taps[:, order - 1 :: -1]
        error *= 1 - reflection**2
    return taps


METHODS = {
    "autocorrelation": Method(4000, 0.0, 3.0, 0.45, autocorrelation),
    "cepstrum": Method(4000, 0.04, 2.0, 0.5, cepstrum),
    "sift": Method(2000, 0.04, 2.4, 0.45, sift),
}


@lru_cache(maxsize=16)
def _analysis(
    shape: Callable[[int], np.ndarray], width: int, rate: int, lags: int
) -> tuple[Float[np.ndarray, " width"], int, Float[np.ndarray, " lags"]]:
    """The window, a transform size at which no lag wraps round, and the window's own decay."""
    window = shape(width + 2)[1:-1].astype(np.float32)
    size = 2 * fast_size((width + lags * rate // LAG_RATE) // 2 + 1)
    return window, size, _normalised(_to_lags(power_spectra(window[None], size), rate, lags))[0]


def _to_lags(
    spectra: Float[np.ndarray, "time bins"], rate: int, lags: int
) -> Float[np.ndarray, "time lags"]:
    """The inverse transform, which zero padding interpolates exactly between the samples."""
    return inverse(spectra, 2 * (spectra.shape[1] - 1) * LAG_RATE // rate)[:, :lags]


def _normalised(correlations: Float[np.ndarray, "time lags"]) -> Float[np.ndarray, "time lags"]:
    return correlations / (correlations[:, :1] + TINY)
