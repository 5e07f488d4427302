"""A corpus: recordings with their transcripts, speakers and split."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.feature_files import file_behind
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.frontend.sources import Audio, AudioFile, FeatureFile, Source

Split = Literal["train", "dev", "test"]


@dataclass(frozen=True)
class Label:
    """A named stretch of a recording, in seconds from the start of its utterance."""

    start: float
    end: float
    name: str


@dataclass(frozen=True)
class Utterance:
    """One recording. Where no speaker is known, `speaker` is the utterance's own id.

    `recording` is the corpus's own name for the audio file, where it has one. `tier` is the
    place of its tier among those of a TextGrid.
    """

    id: str
    audio: Source | FeatureFile
    words: tuple[str, ...]
    speaker: str
    split: Split | None = None
    phones: tuple[Label, ...] | None = None
    tracks: Mapping[str, Path] = field(default_factory=dict, hash=False)
    recording: str | None = field(default=None, compare=False)
    tier: int = field(default=0, compare=False)
    timed_words: tuple[Label, ...] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not all(isinstance(path, Path) for path in self.tracks.values()):
            object.__setattr__(self, "tracks", {name: Path(e) for name, e in self.tracks.items()})

    @property
    def name(self) -> str:
        """What messages call it: its file, and its id too if it is only a part of that."""
        audio = self.audio
        is_whole = isinstance(audio, Audio) or audio == AudioFile(audio.path)
        return audio.name if is_whole else f"{audio.name} ({self.id})"

    @property
    def sound(self) -> Source | None:
        """Its audio, unless it has only features."""
        return None if isinstance(self.audio, FeatureFile) else self.audio


@dataclass(frozen=True)
class Corpus:
    """Recordings with their transcripts, speakers and split. `load_corpus` makes one.

    Attributes:
        name: Its name or path.
        utterances: All of them. Those of the split `dev` neither train nor test.
        lexicon: The pronunciations, if it has any.
        language_model: The path of its own ARPA file, if it has one.
        synthetic: Whether the speech is generated.
        use_lexicon: Whether phone models, rather than whole words, are the default.
        kind: In words, how its files were laid out.
    """

    name: str
    utterances: tuple[Utterance, ...] = field(repr=False)
    lexicon: Lexicon | None = field(default=None, hash=False)
    language_model: Path | None = None
    synthetic: bool = False
    use_lexicon: bool = False
    kind: str = field(default="built-in corpus", compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "utterances", tuple(self.utterances))
        if not self.utterances:
            raise InputError(f"{self.name}: holds no utterances")
        seen = set()
        for utterance in self.utterances:
            if utterance.id in seen:
                raise InputError(f"{self.name}: two utterances have the id {utterance.id!r}")
            seen.add(utterance.id)

    @property
    def has_split(self) -> bool:
        return any(utterance.split for utterance in self.utterances)

    @property
    def train(self) -> tuple[Utterance, ...]:
        """The training utterances; with no split, all of them."""
        return self._part("train")

    @property
    def test(self) -> tuple[Utterance, ...]:
        """The test utterances; with no split, all of them."""
        return self._part("test")

    @property
    def speakers(self) -> tuple[str, ...]:
        return tuple(sorted({utterance.speaker for utterance in self.utterances}))

    @property
    def has_speakers(self) -> bool:
        """False when each utterance merely stands for its own speaker."""
        return any(utterance.speaker != utterance.id for utterance in self.utterances)

    @property
    def isolated(self) -> bool:
        """Whether every training transcript is one word. Test transcripts choose no setting."""
        return all(len(each.words) == 1 for each in self.train or self.utterances)

    def digest(self) -> str:
        """SHA-256 of the audio and transcripts, whatever their order, ids and folder."""
        pairs = zip(_sounds(self.utterances), self.utterances, strict=True)
        rows = (json.dumps([sound, utterance.words]) for sound, utterance in pairs)
        return hashlib.sha256("\n".join(sorted(rows)).encode()).hexdigest()

    def _part(self, split: Split) -> tuple[Utterance, ...]:
        if not self.has_split:
            return self.utterances
        return tuple(utterance for utterance in self.utterances if utterance.split == split)


def audio_digests(utterances: Iterable[Utterance]) -> list[str]:
    """For each, a short digest of its audio, which survives a change of name, folder or words."""
    return [hashlib.sha256(json.dumps(e).encode()).hexdigest()[:12] for e in _sounds(utterances)]


def _sounds(utterances: Iterable[Utterance]) -> Iterator[list[object]]:
    of_file = cache(_file_digest)
    for id, audio in ((each.id, each.audio) for each in utterances):
        if isinstance(audio, FeatureFile):  # An archive holds many, by id.
            yield [of_file(file_behind(audio.path)), id, float(audio.start)]
        elif isinstance(audio, Audio):
            samples = np.ascontiguousarray(audio.samples, "<f4").tobytes()
            yield [hashlib.sha256(samples).hexdigest(), int(audio.sample_rate)]
        else:
            channel = [] if audio.channel is None else [audio.channel]
            yield [
                of_file(audio.path),
                float(audio.start),
                audio.end and float(audio.end),
                *channel,
            ]


def _file_digest(path: Path) -> str:
    # A batch goes on past a recording that cannot be read, so its digest does too.
    try:
        if path.is_file():
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        pass
    return "unreadable"
