"""Lhotse's manifests: cuts, or supervisions with their recordings in a second file."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.layouts.json_entries import SAME_TIME, JsonEntry, read_entries
from mrhmm_jax.speech.corpus.layouts.tree import warn_of_left_out
from mrhmm_jax.speech.corpus.prose import WordsOf
from mrhmm_jax.speech.corpus.text import quoted, split_words
from mrhmm_jax.speech.frontend.audio import file_seconds
from mrhmm_jax.speech.frontend.sources import AudioFile


def read_lhotse(path: Path, words_of: WordsOf) -> list[Utterance]:
    entries = list(read_entries(path))
    if entries and "sources" in entries[0].fields:
        found = _supervised(list(read_entries(_other(path, "recordings", "supervisions"))), entries)
    elif entries and "recording_id" in entries[0].fields:
        found = _supervised(entries, list(read_entries(_other(path, "supervisions", "recordings"))))
    else:
        found = (utterance for cut in entries for utterance in _of_cut(cut))
    # A supervision that spans two cuts is in both.
    utterances = [replace(e, words=words_of(" ".join(e.words))) for e in dict.fromkeys(found)]
    warn_of_left_out(path, [each.id for each in utterances if not each.words])
    return [each for each in utterances if each.words]


def _other(path: Path, own: str, wanted: str) -> Path:
    other = path.with_name(wanted.join(path.name.rsplit(own, 1)))
    if other == path or not other.exists():
        raise InputError(
            f"{path}: Lhotse's {own} need their {wanted} beside them, in a file of the same name "
            f"with {wanted!r} in place of {own!r}"
        )
    return other


def _supervised(supervisions: list[JsonEntry], recordings: list[JsonEntry]) -> Iterator[Utterance]:
    by_id = {each.text("id", required=True): each for each in recordings}
    for supervision in supervisions:
        if (id := supervision.text("recording_id", required=True)) not in by_id:
            raise supervision.error(f"{quoted(id)} is not among the recordings")
        yield _utterance(supervision, by_id[id], 0.0)


def _of_cut(cut: JsonEntry) -> Iterator[Utterance]:
    if len(recordings := cut.entries("recording")) != 1:
        kind = cut.text("type") or "cut"
        raise cut.error(f"this {kind} has no recording of its own; save its audio to a file first")
    if not (supervisions := cut.entries("supervisions")):
        id = cut.name("id", required=True)
        yield Utterance(id, AudioFile(cut.path), (), id)
    for supervision in supervisions:
        yield _utterance(supervision, recordings[0], cut.seconds("start") or 0.0)


def _utterance(supervision: JsonEntry, recording: JsonEntry, origin: float) -> Utterance:
    """A supervision's start counts from `origin`, which is that of its cut."""
    id, sources = supervision.name("id", required=True), recording.entries("sources")
    start = max(round(origin + (supervision.seconds("start", signed=True) or 0.0), 6), 0.0)
    if not (duration := supervision.seconds("duration")):
        raise supervision.error(f"{quoted(id)} needs a duration above zero")
    end = round(start + duration, 6)
    path, channel = _source(recording, sources, supervision.numbers("channel") or [0])
    is_last = abs(end - (recording.seconds("duration") or 0.0)) < SAME_TIME
    to_the_end = is_last and file_seconds(path) < end + SAME_TIME
    return Utterance(
        id,
        AudioFile(path, start, None if to_the_end else end, channel),
        split_words(supervision.text("text")),
        supervision.name("speaker") or id,
        recording=recording.name("id") or None if len(sources) == 1 else None,
    )


def _source(
    recording: JsonEntry, sources: list[JsonEntry], channels: list[int]
) -> tuple[Path, int | None]:
    """The file with the first of these channels, and the channel in it unless all are mixed."""
    if recording.fields.get("transforms"):
        raise recording.error(
            "the recording has transforms; save the changed audio to a file first"
        )
    for source in sources:
        if channels[0] in (own := source.numbers("channels") or [0]):
            if (kind := source.text("type")) != "file":
                cause = "which is never run or fetched; convert the audio and list the files"
                raise recording.error(f"the source is of type {quoted(kind)}, {cause}")
            return source.file("source"), None if set(own) <= set(channels) else own.index(
                channels[0]
            )
    raise recording.error(f"the recording has no channel {channels[0]}")
