"""The front end's one entry point: recordings in, named tracks out."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.audio import read_audio, warn_of_missing_band
from mrhmm_jax.speech.frontend.cache import Cache
from mrhmm_jax.speech.frontend.frames import frame_times
from mrhmm_jax.speech.frontend.gaps import Bridged, bridge, find_gaps, without_gaps
from mrhmm_jax.speech.frontend.measurements import Measurements, Meter
from mrhmm_jax.speech.frontend.names import check_names
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.frontend.sources import Audio, AudioFile, Source
from mrhmm_jax.speech.frontend.tracks import speaker_tracks


@dataclass(frozen=True, eq=False)
class Features:
    """`times` are frame centres and `duration` is the untrimmed length, both in seconds.

    For a segment of a file, times count from the start of the segment. Untrimmed, the recording
    has `total` frames, of which `frames` are the nearest to `times`. `bridged` is there if
    gaps of digital silence were bridged, which leaves the frames unevenly spaced. `speech` marks
    the frames over which means are taken.
    """

    tracks: dict[str, Float[np.ndarray, "time _dim"]]
    times: Float[np.ndarray, " time"]
    duration: float
    frames: slice | Int[np.ndarray, " time"]
    total: int
    bridged: Bridged | None = None
    speech: Bool[np.ndarray, " time"] | None = None


class _Decoded(NamedTuple):
    """What decoding a recording showed. `length` and `gaps` are in samples; `rate` is its own."""

    digest: bytes
    length: int
    rate: int
    gaps: Int[np.ndarray, "gaps 2"]


# Decoding MP3 takes longer than measuring it, and a study reads its files for every split.
_DECODED: dict[Hashable, _Decoded] = {}
_MOST_REMEMBERED = 200_000


def extract(
    sources: Sequence[Source],
    front_end: FrontEnd,
    names: Iterable[str],
    *,
    speakers: Sequence[Hashable] | None = None,
    cache: bool = True,
    progress: Callable[[int, int], object] | None = None,
    bridge_gaps: bool = False,
) -> list[Features | InputError]:
    """Measure named tracks, such as cepstra and pitch, on recordings.

    Args:
        sources: An `Audio` or an `AudioFile` for each recording.
        front_end: The settings.
        names: The tracks, such as `cepstra` and `log-f0`. An unknown name is an error.
        speakers: One for each source, for normalisation. None stands for a speaker of its own.
        cache: Whether to use the cache of measurements on disk.
        progress: Called with the recordings done and their total.
        bridge_gaps: Whether each stretch of digital silence within a recording becomes a few frames
            like those beside it.

    Returns:
        For each source its `Features`, whose `tracks` are `[time, dim]`; or in their place the
        `InputError` that says what is wrong with it.
    """
    names = check_names(names)
    if speakers is not None and len(speakers) != len(sources):
        raise InputError(f"there are {len(sources)} recordings but {len(speakers)} speakers")
    meter, store = Meter(front_end, names), Cache(front_end) if cache else None

    results: list[Features | InputError] = []
    groups: dict[Hashable, list[tuple[Features, Measurements]]] = defaultdict(list)
    narrow: dict[int, list[str]] = defaultdict(list)
    for index, source in enumerate(sources):
        try:
            (_, length, rate, gaps), measured = _measured(source, meter, store, bridge_gaps)
        except InputError as error:
            # A fresh error, since the traceback would keep the samples alive.
            results.append(InputError(str(error)))
        else:
            features = _on_grid(measured, length, front_end)
            if len(gaps):
                features = _bridged(features, gaps / front_end.sample_rate, front_end)
            results.append(features)
            speaker = None if speakers is None else speakers[index]
            groups[features if speaker is None else speaker].append((features, measured))
            if rate < min(front_end.sample_rate, 2 * front_end.top_hz):
                narrow[rate].append(source.name)
        if progress is not None:
            progress(index + 1, len(sources))

    for rate, narrow_names in narrow.items():
        warn_of_missing_band(narrow_names, rate, front_end.sample_rate)
    for group in groups.values():
        for name in names:
            tracks = speaker_tracks(name, [measured for _, measured in group], front_end)
            for (features, _), track in zip(group, tracks, strict=True):
                features.tracks[name] = track[features.bridged.rows] if features.bridged else track
    return results


def _on_grid(measured: Measurements, samples: int, front_end: FrontEnd) -> Features:
    count, first_sample = len(measured["speech"]), int(measured["first-sample"][0])
    total = front_end.frames_in(samples)
    # Digital silence is cut to the sample, so the kept frames can lie between the untrimmed ones.
    first = min(round(first_sample / front_end.shift_samples), total - count)
    times = frame_times(count, front_end, first_sample)
    duration, frames = samples / front_end.sample_rate, slice(first, first + count)
    return Features({}, times, duration, frames, total, speech=measured["speech"])


def _sound_alone(audio: Audio, front_end: FrontEnd) -> tuple[Audio, Int[np.ndarray, "gaps 2"]]:
    gaps = find_gaps(audio.samples, audio.sample_rate)
    samples = without_gaps(audio.samples, gaps)
    if len(samples) < front_end.window_samples:
        return audio, gaps[:0]
    return Audio(samples, audio.sample_rate, audio.name), gaps


def _bridged(
    features: Features, gaps: Float[np.ndarray, "gaps 2"], front_end: FrontEnd
) -> Features:
    bridged = bridge(features.times, 1 / front_end.frame_rate, gaps)
    nearest = np.round((bridged.times - frame_times(1, front_end)) * front_end.frame_rate)
    frames = np.clip(nearest.astype(int), 0, features.total - 1)
    speech = np.asarray(features.speech)[bridged.rows]
    return replace(features, times=bridged.times, frames=frames, bridged=bridged, speech=speech)


def _measured(
    source: Source, meter: Meter, store: Cache | None, bridge_gaps: bool
) -> tuple[_Decoded, Measurements]:
    """A file that this process has read before is decoded again only if something is missing."""
    front_end, stamp = meter.front_end, _stamp(source, meter.front_end, bridge_gaps)
    if store and (known := _DECODED.get(stamp)):
        measured = store.read(store.key(known.digest))
        if measured and not meter.names - measured.keys():
            return known, measured
    audio, rate = read_audio(source, front_end.sample_rate)
    length, gaps = len(audio.samples), np.zeros((0, 2), int)
    if bridge_gaps:
        audio, gaps = _sound_alone(audio, front_end)
    if len(audio.samples) < front_end.window_samples:
        raise InputError(
            f"{audio.name}: lasts {1000 * len(audio.samples) / audio.sample_rate:.3g} ms, "
            f"shorter than one window of {1000 * front_end.window:g} ms"
        )
    if store is None:
        return _Decoded(b"", length, rate, gaps), meter.measure(audio.samples, meter.names)
    decoded = _Decoded(hashlib.sha256(audio.samples.data).digest(), length, rate, gaps)
    if stamp and len(_DECODED) < _MOST_REMEMBERED:
        _DECODED[stamp] = decoded
    key = store.key(decoded.digest)
    measured = store.read(key)
    missing = meter.names - measured.keys()
    if missing or not measured:
        measured |= meter.measure(audio.samples, missing)
        store.write(key, measured)
    return decoded, measured


def _stamp(source: Source, front_end: FrontEnd, bridge_gaps: bool) -> Hashable:
    """All on which a file's samples depend; None for anything but a file that is there."""
    if not isinstance(source, AudioFile):
        return None
    try:
        file = Path(source.path).stat()
    except (OSError, ValueError):
        return None
    version = file.st_dev, file.st_ino, file.st_size, file.st_mtime_ns, file.st_ctime_ns
    return source, version, front_end.sample_rate, front_end.window_samples, bridge_gaps
