"""The published corpora, each with the way to split it."""

from typing import NamedTuple


class Task(NamedTuple):
    """`training_only` leaves out an official test set. An `optional` corpus may be absent."""

    title: str
    corpus: str
    split: str | None = None
    folds: int | None = None
    takes: int | None = None
    training_only: bool = False
    optional: bool = False


COMMANDS = Task("commands, three folds of speakers", "commands", "speakers", folds=3)
JAPANESE = Task("japanese, unseen words", "japanese", "official")
AN4 = Task("AN4, two folds of speakers", "an4", "speakers", folds=2)
AN4_TRAINING = AN4._replace(title="AN4, two folds of the training speakers", training_only=True)
FSDD_ACROSS = Task("FSDD, each speaker left out", "fsdd", "speakers")
FSDD_WITHIN = Task("FSDD, within speakers, 3 takes", "fsdd", "within", takes=3)
RUSSIAN = Task("festvox-ru, one speaker", "festvox-ru", "official", optional=True)
SYNTHETIC = Task("synthetic speech", "synthetic", "official")
