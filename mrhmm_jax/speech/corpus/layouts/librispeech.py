"""LibriSpeech: `SPEAKER/CHAPTER/SPEAKER-CHAPTER-N.flac` beside `SPEAKER-CHAPTER.trans.txt`."""

import re
from pathlib import Path

from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.layouts.tree import (
    Tree,
    one_part_is_no_split,
    stem_key,
    warn_of_left_out,
)
from mrhmm_jax.speech.corpus.prose import WordsOf
from mrhmm_jax.speech.corpus.table import keyed_lines
from mrhmm_jax.speech.frontend.sources import AudioFile


def chapter_transcripts(tree: Tree) -> list[Path]:
    return [file for file in tree.files if file.name.lower().endswith(".trans.txt")]


def read_librispeech(tree: Tree, words_of: WordsOf) -> list[Utterance]:
    by_name = {(file.parent, stem_key(file)): file for file in reversed(tree.recordings)}
    utterances, used = [], set()
    for path in chapter_transcripts(tree):
        for id, (_, text) in keyed_lines(path).items():
            if words := words_of(text):
                # A file that is absent is reported by name when it is read.
                file = by_name.get((path.parent, id.lower()), path.parent / f"{id}.flac")
                speaker = re.split(r"[-_]", id)[0]
                utterances.append(
                    Utterance(id, AudioFile(file), words, speaker, tree.split_of(path))
                )
                used.add(file)
    left_out = [file.name for file in tree.recordings if file not in used]
    warn_of_left_out(tree.root, left_out)
    return one_part_is_no_split(utterances)
