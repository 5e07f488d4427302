"""The family `best`: a few changes to a good recipe, each kept if held-out speakers favour it.

Each is tried with adaptation, though that is dearer. Without it, whatever can absorb the
differences between speakers looks better than it turns out to be.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.study.baseline import Progress
from mrhmm_jax.speech.study.defaults import for_corpus
from mrhmm_jax.speech.study.families import steps_of
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.splits import ONE_HELD_OUT_IN
from mrhmm_jax.speech.study.trainer import Trainer

# The budget is spent by estimate, so that no choice depends on the clock. Seconds on two cores:
_TO_COMPILE, _FOR_AN_HOUR = 15.0, {"words": 20.0, "phones": 90.0}
_FRAMES_AN_HOUR = 360_000
_ENOUGH_SPEAKERS = 10


class Change(NamedTuple):
    """`cost` is in trainings of the first guess. A change of size is repeated while it helps."""

    cost: float
    part: str = ""
    size: int = 1


_HISTORIES = {"sphmm", "phmm"}
_FOR_WORDS = Change(1.5, "sphmm"), Change(1.5, "phmm"), Change(1, size=2), Change(3, "mmi")
_FOR_PHONES = Change(1, size=2), Change(1, "mr"), Change(3, "mmi"), Change(3, "sphmm")


class Choice(NamedTuple):
    """`record` says what was tried and chosen, and is empty if there was nothing to choose."""

    recipe: Recipe
    record: dict[str, Any]


def is_open(recipe: Recipe) -> bool:
    return "best" in recipe.family.split("+") and recipe.recipe is None


def contenders(recipe: Recipe, corpus: Corpus) -> list[Recipe]:
    """Recipes, through `for_corpus`, that between them read every track that this one may."""
    others = [recipe.but(recipe="mr")] * is_open(recipe)
    return [for_corpus(each, corpus) for each in (recipe, *others)]


def choose(
    recipe: Recipe,
    corpus: Corpus,
    recordings: Sequence[Recording],
    trainer_of: Callable[[int], Trainer],
    progress: Progress,
) -> Choice:
    """`recipe` is as the user gave it. `trainer_of(n)` holds out the nth sixth of `recordings`."""
    if not is_open(recipe):
        return Choice(for_corpus(recipe, corpus), {})
    first = trainer_of(0).sized(for_corpus(recipe, corpus))
    trainers = list(_trainers(trainer_of, recordings, corpus.isolated))
    hours = sum(map(len, recordings)) / _FRAMES_AN_HOUR
    training = _TO_COMPILE + len(trainers) * hours * _FOR_AN_HOUR[str(first.units)]
    left, tried = 60 * recipe.budget if trainers else 0.0, list[dict[str, Any]]()

    def sized(own: Recipe) -> Recipe:
        return trainer_of(0).sized(for_corpus(own, corpus))

    @cache
    def errors(own: Recipe) -> np.ndarray:
        trial = sized(own)
        found = np.concatenate([trainer.held_out_errors(trial) for trainer in trainers])
        tried.append({"flags": _flags(trial), "errors": int(found.sum())})
        progress(f"{tried[-1]['flags']}: {found.sum()} errors on held-out speech")
        return found

    best = recipe.but(recipe=first.family)
    for change in _FOR_WORDS if corpus.isolated else _FOR_PHONES:
        if recipe.mixtures is not None and not change.part:
            continue
        while (rival := _changed(best, sized(best), change)) != best:
            if (cost := training * change.cost * _growth(sized(rival), first)) > left:
                break
            try:
                trainer_of(0).check(sized(rival))
            except InputError:
                break  # It does not go with a setting or a part that the user asked for.
            left -= cost
            if not _is_clear(errors(best) - errors(rival)):
                break
            best = rival
    chosen = sized(best)
    words = sum(len(each.utterance.words) for trainer in trainers for each in trainer.held_out)
    return Choice(chosen, {"chose": _flags(chosen), "tried": tried, "held_out_words": words})


def _trainers(
    trainer_of: Callable[[int], Trainer], recordings: Sequence[Recording], isolated: bool
) -> Iterator[Trainer]:
    """One speaker says little of the next, so isolated words hold out more of them in turn."""
    speakers = set[str]()
    for turn in range(ONE_HELD_OUT_IN if isolated else 1):
        if len(speakers) < _ENOUGH_SPEAKERS and (trainer := trainer_of(turn)).held_out:
            speakers |= {each.utterance.speaker for each in trainer.held_out}
            yield trainer


def _changed(recipe: Recipe, sized: Recipe, change: Change) -> Recipe:
    if not change.part:
        return recipe.but(mixtures=change.size * (sized.mixtures or 1))
    parts = str(recipe.recipe).split("+")
    if change.part in parts:
        return recipe
    replaced = {"hmm"} | (_HISTORIES if change.part in _HISTORIES else set())
    return recipe.but(recipe="+".join([*(p for p in parts if p not in replaced), change.part]))


def _growth(recipe: Recipe, first: Recipe) -> float:
    """How much dearer a change is for the Gaussians that the recipe has come to have."""
    return max((recipe.mixtures or 1) / max(2 * (first.mixtures or 1), 4), 1)


def _is_clear(gains: np.ndarray) -> bool:
    """Whether the errors mended, less those made, exceed their standard deviation by chance."""
    return bool(gains.sum() > np.linalg.norm(gains))


def _flags(recipe: Recipe) -> str:
    return f"--recipe {'+'.join(steps_of(recipe))} --mixtures {recipe.mixtures}"
