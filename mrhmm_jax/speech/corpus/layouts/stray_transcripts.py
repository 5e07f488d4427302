"""The last check before folders' names are taken for words: does some file say otherwise?"""

import re
import warnings
from collections import Counter

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.layouts.tree import Tree, stem_key
from mrhmm_jax.speech.corpus.text import first_lines, quoted, word_key

_MOST_FILES = 200
_PATH_OR_WORD = re.compile(r"[\w./\\'-]+")
_PHRASE = re.compile(r"[^\W\d_]+[,.]? [^\W\d_]+")


def check_for_stray_transcripts(tree: Tree) -> None:
    """Refuse a list of the recordings with phrases, and warn of one with other single words."""
    # A bare name such as 1, which every folder has, could be any number in any file.
    folders, stems = dict[str, set[str]](), Counter(map(stem_key, tree.recordings))
    for file in tree.recordings:
        above = word_key(" ".join(file.relative_to(tree.root).parts[:-1])).split()
        stem = stem_key(file)
        for name in (word_key(file.name), f"/{stem}", *[stem] * (stems[stem] == 1)):
            folders.setdefault(name, set()).update(above)
    # CTM is what `mrhmm align` writes.
    others = [file for file in set(tree.files) - set(tree.recordings) if file.suffix != ".ctm"]
    others.sort(key=lambda file: (len(file.parts), file))
    for path in others[:_MOST_FILES]:
        lines = [line for line in first_lines(path) if line.strip()]
        said = {line: rest for line in lines if (rest := _other_words(line, folders))}
        if len(said) < max(min(len(lines), len(tree.recordings)) / 2, 2):
            continue
        seen = f"{path}: seems to give the recordings' words, as in {quoted(next(iter(said)))}"
        if 2 * sum(bool(_PHRASE.search(rest)) for rest in said.values()) > len(said):
            raise InputError(
                f"{seen}, in a form that is not known. List them in a CSV manifest; or if the "
                "folders' names are the words, give --layout word-folders"
            )
        warnings.warn(f"{seen}, but the folders' names are taken", DataWarning, stacklevel=2)


def _other_words(line: str, folders: dict[str, set[str]]) -> str:
    """The rest of a line that names a recording, if that has words and its folder's is not one."""
    for token in _PATH_OR_WORD.finditer(line):
        _, slash, name = word_key(token[0]).replace("\\", "/").rpartition("/")
        if own := folders.get(name) or folders.get(slash + name):
            rest = f"{line[: token.start()]}\t{line[token.end() :]}"
            words = set(re.findall(r"[\w']+", word_key(rest)))
            return rest if any(word.isalpha() for word in words) and not words & own else ""
    return ""
