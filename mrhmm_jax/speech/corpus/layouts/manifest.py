"""A corpus listed in a CSV file."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path, PurePosixPath

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Label, Split, Utterance
from mrhmm_jax.speech.corpus.feature_files import find_features
from mrhmm_jax.speech.corpus.labels import labels_within, read_labels
from mrhmm_jax.speech.corpus.layouts.named_rows import Row, find_header, read_named_rows
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.table import column_key, find_file, parse_number
from mrhmm_jax.speech.corpus.text import (
    first_few,
    first_lines,
    line_error,
    normalised,
    quoted,
    split_words,
    word_key,
)
from mrhmm_jax.speech.frontend.audio import file_seconds, native_rate
from mrhmm_jax.speech.frontend.sources import AudioFile, FeatureFile

MAX_MANIFEST_BYTES = 128 * 2**20
REQUIRED = "audio", "text"

_COLUMNS = ("audio", "text", "id", "speaker", "split", "labels", "start", "end")
_TRACK = "track:"
_SPLITS: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "test": "test",
    "testing": "test",
}


def read_manifest(
    path: Path, lexicon: Lexicon | None = None, keep_missing: bool = False
) -> list[Utterance]:
    def identity(word: str) -> str:
        return f"{word_key(word)} {lexicon and lexicon.spelling(word)}"

    rows = read_named_rows(path, required_columns(first_lines(path)), _column, MAX_MANIFEST_BYTES)
    files = _files(path, rows, keep_missing)
    transcripts = {number: split_words(row["text"]) for number, row in rows.items()}
    speakers = {n: " ".join(split_words(row.get("speaker", ""))) for n, row in rows.items()}
    spelt = _one_spelling(
        path, (word for words in transcripts.values() for word in words), identity
    )
    called = _one_spelling(path, speakers.values(), word_key)
    has_split = any(row.get("split") for row in rows.values())
    utterances, phones = [], cache(_phones)
    for number, id in _ids(path, rows).items():
        if not transcripts[number]:
            raise line_error(path, number, "the text is empty")
        split = rows[number].get("split", "")
        if has_split and word_key(split) not in _SPLITS:
            raise line_error(path, number, f"the split is {quoted(split)}, not train or test")
        named = files[number]
        tracks = {c.removeprefix(_TRACK): file for c, file in named.items() if c.startswith(_TRACK)}
        audio = _segment(
            path, number, rows[number], named.get("audio") or next(iter(tracks.values()))
        )
        utterances.append(
            Utterance(
                id,
                audio if "audio" in named else FeatureFile(audio.path, audio.start, audio.end),
                tuple(spelt[word] for word in transcripts[number]),
                called[speakers[number]] or id,
                _SPLITS.get(word_key(split)),
                _of_segment(phones(named["labels"], audio.path), audio)
                if "labels" in named
                else None,
                tracks,
            )
        )
    return utterances


def required_columns(lines: Sequence[str]) -> tuple[str, ...]:
    """A manifest of the user's own features needs no audio."""
    found = not find_header(lines, REQUIRED) and find_header(lines, ["text"])
    cells = lines[found[0]].replace('"', "").split(found[1]) if found else ()
    return ("text",) if any(_column(cell).startswith(_TRACK) for cell in cells) else REQUIRED


def _source(row: Row) -> str:
    """The audio; or, in a manifest without, the first track."""
    tracks = (cell for column, cell in row.items() if column.startswith(_TRACK) and cell)
    return row["audio"] if "audio" in row else next(tracks, "")


def _column(cell: str) -> str:
    """The column's name, or nothing if it is not one of ours. A track's name keeps its case."""
    kind, colon, name = cell.partition(":")
    if colon and column_key(kind) == "track":
        return _TRACK + name.strip()
    return column_key(cell) if column_key(cell) in _COLUMNS else ""


def _files(path: Path, rows: dict[int, Row], keep_missing: bool) -> dict[int, dict[str, Path]]:
    files: dict[int, dict[str, Path]] = {number: {} for number in rows}
    missing = []
    for number, row in rows.items():
        if not _source(row):
            raise line_error(
                path, number, f"no {'audio' if 'audio' in row else 'track'} file is named"
            )
        for column, cell in row.items():
            if cell and (column in ("audio", "labels") or column.startswith(_TRACK)):
                find = find_features if column.startswith(_TRACK) else find_file
                if found := find(cell, [path.parent]):
                    files[number][column] = found
                elif keep_missing and column != "labels":
                    files[number][column] = path.parent / cell
                else:
                    missing.append(f"{quoted(cell)} (line {number})")
    if missing:
        raise InputError(f"{path}: no such file, relative to the manifest: {first_few(missing)}")
    return files


def _ids(path: Path, rows: dict[int, Row]) -> dict[int, str]:
    """The given ids; else the audio files' stems, or their whole paths where stems repeat."""
    audio = {n: PurePosixPath(_source(row).replace("\\", "/")) for n, row in rows.items()}
    stems = Counter(file.stem for file in audio.values())
    lines: dict[str, int] = {}
    for number, file in audio.items():
        id = rows[number].get("id") or (file.stem if stems[file.stem] == 1 else str(file))
        id = normalised("NFC", id)
        if lines.setdefault(id, number) != number:
            raise line_error(path, number, f"{quoted(id)} is already on line {lines[id]}")
    return {number: id for id, number in lines.items()}


def _segment(path: Path, number: int, row: Row, audio: Path) -> AudioFile:
    first, last = row.get("start") or "0", row.get("end", "")
    start, end = parse_number(first), parse_number(last)
    if start is None or start < 0 or (last and (end is None or end <= start)):
        cause = f"start and end must be rising seconds, not {quoted(first)} and {quoted(last)}"
        raise line_error(path, number, cause)
    return AudioFile(audio, start, end)


def _one_spelling(path: Path, names: Iterable[str], key: Callable[[str], str]) -> dict[str, str]:
    """Map `Yes` and `yes` to the commoner, so that they are not two words or two speakers."""
    commonest: dict[str, str] = {}
    spelling = {
        name: commonest.setdefault(key(name), name) for name, _ in Counter(names).most_common()
    }
    if changed := [f"{name!r} as {other!r}" for name, other in spelling.items() if name != other]:
        warnings.warn(f"{path}: read {first_few(changed)}", DataWarning, stacklevel=2)
    return spelling


def _of_segment(labels: tuple[Label, ...], audio: AudioFile) -> tuple[Label, ...]:
    if not (audio.start or audio.end):
        return labels
    duration = (audio.end or file_seconds(audio.path)) - audio.start
    if not labels[-1].end > duration:
        return labels
    origin = audio.origin(labels[-1].end, duration)
    return labels_within(labels, origin, origin + duration)


def _phones(labels: Path, audio: Path) -> tuple[Label, ...]:
    if ".phn" not in map(str.lower, labels.suffixes):
        return read_labels(labels)
    try:
        sample_rate = native_rate(AudioFile(audio))
    except InputError as error:
        raise InputError(
            f"{audio}: its sample rate, which {labels} needs, cannot be read"
        ) from error
    return read_labels(labels, sample_rate=sample_rate)
