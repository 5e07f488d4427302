"""The one place that decides, from what is there, what kind of corpus a path is."""

import re
from collections import Counter
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Split, Utterance
from mrhmm_jax.speech.corpus.layouts import beside, common_voice, manifest
from mrhmm_jax.speech.corpus.layouts.kaldi import LISTINGS, is_kaldi_folder
from mrhmm_jax.speech.corpus.layouts.librispeech import chapter_transcripts
from mrhmm_jax.speech.corpus.layouts.named_rows import find_header
from mrhmm_jax.speech.corpus.layouts.speech_commands import is_speech_commands
from mrhmm_jax.speech.corpus.layouts.stray_transcripts import check_for_stray_transcripts
from mrhmm_jax.speech.corpus.layouts.timit import is_timit
from mrhmm_jax.speech.corpus.layouts.tree import (
    Tree,
    is_named_only_for_a_split,
    named_split,
    warn_of_left_out,
)
from mrhmm_jax.speech.corpus.text import first_few, first_lines, word_key

_LISTED = "manifest", "kaldi", "common-voice", "nemo", "lhotse"
_HALVES = "train", "test"
_LISTING_SUFFIX = re.compile(r"\.(csv|tsv|txt|json|jsonl)(\.gz)?$", re.IGNORECASE)
_LHOTSE_KEY = re.compile(r'"(supervisions|recording_id|sources|tracks)"\s*:')
_NEMO_KEY = re.compile(r'"audio_file(path|name)?"\s*:')


class Listing(NamedTuple):
    """A file or folder for one reader. `split` is that of all its utterances, if its name says."""

    layout: str
    path: Path
    split: Split | None = None


def detect(tree: Tree, path: Path, layout: str | None) -> list[Listing]:
    """`layout` is the user's word for it, which still leaves its files to be found."""
    if not path.is_dir():
        if layout == "kaldi" or (layout is None and path.name in LISTINGS):
            return [Listing("kaldi", path.parent)]
        if layout not in (None, *_LISTED):
            raise InputError(f"{path}: the layout {layout} is that of a folder, not of a file")
        return [Listing(layout or _file_layout(path) or _unknown_file_layout(path), path)]
    if layout is not None and layout not in _LISTED:
        return [Listing(layout, path)]
    if layout is not None:
        if not (found := _listings(tree, path, layout)):
            raise InputError(f"{path}: holds no files of the layout {layout}")
        return found
    if found := _at_the_top(path) or _among_the_audio(tree, path) or _listings(tree, path, None):
        return found
    check_for_stray_transcripts(tree)
    return [_word_folders(tree, path)]


def names_are_the_words(
    tree: Tree, path: Path, parts: list[Listing], utterances: list[Utterance]
) -> Listing | None:
    """Folders of words, if the transcripts that were found in a folder only repeat their names.

    Such folders are no speakers. If the transcripts differ but are few, neither reading is safe.
    """
    is_beside = parts[0].layout == "beside"
    if not path.is_dir() or not (is_beside or parts[0].layout in ("manifest", "nemo", "lhotse")):
        return None
    agree = all(_is_in_its_words_folder(tree, each) for each in utterances)
    if utterances and agree and len({file.parent for file in tree.recordings}) > 1:
        return _word_folders(tree, path)
    if is_beside and 2 * len(found := tree.companions(beside.SUFFIXES)) < len(tree.recordings):
        example = next(iter(next(iter(found.values())).values()))
        raise InputError(
            f"{path}: only {len(found)} of {len(tree.recordings)} recordings have a transcript, "
            f"such as {example}; give --layout beside to use those alone, or --layout "
            "word-folders if the folders' names are the words"
        )
    return None


def _is_in_its_words_folder(tree: Tree, utterance: Utterance) -> bool:
    folder = Path(utterance.audio.name).absolute().parent
    names = folder.relative_to(tree.root).parts if folder.is_relative_to(tree.root) else ()
    outermost = names[: 2 if names and names[0] in _HALVES else 1]
    return word_key(" ".join(utterance.words)) in map(word_key, outermost)


def _word_folders(tree: Tree, folder: Path) -> Listing:
    return Listing("speech-commands" if is_speech_commands(tree) else "word-folders", folder)


def _at_the_top(folder: Path) -> list[Listing]:
    """What can be told without listing a million clips."""
    if is_kaldi_folder(folder):
        return [Listing("kaldi", folder)]
    halves = [is_kaldi_folder(folder / half) for half in _HALVES]
    if all(halves):
        folders = filter(is_kaldi_folder, sorted(folder.glob("[!.]*/")))
        return _chosen(folder, [Listing("kaldi", each) for each in folders])
    if any(halves) and all((folder / half).is_dir() for half in _HALVES):
        return [Listing("word-folders", folder)]  # Its reader takes a half that is Kaldi's.
    tables = sorted(folder.glob("[!.]*.tsv"))
    found = [
        Listing("common-voice", file) for file in tables if _file_layout(file) == "common-voice"
    ]
    return found and _chosen(folder, found)


