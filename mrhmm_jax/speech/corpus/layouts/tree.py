"""The files below a folder, and what their paths say about ids, speakers and the split."""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Split, Utterance
from mrhmm_jax.speech.corpus.text import first_few, normalised

AUDIO_SUFFIXES = (".wav", ".flac", ".sph", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au")
_UNDECODED_SUFFIXES = (".m4a", ".webm")  # Listed so that they are reported, not overlooked.

_SPLIT_NAMES: dict[str, Split] = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("dev", "val", "valid", "validation"), "dev"),
    **dict.fromkeys(("test", "testing", "eval"), "test"),
}


class Tree:
    """Every file below `root` that is not hidden, in order of path. Links are followed once."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    @cached_property
    def files(self) -> list[Path]:
        return list(_walk(self.root, set()))

    @cached_property
    def recordings(self) -> list[Path]:
        suffixes = AUDIO_SUFFIXES + _UNDECODED_SUFFIXES
        return [file for file in self.files if file.name.lower().endswith(suffixes)]

    def companions(self, suffixes: Sequence[str]) -> dict[Path, dict[str, Path]]:
        """For each recording that has any, the files of its name with these suffixes, in any case.

        They lie beside it; or, if none does, anywhere that the name tells which is whose.
        """
        texts = [file for file in self.files if file.name.lower().endswith(tuple(suffixes))]
        if not texts:
            return {}
        if beside := _paired(self.recordings, texts, lambda file: (file.parent, stem_key(file))):
            return beside
        counts = Counter(map(stem_key, self.recordings))
        unique = [file for file in self.recordings if counts[stem_key(file)] == 1]
        apart = _paired(unique, texts, stem_key)
        return apart if 2 * len(apart) > len(self.recordings) else {}

    def split_of(self, file: Path) -> Split | None:
        """That of the outermost folder below the root which is named for one."""
        folders = file.relative_to(self.root).parts[:-1]
        return next(filter(None, map(named_split, folders)), None)

    def speaker_of(self, file: Path) -> str | None:
        """The folder that holds the file, unless that is the root or is named for a split."""
        name = normalised("NFC", file.parent.name)
        return None if file.parent == self.root or name.lower() in _SPLIT_NAMES else name


def named_split(name: str) -> Split | None:
    """From a name such as `TRAIN`, `dev-clean` or `an4_test_manifest.json`."""
    found = {_SPLIT_NAMES.get(word) for word in re.findall(r"[a-z]+", name.lower())} - {None}
    return found.pop() if len(found) == 1 else None


def is_named_only_for_a_split(name: str) -> bool:
    return name.lower().partition(".")[0] in _SPLIT_NAMES


def one_part_is_no_split(utterances: list[Utterance]) -> list[Utterance]:
    """A split needs two parts, and every utterance in one of them."""
    splits = {each.split for each in utterances}
    if len(splits) > 1 and None not in splits:
        return utterances
    return [replace(each, split=None) for each in utterances]


def stem_key(file: Path) -> str:
    """Converters leave names such as `SA1.WAV.wav`."""
    stem = os.path.splitext(file.name.lower())[0]  # noqa: PTH122
    return normalised("NFC", stem.rpartition(".")[0] if stem.endswith(AUDIO_SUFFIXES) else stem)


def distinct_names(files: Iterable[Path]) -> dict[Path, str]:
    """The files' stems; where stems repeat, their paths below the folder that they share."""
    names = {file: file.stem for file in files}
    for keep_suffix in (False, True):
        if len(set(names.values())) < len(names):
            shared = Path(os.path.commonpath([file.absolute().parent for file in names]))
            paths = {file: file.absolute().relative_to(shared) for file in names}
            names = {
                file: (path if keep_suffix else path.with_suffix("")).as_posix()
                for file, path in paths.items()
            }
    return {file: normalised("NFC", name) for file, name in names.items()}


def read_each(
    tree: Tree, files: Iterable[Path], read: Callable[[Path], list[Utterance]]
) -> list[Utterance]:
    """The utterances of each recording. One whose transcript is faulty costs only itself."""
    utterances, seen = [], dict[tuple[Path, str], Path]()
    faults, used = dict[Path, InputError](), set[Path]()
    for file in files:
        if seen.setdefault((file.parent, stem_key(file)), file) == file:
            try:
                found = read(file)
            except InputError as error:
                faults[file], found = error, []
            utterances += found
            used.update([file] if found else [])
    if faults and not utterances:
        raise next(iter(faults.values()))
    for fault in faults.values():
        warnings.warn(f"{fault} (left out)", DataWarning, stacklevel=2)
    copies: list[str] = []
    untranscribed: list[str] = []
    for file in tree.recordings:
        if file not in used and file not in faults:
            is_copy = seen.get((file.parent, stem_key(file)), file) != file
            (copies if is_copy else untranscribed).append(file.relative_to(tree.root).as_posix())
    warn_of_left_out(tree.root, untranscribed)
    warn_of_left_out(tree.root, copies, "as a second copy of a recording")
    return one_part_is_no_split(utterances)


def warn_of_left_out(
    place: Path, names: Sequence[str], cause: str = "for want of a transcript"
) -> None:
    if names:
        warnings.warn(f"{place}: left out {cause}: {first_few(names)}", DataWarning, stacklevel=3)


def _paired(
    recordings: list[Path], texts: list[Path], key: Callable[[Path], object]
) -> dict[Path, dict[str, Path]]:
    by_key: dict[object, dict[str, Path]] = defaultdict(dict)
    for text in texts:
        by_key[key(text)].setdefault(text.suffix.lower(), text)
    return {file: by_key[key(file)] for file in recordings if key(file) in by_key}


def _walk(folder: Path, above: set[tuple[int, int]]) -> Iterator[Path]:
    status = folder.stat()
    if (identity := (status.st_dev, status.st_ino)) in above:
        return
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name.startswith(".") or entry.name == "__MACOSX":
            continue
        if not entry.is_dir():
            yield folder / entry.name
        elif os.access(entry, os.R_OK | os.X_OK):
            yield from _walk(folder / entry.name, above | {identity})
        else:
            warn_of_left_out(folder, [entry.name], "as a folder that cannot be read")
