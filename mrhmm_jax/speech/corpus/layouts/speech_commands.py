"""Speech Commands: `WORD/SPEAKER_nohash_N.wav`, with lists of the files to test and validate on."""

from dataclasses import replace
from pathlib import Path, PurePosixPath

from mrhmm_jax.speech.corpus.corpus import Split, Utterance
from mrhmm_jax.speech.corpus.layouts.tree import Tree, one_part_is_no_split
from mrhmm_jax.speech.corpus.layouts.word_folders import read_word_folders
from mrhmm_jax.speech.corpus.text import read_lines

_MARK = "_nohash_"
_LISTS: dict[str, Split] = {"validation_list.txt": "dev", "testing_list.txt": "test"}


def is_speech_commands(tree: Tree) -> bool:
    return 2 * sum(_MARK in file.name for file in tree.recordings) > len(tree.recordings)


def read_speech_commands(folder: Path) -> list[Utterance]:
    utterances = [
        replace(each, speaker=name.partition(_MARK)[0]) if _MARK in name else each
        for each in read_word_folders(folder)
        for name in [Path(each.audio.name).name]
    ]
    listed = {
        PurePosixPath(line.strip().replace("\\", "/")).as_posix().rpartition(".")[0]: split
        for name, split in _LISTS.items()
        if (folder / name).exists()
        for _, line in read_lines(folder / name)
    }
    return one_part_is_no_split(
        [replace(each, split=each.split or listed.get(each.id, "train")) for each in utterances]
    )
