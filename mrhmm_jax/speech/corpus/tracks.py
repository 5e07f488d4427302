"""A user's own per-frame measurements, put on the front end's frame grid."""

import os
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.text import MAX_FILE_BYTES, check_file
from mrhmm_jax.speech.corpus.track_table import read_track_table

# Analysis windows keep a track from reaching the very ends of its recording.
_EDGE_SECONDS = 0.05


def read_track(
    path: str | os.PathLike[str],
    times: Float[np.ndarray, " time"],
    frames: slice | Int[np.ndarray, " time"] = slice(None),
    total: int | None = None,
) -> Float[np.ndarray, "time dim"]:
    """The track at the frame centres `times`, in float32, with NaN where it is missing.

    A file with a time column is interpolated. Any other has a row for each of the recording's
    `total` frames (by default `len(times)`), of which `frames` are those at `times`.
    """
    path, times = Path(path), np.asarray(times, float)
    total = len(times) if total is None else total
    is_array = path.suffix.lower() == ".npy"
    clock, values = (None, _read_array(path)) if is_array else read_track_table(path, total)
    if (too_large := np.abs(values) > np.finfo(np.float32).max).any():
        row = too_large.any(axis=1).argmax() + 1
        raise InputError(f"{path}: row {row} holds a value that is infinite in float32")
    if clock is not None:
        return _interpolate(path, clock, values, times).astype(np.float32)
    if len(values) != total:
        raise InputError(
            f"{path}: has {len(values)} rows, but the recording has {total} frames; "
            "give a row for each frame, or a text file with a column named time"
        )
    if len(values[frames]) != len(times):
        raise InputError(f"{path}: {len(values[frames])} frames are chosen for {len(times)} times")
    return values[frames].astype(np.float32)


def _read_array(path: Path) -> Float[np.ndarray, "rows dim"]:
    check_file(path, MAX_FILE_BYTES)
    try:
        # Mapping never unpickles, and never allocates what a false header asks for.
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy lets its header parser's many kinds of error through.
        raise InputError(f"{path}: is not a whole .npy array of numbers: {error}") from error
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{path}: holds {array.dtype} of shape {array.shape}, not numbers as [time, dim]"
        )
    with np.errstate(all="ignore"):
        return np.array(array, float).reshape(len(array), -1)


def _interpolate(
    path: Path,
    clock: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, "rows dim"],
    times: Float[np.ndarray, " time"],
) -> Float[np.ndarray, "time dim"]:
    # Rounded, a frame that falls on a row takes its value even when the next row is missing.
    at, known = times.round(7), clock.round(7)
    track = np.stack([np.interp(at, known, column) for column in values.T], axis=1)
    step = float(np.median(np.diff(clock))) if len(clock) > 1 else 0.0
    reach = _EDGE_SECONDS + step
    outside = (times < clock[0] - reach) | (times > clock[-1] + reach)
    span = f"{path}: its times run from {clock[0]:g} to {clock[-1]:g} s"
    if len(times) and (outside.all() or (step >= 1 and clock[-1] > 100 * max(times[-1], 0.1))):
        raise InputError(
            f"{span}, but the frames from {times[0]:g} to {times[-1]:g} s; are they in seconds?"
        )
    if outside.any():
        message = f"{span}, so {outside.sum()} of {len(times)} frames are marked missing"
        warnings.warn(message, DataWarning, stacklevel=3)
        track[outside] = np.nan
    return track
