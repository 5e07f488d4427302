"""The published corpora, each with the way to split it."""

from typing import NamedTuple


class Task(NamedTuple):
    """A corpus with the way to split it.

    Attributes:
        title: What tables call it.
        corpus: Its name or path, as for `load_corpus`.
        split: As for `make_folds`; by default, the one that suits the corpus.
        folds: As for `make_folds`.
        takes: As for `make_folds`.
        training_only: Whether to leave out its official test set.
        optional: Whether it may be absent, with a warning.
        fresh: Whether its test set was first scored after the rows were fixed, so that none of them
            is `post_hoc` here.
        divided: Whether repeats divide the test utterances among them, so that each is scored once.
    """

    title: str
    corpus: str
    split: str | None = None
    folds: int | None = None
    takes: int | None = None
    training_only: bool = False
    optional: bool = False
    fresh: bool = False
    divided: bool = False


COMMANDS = Task("commands, three folds of speakers", "commands", "speakers", folds=3)
JAPANESE = Task("japanese, unseen words", "japanese", "official")
JAPANESE_MAN = Task("japanese-man, unseen words", "japanese-man", "official", fresh=True)
LECTURES = Task("pansori, unseen speakers", "pansori", "official", fresh=True, divided=True)
AN4 = Task("AN4, two folds of speakers", "an4", "speakers", folds=2)
AN4_TRAINING = AN4._replace(title="AN4, two folds of the training speakers", training_only=True)
FSDD_ACROSS = Task("FSDD, each speaker left out", "fsdd", "speakers")
FSDD_WITHIN = Task("FSDD, within speakers, 3 takes", "fsdd", "within", takes=3)
RUSSIAN = Task("festvox-ru, one speaker", "festvox-ru", "official", optional=True)
SYNTHETIC = Task("synthetic speech", "synthetic", "official")
