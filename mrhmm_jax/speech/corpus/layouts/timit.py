"""TIMIT: `TRAIN/DR1/SPEAKER/SA1.WAV` beside `.TXT`, `.WRD` and `.PHN`, in either case.

Every line of those files begins with its first and last sample.
"""

import re
from contextlib import suppress
from pathlib import Path

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.labels import MAX_LABEL_BYTES, read_labels
from mrhmm_jax.speech.corpus.layouts.tree import Tree, read_each
from mrhmm_jax.speech.corpus.prose import WordsOf
from mrhmm_jax.speech.corpus.text import read_lines
from mrhmm_jax.speech.frontend.audio import native_rate
from mrhmm_jax.speech.frontend.sources import AudioFile

_SUFFIXES = ".txt", ".wrd", ".phn"
_SAMPLES = re.compile(r"^\s*\d+\s+\d+(?!\S)")
_DIALECT_REGION = re.compile(r"dr[1-8]", re.IGNORECASE)
_USUAL_RATE = 16000


def is_timit(tree: Tree) -> bool:
    transcribed = _transcribed(tree)
    typical = sum(
        texts.keys() != {".txt"} or bool(_DIALECT_REGION.fullmatch(file.parent.parent.name))
        for file, texts in transcribed.items()
    )
    return 2 * typical > len(transcribed)


def read_timit(tree: Tree, words_of: WordsOf) -> list[Utterance]:
    transcribed = _transcribed(tree)

    def read(file: Path) -> list[Utterance]:
        texts, audio, speaker = transcribed[file], AudioFile(file), file.parent.name
        words, rate = words_of(_text(texts.get(".txt") or texts[".wrd"])), _USUAL_RATE
        with suppress(InputError):  # It is reported when its features are measured.
            rate = native_rate(audio) if texts.keys() != {".txt"} else rate
        phones = read_labels(texts[".phn"], sample_rate=rate) if ".phn" in texts else None
        id, timed = f"{speaker}_{file.name.partition('.')[0]}", None
        if ".wrd" in texts and not phones:
            with suppress(
                InputError
            ):  # TIMIT's words may overlap, and then only their text serves.
                timed = read_labels(texts[".wrd"], sample_rate=rate)
        utterance = Utterance(
            id, audio, words, speaker, tree.split_of(file), phones, timed_words=timed
        )
        return [utterance] * bool(words)

    return read_each(tree, transcribed, read)


def _transcribed(tree: Tree) -> dict[Path, dict[str, Path]]:
    return {
        file: texts
        for file, texts in tree.companions(_SUFFIXES).items()
        if texts.keys() != {".phn"}
    }


def _text(path: Path) -> str:
    lines = (line for _, line in read_lines(path, max_bytes=MAX_LABEL_BYTES))
    return " ".join(_SAMPLES.sub("", line) for line in lines)