def _among_the_audio(tree: Tree, folder: Path) -> list[Listing]:
    if chapter_transcripts(tree):
        return [Listing("librispeech", folder)]
    if is_timit(tree):
        return [Listing("timit", folder)]
    return [Listing("beside", folder)] if tree.companions(beside.SUFFIXES) else []


def _listings(tree: Tree, folder: Path, layout: str | None) -> list[Listing]:
    """The manifests and Kaldi folders nearest to the top."""
    by_depth: dict[int, list[Path]] = {}
    for file in tree.files:
        if file.name in LISTINGS or _LISTING_SUFFIX.search(file.name):
            by_depth.setdefault(len(file.parts), []).append(folder / file.relative_to(tree.root))
    for _, files in sorted(by_depth.items()):
        parts = [
            Listing("kaldi", file.parent)
            if file.name in LISTINGS
            else Listing(_file_layout(file), file)
            for file in files
        ]
        if found := [part for part in parts if part.layout and layout in (None, part.layout)]:
            return _chosen(folder, list(dict.fromkeys(found)))
    return []


def _chosen(folder: Path, found: list[Listing]) -> list[Listing]:
    """One listing, or those that are named for the parts of a split."""
    # Lhotse keeps the same utterances as recordings with supervisions, and as cuts made from them.
    for kept in ("supervisions", "cuts"):
        if any(part.layout == "lhotse" and kept in part.path.name for part in found):
            found = [part for part in found if part.layout != "lhotse" or kept in part.path.name]
            break
    if len(found) == 1:
        return found
    names = {part: part.path.relative_to(folder).as_posix() for part in found}
    chosen = _parts_of_a_split(folder, found)
    if found[0].layout == "common-voice":
        # A small language has an empty train.tsv. The other tables repeat these, or are unchecked.
        is_whole = {"train", "test"} <= {e.split for e in chosen if any(first_lines(e.path)[1:])}
        chosen = chosen if is_whole else [part for part in found if part.path.stem == "validated"]
    places = {part.path.parent for part in chosen}
    is_repeated = len(places) > 1 and max(Counter(part.split for part in chosen).values()) > 1
    if not chosen or is_repeated or len({part.layout for part in chosen}) > 1:
        raise InputError(
            f"{folder}: holds several corpora; name one of {first_few([*names.values()])}"
        )
    if found[0].layout != "common-voice":
        used = {part.path for part in chosen}
        others = [name for part, name in names.items() if part.path not in used]
        warn_of_left_out(folder, others, "as no part of the split")
    return chosen


def _parts_of_a_split(folder: Path, found: list[Listing]) -> list[Listing]:
    named = []
    for part in found:
        names = reversed(part.path.relative_to(folder).parts)
        if split := next(filter(None, map(named_split, names)), None):
            named.append(part._replace(split=split))
    # Beside `train`, `train_short` is a subset of it, and Kaldi's recipes make many such.
    exact = {part.split for part in named if is_named_only_for_a_split(part.path.name)}
    named = [p for p in named if p.split not in exact or is_named_only_for_a_split(p.path.name)]
    if {"train", "test"} <= exact and named[0].layout == "kaldi":
        named = [part for part in named if part.split != "dev"]
    return sorted(named, key=lambda part: ("train", "dev", "test").index(part.split or "train"))


def _file_layout(path: Path) -> str:
    """Empty if the file lists no utterances in a known way."""
    lines = first_lines(path)
    if (head := "\n".join(lines).lstrip()).startswith(("{", "[")):
        if _NEMO_KEY.search(head):
            return "nemo"
        if _LHOTSE_KEY.search(head):
            return "lhotse"
    if find_header(lines, manifest.required_columns(lines)):
        return "manifest"
    # A table that lacks one of the three is still Common Voice's, whose reader will say so.
    pairs = combinations((*common_voice.REQUIRED, "client_id"), 2)
    return "common-voice" if any(find_header(lines, pair) for pair in pairs) else ""


def _unknown_file_layout(path: Path) -> str:
    """The reader that can best say what is wrong with it."""
    lines = first_lines(path)
    if ".json" in path.name.lower() or re.match(r'[\s\[]*\{\s*"', "".join(lines)):
        return "nemo"
    has_ours, has_theirs = (
        any(find_header(lines, [column]) for column in columns)
        for columns in (manifest.REQUIRED, (*common_voice.REQUIRED, "client_id"))
    )
    return "common-voice" if has_theirs and not has_ours else "manifest"
