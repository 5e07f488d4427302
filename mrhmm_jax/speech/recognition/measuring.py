"""From utterances to recordings: the front end's tracks and the user's, on one set of frames."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence

import numpy as np

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.tracks import TrackReader, frames_of_outputs, utterance_track
from mrhmm_jax.speech.frontend.extract import Features, extract
from mrhmm_jax.speech.frontend.names import (
    ENERGY,
    FROM_A_FIRST_PASS,
    neighbour_offset,
    own_outputs,
    track_behind,
)
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.frontend.tracks import own_output_tracks
from mrhmm_jax.speech.recognition.recordings import Recording, Track, of_one_width

_ENERGY_SOURCE = "cepstra@mel"


def measure(
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    names: Iterable[str],
    *,
    groups: Sequence[Hashable] | None = None,
    progress: Callable[[int, int], object] | None = None,
    own: Collection[str] = (),
) -> tuple[list[Recording], dict[str, InputError]]:
    """Measure the front end's tracks on utterances, and read the user's own.

    Args:
        utterances: Of a corpus.
        front_end: The settings.
        names: The tracks. One is the user's if any utterance has a file for it.
        groups: For each utterance, the group that speaker normalisation pools; by default its
            speaker.
        progress: Called with the recordings done and their total.
        own: Names that are the user's even if none of these utterances has a file for them.

    Returns:
        The recordings that can be read, and what is wrong with each of the others, by id.
    """
    names = [n for n in names if n not in FROM_A_FIRST_PASS and neighbour_offset(n) is None]
    groups = groups or [utterance.speaker for utterance in utterances]
    wanted = list(dict.fromkeys(map(track_behind, names)))
    own = [n for n in wanted if n in own or any(n in utterance.tracks for utterance in utterances)]
    ours = [name for name in wanted if name not in own and name != ENERGY]
    outputs = list(dict.fromkeys(filter(None, map(own_outputs, names))))
    framing = next((each.track for each in outputs if each.track in own), None)
    audible = [(e.sound, group) for e, group in zip(utterances, groups, strict=True) if e.sound]
    extracted = iter(
        extract(
            [sound for sound, _ in audible],
            front_end,
            ours + [_ENERGY_SOURCE] * (ENERGY in wanted),
            speakers=[group for _, group in audible],
            progress=progress,
            bridge_gaps=True,
        )
    )

    def frames_of(utterance: Utterance) -> Features:
        heard = next(extracted) if utterance.sound else None
        if isinstance(heard, InputError):
            raise heard
        if heard is None and (ours or not framing):
            needed = f"the track {ours[0]!r}" if ours else "its frames; give --outputs"
            raise InputError(f"{utterance.name}: has no audio for {needed}")
        if heard is not None and ENERGY in wanted:
            heard.tracks[ENERGY] = heard.tracks[_ENERGY_SOURCE]
        if framing:
            return frames_of_outputs(*read(utterance, framing), utterance.audio, heard, front_end)
        assert heard is not None
        return heard

    recordings, failures, speech, read = [], {}, {}, TrackReader()
    members: dict[Hashable, list[Recording]] = defaultdict(list)
    for utterance, group in zip(utterances, groups, strict=True):
        try:
            features = frames_of(utterance)
            tracks = {
                name: utterance_track(*read(utterance, name), utterance.audio, features, front_end)
                for name in own
            }
        except InputError as error:
            failures[utterance.id] = error
        else:
            recordings.append(_recording(utterance, features, tracks, front_end))
            members[group].append(recordings[-1])
            speech[recordings[-1]] = np.asarray(features.speech)
    derived: dict[Recording, dict[str, Track]] = defaultdict(dict)
    for kind in outputs:
        for pool in members.values():
            statics, masks = of_one_width(pool, kind.track), [speech[each] for each in pool]
            for each, track in zip(pool, own_output_tracks(kind, statics, masks), strict=True):
                derived[each][kind.name] = track
    return [dataclasses.replace(e, tracks={**e.tracks, **derived[e]}) for e in recordings], failures


def _recording(
    utterance: Utterance, features: Features, own: dict[str, Track], front_end: FrontEnd
) -> Recording:
    half = 0.5 / front_end.frame_rate
    edges, gaps = np.append(features.times - half, features.times[-1] + half), None
    if features.bridged:
        edges, gaps = features.bridged.edges, features.bridged.pauses
    duration = features.duration
    return Recording(utterance, features.tracks | own, np.clip(edges, 0, duration), duration, gaps)
