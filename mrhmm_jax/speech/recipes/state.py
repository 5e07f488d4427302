"""What one stage of training hands to the next."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.user_code import fingerprint
from mrhmm_jax.speech.recognition.alignment import Alignment, transcribed
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.phrases import Cut, phrases
from mrhmm_jax.speech.recognition.projection import Projection
from mrhmm_jax.speech.recognition.pronunciation_probabilities import PronunciationProbabilities
from mrhmm_jax.speech.recognition.recordings import Inputs, Recording, Track
from mrhmm_jax.speech.recognition.training import Labels
from mrhmm_jax.speech.recognition.tying import Tying

Cuts = tuple[tuple[Cut, ...], ...]


@dataclass(frozen=True, eq=False)
class DerivedTracks:
    """Tracks that a model has made, each with a row for every frame of the training set."""

    by_name: Mapping[str, Track] = field(default_factory=dict)

    def plus(self, name: str, track: Track) -> "DerivedTracks":
        return DerivedTracks({**self.by_name, name: track})


NO_TRACKS = DerivedTracks()


class TrainingSet:
    """Recordings to train on. It keeps the last few forms in which they were read."""

    def __init__(
        self, recordings: Sequence[Recording], lexicon: Lexicon, front_end: FrontEnd
    ) -> None:
        self.recordings, self.lexicon, self.front_end = recordings, lexicon, front_end
        self.phrases, self.transcribed = (
            lru_cache(2)(self._phrases),
            lru_cache(3)(self._transcribed),
        )

    @cached_property
    def fingerprint(self) -> str:
        said = [each.utterance for each in self.recordings]
        speech = [(e.id, e.speaker, repr((e.phones, e.timed_words))) for e in said]
        words = list(self.lexicon.pronunciations.items())
        return fingerprint([speech, words, dataclasses.asdict(self.front_end)])

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.cumsum([len(each) for each in self.recordings])[:-1])

    def _phrases(
        self, inventory: Inventory, cuts: Cuts, tracks: DerivedTracks
    ) -> Sequence[Recording]:
        whole = self.recordings
        for name, rows in tracks.by_name.items():
            whole = [
                e.with_track(name, own) for e, own in zip(whole, self.split(rows), strict=True)
            ]
        return phrases(whole, inventory, cuts) if cuts else whole

    def _transcribed(
        self, inventory: Inventory, cuts: Cuts, tracks: DerivedTracks, inputs: Inputs
    ) -> Sequences:
        recordings = self.phrases(inventory, cuts, tracks)
        return transcribed(
            inputs.read(recordings), inventory, [e.utterance.words for e in recordings]
        )


class Report(NamedTuple):
    """Of the last EM. `log_likelihood` is the training data's, before the last update."""

    log_likelihood: float | None = None
    skipped: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class State:
    """With `viterbi`, models are fitted to the `labels`: a state for each frame, or -1.

    `cuts` part each recording into phrases. `random` is where the flat start left its generator.
    `alignments`, and the frames as fMLLR has `warped` them, last only until the next checkpoint.
    """

    speech: TrainingSet
    inventory: Inventory
    inputs: Inputs
    viterbi: bool
    model: HMM = None  # type: ignore[assignment]
    labels: Labels = None  # type: ignore[assignment]
    cuts: Cuts = ()
    tracks: DerivedTracks = NO_TRACKS
    report: Report = field(default_factory=Report)
    random: dict[str, Any] | None = None
    alignments: Sequence[Alignment | None] = ()
    warped: Sequences | None = None

    def but(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    @property
    def recordings(self) -> Sequence[Recording]:
        """One for each sequence of the data."""
        return self.speech.phrases(self.inventory, self.cuts, self.tracks)

    @property
    def frames(self) -> Sequences:
        """The data without their transcripts, which take long to build."""
        return self.inputs.read(self.recordings) if self.warped is None else self.warped

    @property
    def data(self) -> Sequences:
        if self.warped is None:
            return self.speech.transcribed(self.inventory, self.cuts, self.tracks, self.inputs)
        return transcribed(
            self.warped, self.inventory, [e.utterance.words for e in self.recordings]
        )

    def stored(self) -> dict[str, Any]:
        inventory, inputs = self.inventory, self.inputs
        return {
            **inventory.tying.stored(),
            "inventory": (inventory.silence_states, inventory.cross_word),
            "probabilities": inventory.habits.stored(),
            "inputs": (inputs.outputs, inputs.aux),
            "projection": inputs.projection and inputs.projection.matrix,
            "tracks": dict(self.tracks.by_name),
            "report": tuple(self.report),
            "others": {name: getattr(self, name) for name in _STORED_AS_THEY_ARE},
        }

    @classmethod
    def restored(cls, speech: TrainingSet, stored: Mapping[str, Any]) -> "State":
        tying = Tying.restored(stored)
        probabilities = PronunciationProbabilities.restored(stored["probabilities"])
        inventory = Inventory(speech.lexicon, tying, *stored["inventory"], habits=probabilities)  # type: ignore[misc]
        projection = None if (matrix := stored["projection"]) is None else Projection(matrix)
        inputs = Inputs(*stored["inputs"])._replace(projection=projection)
        tracks = DerivedTracks(stored["tracks"]) if stored["tracks"] else NO_TRACKS
        report = Report(*stored["report"])
        return cls(speech, inventory, inputs, tracks=tracks, report=report, **stored["others"])


_STORED_AS_THEY_ARE = "viterbi", "model", "labels", "cuts", "random"
