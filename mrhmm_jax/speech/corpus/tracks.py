"""A user's own per-frame measurements, put on the front end's frame grid."""

import math
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.feature_files import is_archive, read_archive, read_features
from mrhmm_jax.speech.corpus.track_table import TrackTable, read_track_table
from mrhmm_jax.speech.frontend.audio import file_seconds, native_size
from mrhmm_jax.speech.frontend.extract import Features
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.frontend.sources import Audio, AudioFile, FeatureFile, Source

# Analysis windows keep a track from reaching the very ends of its recording.
_EDGE_SECONDS = 0.05
_FILES_KEPT = _FILES_SAMPLED = 16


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
    table = load_track(path)
    if table.clock is not None:
        return _interpolate(path, table.clock, table.values, times, times.max(initial=0))
    return _rows(path, table, times, frames, len(times) if total is None else total)


def load_track(path: Path) -> TrackTable:
    table = read_features(path) or read_track_table(path)
    if (too_large := np.abs(table.values[table.filled]) > np.finfo(np.float32).max).any():
        row = too_large.any(axis=1).argmax() + 1
        raise InputError(f"{path}: row {row} holds a value that is infinite in float32")
    return table


class TrackReader:
    """Reads each file once, though segments share a recording's, and utterances an archive."""

    def __init__(self) -> None:
        self._track = lru_cache(_FILES_KEPT)(load_track)
        self._archive = lru_cache(_FILES_KEPT)(read_archive)

    def __call__(self, utterance: Utterance, name: str) -> tuple[Path, TrackTable]:
        if name not in utterance.tracks:
            raise InputError(f"{utterance.audio.name}: has no file for the track {name!r}")
        if not is_archive(path := utterance.tracks[name]):
            return path, self._track(path)
        if (entry := self._archive(path).get(utterance.id)) is None:
            raise InputError(f"{path}: has no matrix for the utterance {utterance.id!r}")
        return path, self._track(entry) if isinstance(entry, Path) else entry


def utterance_track(
    path: Path,
    table: TrackTable,
    audio: Source | FeatureFile,
    features: Features,
    front_end: FrontEnd,
) -> Float[np.ndarray, "time dim"]:
    """As `read_track`, where the file may be of the whole recording of which `audio` is a part."""
    times = features.times
    if table.clock is None:
        frames, total = _frames_in_file(table, audio, features, front_end)
        if table.shift is None or len(table.values) == total:
            return _rows(path, table, times, frames, total)
        table = table._replace(clock=table.shift * (np.arange(len(table.values)) + 0.5))
    assert table.clock is not None
    origin, seconds = 0.0, features.duration
    if isinstance(audio, FeatureFile):
        origin, seconds = audio.start, audio.start + seconds
    elif isinstance(audio, AudioFile) and (audio.start or audio.end):
        whole = file_seconds(audio.path)
        # Milliseconds of the segment alone would pass for seconds of a long recording.
        if not (table.clock[-1] > 2 * whole and (np.diff(table.clock) >= 1).all()):
            origin, seconds = audio.origin(table.clock[-1], features.duration), whole
    return _interpolate(path, table.clock, table.values, origin + times, seconds)


def _frames_in_file(
    table: TrackTable, audio: Source | FeatureFile, features: Features, front_end: FrontEnd
) -> tuple[slice | Int[np.ndarray, " time"], int]:
    """The utterance's frames among those that the table should have, and how many those are."""
    frames, total = features.frames, features.total
    if isinstance(audio, AudioFile) and (audio.start or audio.end):
        count = front_end.frames_in(round(file_seconds(audio.path) * front_end.sample_rate))
        if count != total and count in (len(table.values), table.filled.sum()):
            first = min(round(audio.start * front_end.frame_rate), count - total)
            return first + np.arange(total)[frames], count
    return frames, total


