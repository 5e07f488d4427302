"""Alignments as TextGrids and CTM lines, for each utterance or for each whole recording."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus, Label, Utterance
from mrhmm_jax.speech.corpus.labels import ctm_lines
from mrhmm_jax.speech.corpus.layouts.tree import distinct_names
from mrhmm_jax.speech.corpus.names import without_spaces
from mrhmm_jax.speech.frontend.audio import native_size
from mrhmm_jax.speech.frontend.sources import AudioFile

LEVELS = "words", "phones"

_ROUNDING_SECONDS = 1e-7

Tiers = dict[str, list[Label]]


class Aligned(NamedTuple):
    """Labels for each of the `LEVELS`, in seconds from the start of the utterance."""

    utterance: Utterance
    duration: float
    labels: Mapping[str, list[Label]]


class Sheet(NamedTuple):
    """What goes into one TextGrid, and its lines of each level's CTM file."""

    name: str
    duration: float
    tiers: Tiers
    ctm: Mapping[str, list[str]]


def by_utterance(aligned: Iterable[Aligned]) -> list[Sheet]:
    return [
        Sheet(
            utterance.id,
            duration,
            dict(labels),
            {level: ctm_lines(utterance.id, labels[level]) for level in LEVELS},
        )
        for utterance, duration, labels in aligned
    ]


def by_recording(corpus: Corpus, aligned: Iterable[Aligned]) -> list[Sheet]:
    """In the order that sclite needs: by name, then channel, then time."""
    names, groups = _recording_names(corpus), defaultdict(list)
    for each in aligned:
        groups[names[each.utterance.id]].append(_in_recording_time(each))
    return [_sheet(name, groups[name]) for name in sorted(groups, key=without_spaces)]


def _recording_names(corpus: Corpus) -> dict[str, str]:
    """By utterance: the corpus's own name for the recording, or else that of its file."""
    files = {e.id: e.audio.path for e in corpus.utterances if isinstance(e.audio, AudioFile)}
    stems = distinct_names(files.values())
    return {
        each.id: each.recording or (stems[files[each.id]] if each.id in files else each.id)
        for each in corpus.utterances
    }


def _in_recording_time(aligned: Aligned) -> Aligned:
    audio = aligned.utterance.audio
    start = audio.start if isinstance(audio, AudioFile) else 0.0
    labels = {
        level: [Label(start + label.start, start + label.end, label.name) for label in own]
        for level, own in aligned.labels.items()
    }
    return Aligned(aligned.utterance, start + aligned.duration, labels)


def _sheet(name: str, parts: list[Aligned]) -> Sheet:
    duration, audio = max(each.duration for each in parts), parts[0].utterance.audio
    if isinstance(audio, AudioFile):
        with suppress(InputError):  # The whole may be beyond the limit that its segments keep to.
            rate, samples = native_size(AudioFile(audio.path))
            duration = max(duration, samples / rate)
    ctm = {}
    for level in LEVELS:
        rows = [(_channel(each.utterance), label) for each in parts for label in each.labels[level]]
        rows.sort(key=lambda row: (row[0], row[1].start))
        ctm[level] = [line for channel, label in rows for line in ctm_lines(name, [label], channel)]
    return Sheet(name, duration, _tiers(parts), ctm)


def _channel(utterance: Utterance) -> int:
    return 1 + (utterance.audio.channel or 0) if isinstance(utterance.audio, AudioFile) else 1


def _tiers(parts: Sequence[Aligned]) -> Tiers:
    """Each speaker has tiers of their own, and further ones where their utterances overlap."""
    spoken = sorted(
        (e for e in parts if e.labels["words"]), key=lambda e: e.labels["words"][0].start
    )
    speakers = [e.utterance.speaker * (e.utterance.speaker != e.utterance.id) for e in spoken]
    is_shared = len(set(speakers)) > 1
    layers: dict[str, list[Tiers]] = defaultdict(list)
    for speaker, each in zip(speakers, spoken, strict=True):
        own = layers[speaker if is_shared else ""]
        start = each.labels["words"][0].start + _ROUNDING_SECONDS
        if not (free := [layer for layer in own if layer["words"][-1].end <= start]):
            own.append({level: [] for level in LEVELS})
        for level, labels in (free or own[-1:])[0].items():
            labels += each.labels[level]
    tiers = {
        f"{speaker} - " * bool(speaker) + level + f" {number}" * (number > 1): layer[level]
        for speaker, own in layers.items()
        for number, layer in enumerate(own, 1)
        for level in LEVELS
    }
    return tiers or {level: [] for level in LEVELS}
