"""Fourier transforms of many float32 frames.

NumPy's are used because importing SciPy's takes 0.4 s. They work on several frames at once only
if they need neither pad nor change precision, which is four times as fast.
"""

import itertools

import numpy as np
from jaxtyping import Float


def power_spectra(
    frames: Float[np.ndarray, "time width"], size: int
) -> Float[np.ndarray, "time bins"]:
    # Without a normalisation, NumPy computes in float64.
    magnitudes = np.abs(np.fft.rfft(_padded(frames, size, np.float32), norm="forward"))
    magnitudes *= size
    return np.square(magnitudes, out=magnitudes)


def inverse(spectra: Float[np.ndarray, "time bins"], size: int) -> Float[np.ndarray, "time size"]:
    """The inverse transform of real spectra, taken to be zero above their last bin."""
    return np.fft.irfft(_padded(spectra, size // 2 + 1, np.complex64), size)


def fast_size(least: int) -> int:
    """The next number with no prime factor above five."""
    return next(size for size in itertools.count(least) if 30**20 % size == 0)


def _padded(rows: np.ndarray, width: int, dtype: type) -> np.ndarray:
    padded: np.ndarray = np.zeros((len(rows), width), dtype)
    padded[:, : rows.shape[1]] = rows
    return padded