def frames_of_outputs(
    path: Path,
    table: TrackTable,
    audio: Source | FeatureFile,
    heard: Features | None,
    front_end: FrontEnd,
) -> Features:
    """The frames of an utterance whose outputs are the user's `table`.

    Those that the front end `heard` serve if the table has times, or a row for each. Otherwise its
    rows are the frames, and the audio's tracks are taken at the nearest of theirs.
    """
    shift, count = front_end.shift, len(table.values)
    if heard is not None:
        total = _frames_in_file(table, audio, heard, front_end)[1]
        if table.clock is not None or total in (count, table.filled.sum()):
            return heard
    if table.shift and not math.isclose(table.shift, shift, rel_tol=0.01):
        raise InputError(
            f"{path}: its frames are {table.shift:g} s apart, but the shift is {shift:g}"
        )
    if table.clock is not None:
        count = int(table.clock[-1] / shift + 0.5) + 1
    rows, start, end = range(count), getattr(audio, "start", 0.0), getattr(audio, "end", None)
    if heard is None or not covers(count, shift, heard.duration):
        rows = rows[round(start / shift) : end and round(end / shift)]
    if not rows or (heard is not None and not covers(len(rows), shift, heard.duration)):
        span = f"lasts {heard.duration:.3g} s" if heard else f"starts at {start:g} s"
        raise InputError(
            f"{path}: has {count} rows, {shift:g} s apart, but the utterance {span}; "
            "give their own spacing with --shift"
        )
    duration, frames = heard.duration if heard else len(rows) * shift, slice(rows.start, rows.stop)
    times = duration / 2 + shift * (np.arange(len(rows)) - (len(rows) - 1) / 2)
    if heard is None:
        return Features({}, times, duration, frames, count, speech=np.ones(len(rows), bool))
    nearest = np.interp(times, heard.times, np.arange(len(heard.times))).round().astype(int)
    tracks = {name: track[nearest] for name, track in heard.tracks.items()}
    return Features(
        tracks, times, duration, frames, count, speech=np.asarray(heard.speech)[nearest]
    )


def covers(rows: int, shift: float, seconds: float) -> bool:
    """Whether so many frames are those of this much audio, however its ends were padded."""
    return abs(rows * shift - seconds) <= _EDGE_SECONDS + shift


def own_shift(utterances: Sequence[Utterance], name: str) -> float | None:
    """The seconds between the frames of a user's track, if a few of its files tell."""
    read, sizes = TrackReader(), []
    for each in utterances[:: max(len(utterances) // _FILES_SAMPLED, 1)]:
        with suppress(InputError):  # It is reported when its features are measured.
            table, audio = read(each, name)[1], each.audio
            if isinstance(audio, FeatureFile):
                steps = np.diff(table.clock) if table.clock is not None else ()
                return (
                    round(float(np.median(steps)), 6) if len(steps) else table.shift or audio.shift
                )
            if table.shift or table.clock is not None:
                return table.shift
            if isinstance(audio, Audio) or not (audio.start or audio.end):
                rate, samples = native_size(audio)
                sizes.append((len(table.values), samples / rate))
    if not sizes:
        return None
    rows, seconds = np.sum(sizes, 0)
    for shift in FrontEnd.shift, *(round(float(seconds / rows), digits) for digits in (2, 3, 6)):
        if all(covers(count, shift, length) for count, length in sizes):
            return shift
    return None


def _rows(
    path: Path,
    table: TrackTable,
    times: Float[np.ndarray, " time"],
    frames: slice | Int[np.ndarray, " time"],
    total: int,
) -> Float[np.ndarray, "time dim"]:
    """Empty rows are skipped, unless they are the missing values that make up the `total`."""
    values = table.values if len(table.values) == total else table.values[table.filled]
    if len(values) != total:
        raise InputError(
            f"{path}: has {len(values)} rows, but the recording has {total} frames; "
            "give a row for each frame, or a text file with a column named time"
        )
    if len(values[frames]) != len(times):
        raise InputError(f"{path}: {len(values[frames])} frames are chosen for {len(times)} times")
    return values[frames].astype(np.float32)


def _interpolate(
    path: Path,
    clock: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, "rows dim"],
    times: Float[np.ndarray, " time"],
    seconds: float,
) -> Float[np.ndarray, "time dim"]:
    """`seconds` is the length of the recording."""
    # Rounded, a frame that falls on a row takes its value even when the next row is missing.
    at, known = times.round(7), clock.round(7)
    track = np.stack([np.interp(at, known, column) for column in values.T], axis=1)
    step = float(np.median(np.diff(clock))) if len(clock) > 1 else 0.0
    reach = _EDGE_SECONDS + step
    outside = (times < clock[0] - reach) | (times > clock[-1] + reach)
    span = f"{path}: its times run from {clock[0]:g} to {clock[-1]:g} s"
    if len(times) and (outside.all() or (step >= 1 and clock[-1] > 100 * max(seconds, 0.1))):
        raise InputError(
            f"{span}, but the frames from {times[0]:g} to {times[-1]:g} s; are they in seconds?"
        )
    if outside.any():
        message = f"{span}, so {outside.sum()} of {len(times)} frames are marked missing"
        warnings.warn(message, DataWarning, stacklevel=3)
        track[outside] = np.nan
    return track.astype(np.float32)
