"""Alignments as TextGrids and CTM lines, for each utterance or each recording, and their scores."""

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus, Label, Utterance
from mrhmm_jax.speech.corpus.labels import ctm_lines
from mrhmm_jax.speech.corpus.layouts.tree import distinct_names
from mrhmm_jax.speech.corpus.names import without_spaces
from mrhmm_jax.speech.frontend.audio_files import open_sound
from mrhmm_jax.speech.frontend.sources import AudioFile
from mrhmm_jax.spreadsheets import spreadsheet_text

LEVELS = "words", "phones"

_ROUNDING_SECONDS = 1e-7

Tiers = dict[str, list[Label]]


class Aligned(NamedTuple):
    """Labels for each of the `LEVELS`, in seconds from the start of the utterance.

    `scores` has one for each label, and `score` is the whole's; None where it cannot be judged.
    """

    utterance: Utterance
    duration: float
    labels: Mapping[str, list[Label]]
    scores: Mapping[str, list[float | None]]
    score: float | None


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
        for utterance, duration, labels, *_ in aligned
    ]


def scores_csv(aligned: Iterable[Aligned], mismatched: Container[str]) -> str:
    """A row for each utterance, word and phone, in seconds from the start of the utterance."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        [
            "utterance",
            "speaker",
            "level",
            "label",
            "start",
            "end",
            "duration",
            "score",
            "mismatched",
        ]
    )
    for utterance, duration, labels, scores, score in aligned:
        rows = [("utterance", Label(0.0, duration, " ".join(utterance.words)), score)]
        for level in LEVELS:
            rows += [(level[:-1], *each) for each in zip(labels[level], scores[level], strict=True)]
        for level, label, own in rows:
            names = map(spreadsheet_text, (utterance.id, utterance.speaker, level, label.name))
            numbers = label.start, label.end, label.end - label.start, own
            cells = ("" if number is None else f"{number:.4f}" for number in numbers)
            writer.writerow([*names, *cells, int(utterance.id in mismatched)])
    return text.getvalue()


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
    return aligned._replace(duration=start + aligned.duration, labels=labels)


def _sheet(name: str, parts: list[Aligned]) -> Sheet:
    duration, audio = max(each.duration for each in parts), parts[0].utterance.audio
    is_stereo = False
    if isinstance(audio, AudioFile):
        with suppress(InputError):
            sound = open_sound(audio)
            duration = max(duration, sound.samples / sound.sample_rate)
            is_stereo = sound.channels == 2 and audio.channel is not None
    ctm = {}
    for level in LEVELS:
        rows = [(_channel(each.utterance), label) for each in parts for label in each.labels[level]]
        rows.sort(key=lambda row: (row[0], row[1].start))
        ctm[level] = [line for channel, label in rows for line in ctm_lines(name, [label], channel)]
    return Sheet(name, duration, _tiers(parts, is_stereo), ctm)


def _channel(utterance: Utterance) -> int:
    return 1 + (utterance.audio.channel or 0) if isinstance(utterance.audio, AudioFile) else 1


def _tiers(parts: Sequence[Aligned], is_stereo: bool) -> Tiers:
    """Each speaker has tiers of their own, and further ones where their utterances overlap.

    They are in order of channel, and then in the corpus's order.
    """
    spoken = [each for each in parts if each.labels["words"]]
    speakers = [e.utterance.speaker * (e.utterance.speaker != e.utterance.id) for e in spoken]
    is_shared = len(set(speakers)) > 1
    groups: dict[tuple[int, int, str], list[Aligned]] = defaultdict(list)
    for speaker, each in zip(speakers, spoken, strict=True):
        groups[_channel(each.utterance), each.utterance.tier, speaker * is_shared].append(each)
    channels: dict[int, list[tuple[str, Tiers]]] = defaultdict(list)
    for (channel, _, speaker), own in sorted(groups.items(), key=lambda item: item[0][:2]):
        channels[channel] += [(speaker, layer) for layer in _layers(own)]
    if is_stereo:  # Readers put the first half of the tiers on the left, so empty ones even them.
        most = max(len(channels[1]), len(channels[2]))
        for channel in 1, 2:
            channels[channel] += [("", _empty())] * (most - len(channels[channel]))
    tiers, counts = Tiers(), Counter[str]()
    for speaker, layer in (each for channel in sorted(channels) for each in channels[channel]):
        counts[speaker] += 1
        number = f" {counts[speaker]}" * (counts[speaker] > 1)
        tiers |= {
            f"{speaker} - " * bool(speaker) + level + number: layer[level] for level in LEVELS
        }
    return tiers or _empty()


def _layers(spoken: list[Aligned]) -> list[Tiers]:
    layers: list[Tiers] = []
    for each in sorted(spoken, key=lambda e: e.labels["words"][0].start):
        start = each.labels["words"][0].start + _ROUNDING_SECONDS
        if not (free := [layer for layer in layers if layer["words"][-1].end <= start]):
            layers.append(_empty())
        for level, labels in (free or layers[-1:])[0].items():
            labels += each.labels[level]
    return layers


def _empty() -> Tiers:
    return {level: [] for level in LEVELS}
