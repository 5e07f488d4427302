"""From a corpus's name or path to the corpus."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from mrhmm_jax.errors import DataWarning, InputError, check_choice
from mrhmm_jax.speech.corpus import published
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance
from mrhmm_jax.speech.corpus.layouts import LAYOUTS
from mrhmm_jax.speech.corpus.layouts.beside import read_beside
from mrhmm_jax.speech.corpus.layouts.common_voice import read_common_voice
from mrhmm_jax.speech.corpus.layouts.detect import Listing, detect, names_are_the_words
from mrhmm_jax.speech.corpus.layouts.kaldi import read_kaldi_folder
from mrhmm_jax.speech.corpus.layouts.lhotse import read_lhotse
from mrhmm_jax.speech.corpus.layouts.librispeech import read_librispeech
from mrhmm_jax.speech.corpus.layouts.manifest import read_manifest
from mrhmm_jax.speech.corpus.layouts.nemo import read_nemo
from mrhmm_jax.speech.corpus.layouts.speech_commands import read_speech_commands
from mrhmm_jax.speech.corpus.layouts.timit import read_timit
from mrhmm_jax.speech.corpus.layouts.tree import Tree, one_part_is_no_split
from mrhmm_jax.speech.corpus.layouts.word_folders import is_audio, read_word_folders
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.prose import prose_words
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.corpus.text import first_few, unreadable

NAMED_CORPORA: dict[str, Callable[[], Corpus]] = {
    "synthetic": synthetic_corpus,
    "synthetic-connected": partial(synthetic_corpus, connected=True),
    "fsdd": published.load_fsdd,
    "an4": published.load_an4,
    "festvox-ru": published.load_festvox_ru,
    "commands": published.load_commands,
    "japanese": published.load_japanese,
    "japanese-man": partial(published.load_japanese, "man"),
    "pansori": published.load_pansori,
}
_COMMON_NAMES = "commands", "japanese", "japanese-man", "pansori"

Readers = dict[str, Callable[[Path], list[Utterance]]]


def load_corpus(
    name_or_path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    lexicon: Lexicon | None = None,
    keep_missing: bool = False,
) -> Corpus:
    """Load a corpus by its name, or by the path of a manifest or folder in any known layout.

    A name wins over a folder called the same; write `./fsdd` for the folder. But `commands`,
    `japanese`, `japanese-man` and `pansori` may be folders of one's own, so there the folder wins.

    Args:
        name_or_path: Such as `fsdd`, `an4`, `synthetic`, `list.csv` or `LibriSpeech/`.
        layout: Overrides what the files themselves suggest.
        lexicon: Becomes the corpus's. Words that it lists apart, such as US and us, or ka: and
            ka, stay apart. A `LetterLexicon` spells the corpus's words.
        keep_missing: A manifest or wav.scp may name files that are absent. Each fails when read.

    Returns:
        The corpus. No audio is read yet, and a published corpus is downloaded on first use.
    """
    if layout is not None:
        check_choice("the layout", layout, LAYOUTS)
    is_own = name_or_path in _COMMON_NAMES and Path(name_or_path).exists()
    if isinstance(name_or_path, str) and name_or_path in NAMED_CORPORA and not is_own:
        if layout is not None:
            raise InputError(f"{name_or_path}: is built in; write ./{name_or_path} for a folder")
        corpus = NAMED_CORPORA[name_or_path]()
        return with_lexicon(corpus, lexicon)
    path = Path(name_or_path)
    try:
        if not name_or_path or not path.exists():
            raise InputError(
                f"{name_or_path}: is no file or folder, and none of {', '.join(NAMED_CORPORA)}"
            )
        if is_audio(path):
            raise InputError(f"{path}: is a recording; a corpus is a manifest or a folder")
        tree = Tree(path)
        readers = _readers(tree, lexicon, keep_missing)
        parts, utterances = _detected_and_read(tree, path, layout, readers)
    except OSError as error:
        raise unreadable(Path(error.filename or path), error) from error
    corpus = Corpus(str(path), tuple(utterances), kind=_kind(path, parts, utterances))
    return with_lexicon(corpus, lexicon)


def with_lexicon(corpus: Corpus, lexicon: Lexicon | None) -> Corpus:
    if lexicon is None:
        return corpus
    return replace(corpus, lexicon=lexicon.for_words(w for e in corpus.utterances for w in e.words))


def _readers(tree: Tree, lexicon: Lexicon | None, keep_missing: bool) -> Readers:
    words_of = partial(prose_words, is_listed=lexicon.lists) if lexicon else prose_words
    return {
        "manifest": partial(read_manifest, lexicon=lexicon, keep_missing=keep_missing),
        "kaldi": partial(read_kaldi_folder, keep_missing=keep_missing),
        "word-folders": read_word_folders,
        "speech-commands": read_speech_commands,
        "librispeech": lambda _: read_librispeech(tree, words_of),
        "timit": lambda _: read_timit(tree, words_of),
        "beside": lambda _: read_beside(tree, words_of),
        "common-voice": partial(read_common_voice, words_of=words_of),
        "nemo": partial(read_nemo, words_of=words_of),
        "lhotse": partial(read_lhotse, words_of=words_of),
    }


def _detected_and_read(
    tree: Tree, path: Path, layout: str | None, readers: Readers
) -> tuple[list[Listing], list[Utterance]]:
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("always")
        parts = detect(tree, path, layout)
        utterances = _read(parts, readers)
    if layout is None and (folders := names_are_the_words(tree, path, parts, utterances)):
        if parts[0].path != path:
            message = f"{path}: read as a folder for each word; for {parts[0].path}, name that file"
            warnings.warn(message, DataWarning, stacklevel=3)
        return [folders], _read([folders], readers)
    for warning in held:
        warnings.warn(warning.message, stacklevel=3)
    return parts, utterances


def _read(parts: list[Listing], readers: Readers) -> list[Utterance]:
    if len(parts) == 1:
        return readers[parts[0].layout](parts[0].path)
    found = [(part, each) for part in parts for each in readers[part.layout](part.path)]
    if empty := [p for p in parts if p.split != "dev" and not any(p is own for own, _ in found)]:
        raise InputError(f"{empty[0].path}: holds no utterances")
    # Ids made from file names may repeat between parts. Kaldi's are the user's own, and must not.
    repeats = len({each.id for _, each in found}) < len(found) and parts[0].layout != "kaldi"
    utterances = [
        replace(_within(part, each) if repeats else each, split=part.split) for part, each in found
    ]
    return one_part_is_no_split(utterances)


def _within(part: Listing, utterance: Utterance) -> Utterance:
    id = f"{part.split}/{utterance.id}"
    speaker = id if utterance.speaker == utterance.id else utterance.speaker
    return replace(utterance, id=id, speaker=speaker, recording=None)


def _kind(path: Path, parts: list[Listing], utterances: list[Utterance]) -> str:
    """With the files that were read, or the words if folders' names were all there was."""
    inner = [part.path.relative_to(path).as_posix() for part in parts if path in part.path.parents]
    if parts[0].layout == "word-folders":
        inner = list(dict.fromkeys(" ".join(each.words) for each in utterances))
    return LAYOUTS[parts[0].layout] + f" ({first_few(inner)})" * bool(inner)
