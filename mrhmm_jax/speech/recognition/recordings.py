"""Utterances with their tracks, and the sequences that a model reads from them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.frontend.names import SPEAKER, neighbour_offset, track_behind
from mrhmm_jax.speech.recognition.projection import Projection, neighbours

Track = Float[np.ndarray, "time _dim"]


@dataclass(frozen=True, eq=False)
class Recording:
    """An utterance with its measured tracks. `measure_tracks` makes them.

    Attributes:
        utterance: Its id, words and speaker.
        tracks: A `[time, dim]` array for each name.
        edges: The times at which frames meet, `[time + 1]`.
        duration: Of the untrimmed audio.
        gaps: Marks the frames that stand for long digital silence, if there is any.
    """

    utterance: Utterance
    tracks: Mapping[str, Track]
    edges: Float[np.ndarray, " time+1"]
    duration: float
    gaps: Bool[np.ndarray, " time"] | None = None

    @property
    def pauses(self) -> Bool[np.ndarray, " time"]:
        """The frames that no word may cover."""
        return np.zeros(len(self), bool) if self.gaps is None else self.gaps

    def __len__(self) -> int:
        return len(self.edges) - 1

    def too_short_for(self, what: str) -> str:
        return f"{self.utterance.name}: its {len(self)} frames are too few for {what}"

    def with_track(self, name: str, values: Track) -> "Recording":
        return dataclasses.replace(self, tracks={**self.tracks, name: values})


class Inputs(NamedTuple):
    """The tracks that a model reads, in the order of its columns. `projection` is of the first.

    `ranges` hold the least and the greatest value of some aux columns, by number. Values beyond
    them are taken as those, since a regression says nothing of what lies outside its data.
    """

    outputs: tuple[str, ...] = ("cepstra",)
    aux: tuple[str, ...] = ()
    projection: Projection | None = None
    ranges: tuple[tuple[int, float, float], ...] = ()

    @property
    def tracks(self) -> tuple[str, ...]:
        return *self.outputs, *self.aux

    def read(self, recordings: Sequence[Recording]) -> Sequences:
        outputs, blocks = self._outputs_and_aux(recordings)
        lengths, aux = np.array([len(each) for each in recordings]), np.hstack(blocks)
        for column, least, greatest in self.ranges:
            aux[:, column] = aux[:, column].clip(least, greatest)
        return Sequences(outputs, aux, lengths, tuple(each.utterance.id for each in recordings))

    def _outputs_and_aux(self, recordings: Sequence[Recording]) -> tuple[Track, list[Track]]:
        """The aux tracks follow one of no columns."""
        lengths = np.array([len(each) for each in recordings])
        first, *others = (_joined(recordings, name) for name in self.outputs)
        none = np.zeros((len(first), 0), np.float32)
        outputs = np.hstack(
            [none, self.projection(first, lengths) if self.projection else first, *others]
        )
        return outputs, [none] + [
            _joined(recordings, name)
            if (offset := neighbour_offset(name)) is None
            else neighbours(outputs, lengths, np.array([offset]))
            for name in self.aux
        ]

    def held_within(self, names: Sequence[str], recordings: Sequence[Recording]) -> "Inputs":
        """With the ranges that these tracks have in these recordings."""
        if not names:
            return self
        aux, columns = self.read(recordings).all_aux, self.columns(names, recordings[0])
        ranges = ((n, float(np.nanmin(aux[:, n])), float(np.nanmax(aux[:, n]))) for n in columns)
        return self._replace(ranges=tuple(ranges))

    def columns(self, names: Iterable[str], example: Recording) -> list[int]:
        """The aux columns that hold these tracks."""
        owners = np.repeat(self.aux, [e.shape[1] for e in self._outputs_and_aux([example])[1][1:]])
        return [int(column) for name in names for column in np.flatnonzero(owners == name)]


def _joined(recordings: Sequence[Recording], name: str) -> Track:
    if name == SPEAKER:
        numbers = np.unique([each.utterance.speaker for each in recordings], return_inverse=True)[1]
        return np.repeat(numbers.astype(np.float32), [len(each) for each in recordings])[:, None]
    return np.concatenate(of_one_width(recordings, name))


def of_one_width(recordings: Sequence[Recording], name: str) -> list[Track]:
    tracks = [each.tracks[name] for each in recordings]
    for recording, track in zip(recordings, tracks, strict=True):
        if track.shape[1] != tracks[0].shape[1]:
            raise InputError(
                f"{recording.utterance.id}: the track {track_behind(name)!r} has "
                f"{track.shape[1]} columns, but that of {recordings[0].utterance.id} has "
                f"{tracks[0].shape[1]}"
            )
    return tracks
