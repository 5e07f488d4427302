"""Everything that is read off the short-time power spectrum: cepstra and band powers."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from mrhmm_jax.speech.frontend.filter_banks import (
    bin_frequencies,
    cepstral_matrix,
    cosine_transform,
    filter_bank,
)
from mrhmm_jax.speech.frontend.fourier import power_spectra
from mrhmm_jax.speech.frontend.frames import stretches, windows
from mrhmm_jax.speech.frontend.names import representation
from mrhmm_jax.speech.frontend.products import operand, product
from mrhmm_jax.speech.frontend.settings import FrontEnd

PRE_EMPHASIS = 0.97
# Relative to the squared peak amplitude, so that it scales with the gain. It lies under the
# rounding noise of 16-bit audio, and is there to keep digital silence finite.
POWER_FLOOR = 1e-10

# From power spectra in units of the squared peak amplitude, and the log of that unit.
Reader = Callable[[Float[np.ndarray, "time bins"], float], Float[np.ndarray, "time dim"]]


def read_spectra(
    samples: Float[np.ndarray, " samples"],
    front_end: FrontEnd,
    peak: float,
    readers: Mapping[str, Reader],
) -> dict[str, Float[np.ndarray, "time dim"]]:
    """Apply each reader to the same spectra, which are never held whole."""
    parts: dict[str, list[np.ndarray]] = {name: [] for name in readers}
    log_unit = 2 * math.log(peak)
    width, shift = front_end.window_samples, front_end.shift_samples
    window, averaging = _povey_window(width), np.full(width, 1 / width, np.float32)
    for stretch in stretches(samples, front_end, peak):
        # Frames overlap, so emphasise once and take off what that leaves of each frame's mean.
        # Each first sample differs from Kaldi's, but the window is zero there.
        means = np.vecdot(windows(stretch, width, shift), averaging)
        stretch[1:] -= PRE_EMPHASIS * stretch[:-1]
        frames = windows(stretch, width, shift) - (1 - PRE_EMPHASIS) * means[:, None]
        frames *= window
        power = power_spectra(frames, front_end.fft_size)
        for name, read in readers.items():
            parts[name].append(read(power, log_unit))
    return {name: np.concatenate(blocks) for name, blocks in parts.items()}


def cepstra_reader(front_end: FrontEnd, name: str) -> Reader:
    kind = representation(name)
    assert kind is not None
    if kind.log_first:
        matrix = operand(cepstral_matrix(front_end, name))
        return lambda power, log_unit: product(_log(power, log_unit), matrix)
    bank = operand(filter_bank(front_end, kind.alpha))
    cosines = operand(cosine_transform(front_end.cepstra, front_end.filters))
    return lambda power, log_unit: product(_log(product(power, bank), log_unit), cosines)


def band_reader(front_end: FrontEnd, bands: list[tuple[float, float]]) -> Reader:
    """The log power between each pair of frequencies, with the pre-emphasis undone."""
    hertz = bin_frequencies(front_end)
    half_bin, edges = hertz[1] / 2, np.array(bands)
    overlap = np.minimum(hertz + half_bin, edges[:, 1:]) - np.maximum(
        hertz - half_bin, edges[:, :1]
    )
    emphasis = np.abs(1 - PRE_EMPHASIS * np.exp(-2j * np.pi * hertz / front_end.sample_rate)) ** 2
    weights = operand(np.maximum(overlap, 0) / hertz[1] / emphasis)
    return lambda power, log_unit: _log(product(power, weights), log_unit)


@lru_cache(maxsize=16)
def _povey_window(width: int) -> Float[np.ndarray, " width"]:
    return (np.hanning(width) ** 0.85).astype(np.float32)


def _log(power: Float[np.ndarray, "time dim"], log_unit: float) -> Float[np.ndarray, "time dim"]:
    return np.log(np.maximum(power, POWER_FLOOR)) + log_unit
