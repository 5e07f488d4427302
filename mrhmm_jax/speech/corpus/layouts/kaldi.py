"""Kaldi data folders: wav.scp and text, with utt2spk and segments if they are there."""

import re
from pathlib import Path

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.layouts.tree import warn_of_left_out
from mrhmm_jax.speech.corpus.table import find_file, parse_number
from mrhmm_jax.speech.corpus.text import first_few, line_error, quoted, read_lines, split_words
from mrhmm_jax.speech.frontend.sources import AudioFile


def read_kaldi_folder(folder: Path, keep_missing: bool = False) -> list[Utterance]:
    files, listing = _recordings(folder / "wav.scp", keep_missing), "wav.scp"
    audio = {id: (id, file) for id, file in files.items()}
    if (folder / "segments").exists():
        audio, listing = _segments(folder / "segments", files), "segments"
    speakers = _speakers(folder / "utt2spk") if (folder / "utt2spk").exists() else None
    utterances = []
    for id, (number, text) in keyed_lines(folder / "text").items():
        if id not in audio or (speakers is not None and id not in speakers):
            lacking = "utt2spk" if id in audio else listing
            raise line_error(folder / "text", number, f"{quoted(id)} is not in {lacking}")
        if words := split_words(text):
            speaker = speakers[id] if speakers else id
            recording, file = audio[id]
            utterances.append(Utterance(id, file, words, speaker, recording=recording))
    warn_of_left_out(folder, sorted(set(audio) - {utterance.id for utterance in utterances}))
    return utterances


def keyed_lines(path: Path) -> dict[str, tuple[int, str]]:
    entries: dict[str, tuple[int, str]] = {}
    for number, line in read_lines(path):
        first, *rest = line.split(maxsplit=1) or [""]
        key = "".join(split_words(first))
        if key in entries:
            raise line_error(path, number, f"{quoted(key)} is already on line {entries[key][0]}")
        if key not in ("", "#"):
            entries[key] = (number, "".join(rest).strip())
    return entries


def _recordings(path: Path, keep_missing: bool) -> dict[str, AudioFile]:
    # Kaldi's paths start at the recipe's folder, which is usually two above the data folder.
    folders = [path.parent, Path(), *path.absolute().parents[1:3]]
    recordings, missing = {}, []
    for id, (number, entry) in keyed_lines(path).items():
        if entry.startswith("|") or entry.endswith("|"):
            cause = "is a shell pipe, which is never run; convert the audio and list the files"
            raise line_error(path, number, f"{quoted(entry)} {cause}")
        if found := find_file(entry, folders) or find_file(entry.strip("\"'"), folders):
            recordings[id] = AudioFile(found)
        elif re.search(r":\d+$", entry):
            cause = "is an offset into an archive; list one audio file for each recording"
            raise line_error(path, number, f"{quoted(entry)} {cause}")
        elif keep_missing:
            recordings[id] = AudioFile(path.parent / entry)
        else:
            missing.append(f"{quoted(entry)} (line {number})")
    if missing:
        raise InputError(f"{path}: no such file: {first_few(missing)}")
    return recordings


def _segments(path: Path, recordings: dict[str, AudioFile]) -> dict[str, tuple[str, AudioFile]]:
    segments = {}
    for id, (number, entry) in keyed_lines(path).items():
        fields = split_words(entry)
        start, end = map(parse_number, fields[1:]) if len(fields) == 3 else (None, None)
        if start is None or end is None:
            raise line_error(
                path, number, "expected: utterance, recording, start and end (seconds)"
            )
        if fields[0] not in recordings:
            raise line_error(path, number, f"{quoted(fields[0])} is not in wav.scp")
        if start < 0 or (end <= start and end != -1):
            raise line_error(path, number, f"a segment cannot run from {start:g} to {end:g} s")
        segments[id] = (
            fields[0],
            AudioFile(recordings[fields[0]].path, start, None if end == -1 else end),
        )
    return segments


def _speakers(path: Path) -> dict[str, str]:
    speakers = {}
    for id, (number, entry) in keyed_lines(path).items():
        if len(fields := split_words(entry)) != 1:
            raise line_error(path, number, "expected an utterance and one speaker")
        speakers[id] = fields[0]
    return speakers
