"""A corpus kept as one subfolder of recordings for each word."""

import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Split, Utterance
from mrhmm_jax.speech.corpus.layouts.kaldi import is_kaldi_folder, read_kaldi_folder
from mrhmm_jax.speech.corpus.layouts.tree import AUDIO_SUFFIXES, warn_of_left_out
from mrhmm_jax.speech.corpus.text import first_few, split_words, word_key
from mrhmm_jax.speech.frontend.sources import AudioFile

_SPLITS: tuple[Split, ...] = ("train", "test")


def read_word_folders(folder: Path) -> list[Utterance]:
    """The words' folders lie in `folder`, or in its `train` and `test`."""
    if not all(_is_corpus(folder / part) for part in _SPLITS):
        return _read_part(folder, None, {})
    utterances: list[Utterance] = []
    spellings: dict[str, tuple[str, ...]] = {}
    for split in _SPLITS:
        if is_kaldi_folder(folder / split):
            found = [replace(each, split=split) for each in read_kaldi_folder(folder / split)]
        else:
            found = _read_part(folder / split, split, spellings)
        if not found:
            raise InputError(f"{folder / split}: holds no utterances")
        utterances += found
    others = [e.name for e in visible_entries(folder) if e.is_dir() and e.name not in _SPLITS]
    warn_of_left_out(folder, others, "as no part of the split")
    return utterances


def _is_corpus(folder: Path) -> bool:
    """False for a folder of recordings, since `train` and `test` may be words too."""
    return is_kaldi_folder(folder) or (folder.is_dir() and not any(map(is_audio, folder.iterdir())))


def _read_part(
    folder: Path, split: Split | None, spellings: dict[str, tuple[str, ...]]
) -> list[Utterance]:
    """`spellings` collects each word's first spelling, so that train and test share it."""
    utterances, left_out = [], []
    for entry in visible_entries(folder):
        words = split_words(entry.name)
        # A leading underscore marks what is not a word, such as _background_noise_.
        is_word = entry.is_dir() and words and not entry.name.startswith("_")
        files = _recordings(entry) if is_word else []
        if not files and (entry.is_dir() or is_audio(entry)):
            left_out.append(entry.name)
        stems = Counter(file.with_suffix("") for file in files)
        for file in files:
            words = spellings.setdefault(word_key(" ".join(words)), words)
            id = file.relative_to(folder.parent if split else folder).as_posix()
            if stems[file.with_suffix("")] == 1:
                id = id.removesuffix(file.suffix)
            utterances.append(Utterance(id, AudioFile(file.absolute()), words, id, split))
    if not split and len({utterance.words for utterance in utterances}) < 2:
        raise InputError(
            f"{folder}: has no transcripts, no manifest, no wav.scp, and no subfolders of audio "
            "for two or more words"
        )
    if left_out:
        message = f"{folder}: left out, as not a word's folder of audio: {first_few(left_out)}"
        warnings.warn(message, DataWarning, stacklevel=2)
    return utterances


def visible_entries(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES and path.is_file()


def _recordings(folder: Path) -> list[Path]:
    return sorted(
        file
        for file in folder.rglob("*")
        if is_audio(file) and not any(p.startswith(".") for p in file.relative_to(folder).parts)
    )
