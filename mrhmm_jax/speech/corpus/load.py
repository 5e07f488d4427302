"""From a corpus's name or path to the corpus."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus, Split, Utterance
from mrhmm_jax.speech.corpus.kaldi import read_kaldi_folder
from mrhmm_jax.speech.corpus.manifest import read_manifest
from mrhmm_jax.speech.corpus.published import load_an4, load_festvox_ru, load_fsdd
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.corpus.text import unreadable
from mrhmm_jax.speech.corpus.word_folders import is_audio, read_word_folders

NAMED_CORPORA: dict[str, Callable[[], Corpus]] = {
    "synthetic": synthetic_corpus,
    "synthetic-connected": partial(synthetic_corpus, connected=True),
    "fsdd": load_fsdd,
    "an4": load_an4,
    "festvox-ru": load_festvox_ru,
}
_SPLITS: tuple[Split, ...] = ("train", "test")


def load_corpus(name_or_path: str | os.PathLike[str]) -> Corpus:
    """A corpus by name, or a manifest, Kaldi data folder or folder of words by path.

    A name wins over a folder called the same; write `./fsdd` for the folder.
    """
    if isinstance(name_or_path, str) and name_or_path in NAMED_CORPORA:
        return NAMED_CORPORA[name_or_path]()
    path = Path(name_or_path)
    try:
        if not name_or_path or not path.exists():
            raise InputError(
                f"{name_or_path}: is no file or folder, and none of {', '.join(NAMED_CORPORA)}"
            )
        if is_audio(path):
            raise InputError(f"{path}: is a recording; a corpus is a manifest or a folder")
        if not path.is_dir():
            return read_manifest(path)
        if not (path / "wav.scp").exists() and all(_is_corpus(path / part) for part in _SPLITS):
            return Corpus(str(path), _read_folders({part: path / part for part in _SPLITS}))
        return Corpus(str(path), _read_folders({None: path}))
    except OSError as error:
        raise unreadable(Path(error.filename or path), error) from error


def _is_corpus(folder: Path) -> bool:
    """False for a folder of recordings, since `train` and `test` may be words too."""
    return (folder / "wav.scp").exists() or (
        folder.is_dir() and not any(map(is_audio, folder.iterdir()))
    )


def _read_folders(folders: dict[Split | None, Path]) -> tuple[Utterance, ...]:
    utterances: list[Utterance] = []
    spellings: dict[str, tuple[str, ...]] = {}
    for split, folder in folders.items():
        if (folder / "wav.scp").exists():
            found = read_kaldi_folder(folder, split)
        else:
            found = read_word_folders(folder, split, spellings)
        if not found:
            raise InputError(f"{folder}: holds no utterances")
        utterances += found
    return tuple(utterances)
