"""Kaldi data folders: text and wav.scp or feats.scp, with utt2spk and segments if there."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.feature_files import kaldi_roots, read_script
from mrhmm_jax.speech.corpus.layouts.tree import warn_of_left_out
from mrhmm_jax.speech.corpus.table import find_file, keyed_lines, parse_number
from mrhmm_jax.speech.corpus.text import first_few, line_error, quoted, read_lines, split_words
from mrhmm_jax.speech.frontend.sources import AudioFile, FeatureFile

LISTINGS = "wav.scp", "feats.scp"
FEATURES = "feats"  # The name of the track that feats.scp lists.


def is_kaldi_folder(folder: Path) -> bool:
    return any((folder / name).exists() for name in LISTINGS)


def read_kaldi_folder(folder: Path, keep_missing: bool = False) -> list[Utterance]:
    """Where the audio cannot be had, the features of feats.scp stand for it."""
    features, has_audio = _features(folder), (folder / "wav.scp").exists()
    audio: Mapping[str, tuple[str | None, AudioFile | FeatureFile]] = {}
    try:
        if has_audio or not features:
            files, listing = _recordings(folder / "wav.scp", keep_missing), "wav.scp"
            if features and not any(file.path.exists() for file in files.values()):
                raise InputError(f"{folder / 'wav.scp'}: none of its files is there")
            audio = {id: (id, file) for id, file in files.items()}
    except InputError as error:
        if not features:
            raise
        warnings.warn(f"{error}; only feats.scp is used", DataWarning, stacklevel=2)
    if features and not audio:
        shift, listing = _frame_shift(folder / "frame_shift"), "feats.scp"
        audio = {id: (None, FeatureFile(path, shift=shift)) for id, path in features.items()}
    elif (folder / "segments").exists():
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
            tracks = {FEATURES: features[id]} if id in features else {}
            utterances.append(Utterance(id, file, words, speaker, None, None, tracks, recording))
    warn_of_left_out(folder, sorted(set(audio) - {utterance.id for utterance in utterances}))
    return utterances


def _features(folder: Path) -> dict[str, Path]:
    if not (script := folder / "feats.scp").exists():
        return {}
    try:
        if not (features := read_script(script)):
            raise InputError(f"{script}: lists no features")
        return features
    except InputError as error:
        if not (folder / "wav.scp").exists():
            raise
        warnings.warn(f"{error}; only wav.scp is used", DataWarning, stacklevel=2)
        return {}


def _frame_shift(path: Path) -> float | None:
    if not path.exists():
        return None
    shift = parse_number(" ".join(line for _, line in read_lines(path)).strip())
    if shift is None or shift <= 0:
        raise InputError(f"{path}: must hold one number, the seconds from frame to frame")
    return shift


def _recordings(path: Path, keep_missing: bool) -> dict[str, AudioFile]:
    recordings, missing, folders = {}, [], kaldi_roots(path)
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
