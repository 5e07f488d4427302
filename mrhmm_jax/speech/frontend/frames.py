"""The frame grid that every track shares, and operations along it."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from mrhmm_jax.speech.frontend.settings import FrontEnd

# Blocks of frames keep the work in the processor's cache and the memory bounded.
BLOCK_FRAMES = 256


def windows(
    values: Float[np.ndarray, " values"], width: int, step: int = 1
) -> Float[np.ndarray, "windows width"]:
    """A view of every window that lies wholly inside `values`."""
    values = np.ascontiguousarray(values)
    count, size = max(0, 1 + (len(values) - width) // step), values.itemsize
    return np.ndarray((count, width), values.dtype, values, 0, (step * size, size))


def blocks(count: int) -> Iterator[slice]:
    return (slice(at, at + BLOCK_FRAMES) for at in range(0, count, BLOCK_FRAMES))


def stretches(
    samples: Float[np.ndarray, " samples"], front_end: FrontEnd, peak: float
) -> Iterator[Float[np.ndarray, " stretch"]]:
    """The samples under each block of frames, less the first of them and in units of `peak`."""
    width, shift = front_end.window_samples, front_end.shift_samples
    for at in range(0, len(samples) - width + 1, BLOCK_FRAMES * shift):
        stretch = samples[at : at + (BLOCK_FRAMES - 1) * shift + width] - samples[at]
        stretch *= 1 / peak
        yield stretch


def centred(
    frames: Float[np.ndarray, "time width"], peak: float
) -> Float[np.ndarray, "time width"]:
    """Each frame less its mean, in units of `peak`."""
    # Taking off one sample first leaves a constant frame at exactly zero.
    frames = frames - frames[:, :1]
    frames -= np.einsum("tw->t", frames)[:, None] / frames.shape[1]
    frames *= 1 / peak
    return frames


def peak_amplitude(samples: Float[np.ndarray, " samples"]) -> float:
    """Half the range, which no DC offset changes; one for digital silence."""
    peak = (float(samples.max()) - float(samples.min())) / 2
    return peak if peak > 1e-30 else 1.0


def frame_times(
    count: int, front_end: FrontEnd, first_sample: int = 0
) -> Float[np.ndarray, " time"]:
    first_centre = first_sample + front_end.window_samples / 2
    return (first_centre + np.arange(count) * front_end.shift_samples) / front_end.sample_rate


def delta(track: Float[np.ndarray, "time dim"]) -> Float[np.ndarray, "time dim"]:
    """The least-squares slope over two frames either side, with the end frames repeated."""
    padded = np.concatenate([track[:1], track[:1], track, track[-1:], track[-1:]])
    return (padded[3:-1] - padded[1:-3] + 2 * (padded[4:] - padded[:-4])) / 10


def smoothed(
    values: Float[np.ndarray, " time"], weights: Float[np.ndarray, " width"]
) -> Float[np.ndarray, " time"]:
    """The weighted moving average, with the end values repeated."""
    padded = np.pad(values, (len(weights) // 2, (len(weights) - 1) // 2), mode="edge")
    return np.convolve(padded, weights / weights.sum(), mode="valid")
