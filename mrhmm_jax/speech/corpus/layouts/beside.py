"""Recordings beside `.lab`, `.txt` or TextGrid files, as the Montreal Forced Aligner takes them."""

from dataclasses import replace
from pathlib import Path

from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.labels import MAX_LABEL_BYTES
from mrhmm_jax.speech.corpus.layouts.lab_files import lab_words
from mrhmm_jax.speech.corpus.layouts.tiers import textgrid_utterances
from mrhmm_jax.speech.corpus.layouts.tree import Tree, distinct_names, read_each
from mrhmm_jax.speech.corpus.prose import WordsOf
from mrhmm_jax.speech.corpus.text import read_lines
from mrhmm_jax.speech.frontend.sources import AudioFile

SUFFIXES = ".lab", ".txt", ".textgrid"  # In order of preference.


def read_beside(tree: Tree, words_of: WordsOf) -> list[Utterance]:
    transcribed = tree.companions(SUFFIXES)
    names, tiers = distinct_names(transcribed), set[str]()

    def read(file: Path) -> list[Utterance]:
        path = next(transcribed[file][suffix] for suffix in SUFFIXES if suffix in transcribed[file])
        # The speaker stays empty unless a tier names one.
        whole = Utterance(names[file], AudioFile(file), (), "", tree.split_of(file))
        lines = list(read_lines(path, max_bytes=MAX_LABEL_BYTES))
        if path.suffix.lower() == ".textgrid":
            found = list(textgrid_utterances(path, lines, whole, words_of))
        else:
            words, timed = lab_words(path, [line for _, line in lines], words_of)
            found = [replace(whole, words=words, timed_words=timed)]
        tiers.update(each.speaker for each in found)
        return [each for each in found if each.words]

    utterances = read_each(tree, transcribed, read)
    folders = {each.id: tree.speaker_of(Path(each.audio.name)) for each in utterances}
    # One tier name throughout, in several folders, is a habit of the annotator and no speaker.
    by_tier = len(tiers - {""}) > 1 or len(set(folders.values())) == 1
    return [
        replace(each, speaker=(by_tier and each.speaker) or folders[each.id] or each.id)
        for each in utterances
    ]
