"""The family `best`: a few changes to a good recipe, each kept if held-out speakers favour it.

Each is tried with adaptation, though that is dearer. Without it, whatever can absorb the
differences between speakers looks better than it turns out to be.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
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
_TO_COMPILE, _FOR_AN_HOUR = 10.0, {"words": 25.0, "phones": 45.0}
_FRAMES_AN_HOUR = 360_000
# Each further turn of held-out speakers trains the first guess afresh, at the cost of two trials.
_FIRST_GUESS, _SHARE_FOR_TURNS = 2, 0.25
_ENOUGH_SPEAKERS = 10
_HISTORIES = {"sphmm", "phmm"}


def _doubled(sized: Recipe) -> dict[str, Any]:
    return {"mixtures": 2 * (sized.mixtures or 1)}


def _spliced(sized: Recipe) -> dict[str, Any]:
    return {"splice": sized.splice or 3}


def _with(part: str, sized: Recipe) -> dict[str, Any]:
    replaced = {"hmm", part} | (_HISTORIES if part in _HISTORIES else set())
    return {"recipe": "+".join([*(p for p in steps_of(sized) if p not in replaced), part])}


def _without(part: str, sized: Recipe) -> dict[str, Any]:
    return {"recipe": "+".join(p for p in steps_of(sized) if p != part) or "hmm"}


# Each is repeated while it helps.
_FOR_WORDS = (
    *(partial(_without, "adapted"), _doubled, partial(_with, "phmm"), _spliced),
    *(partial(_without, "mr"), partial(_with, "sphmm"), partial(_with, "mmi")),
)
_FOR_SENTENCES = partial(_with, "mr"), _doubled, partial(_with, "mmi"), partial(_with, "sphmm")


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
    trial = sum(map(len, recordings)) / _FRAMES_AN_HOUR * _FOR_AN_HOUR[str(first.units)]
    turns = 1 + int(60 * recipe.budget * _SHARE_FOR_TURNS / (_FIRST_GUESS * trial))
    trainers = list(_trainers(trainer_of, min(turns, ONE_HELD_OUT_IN) if corpus.isolated else 1))
    work = len(trainers) * trial
    patience, failures = recipe.patience or (len(_FOR_WORDS) if corpus.isolated else 1), 0
    left = 60 * recipe.budget - _FIRST_GUESS * (work - trial) if trainers else 0.0
    tried = list[dict[str, Any]]()

    def sized(own: Recipe) -> Recipe:
        return trainer_of(0).sized(for_corpus(own, corpus))

    @cache
    def errors(flags: str) -> np.ndarray:
        found = np.concatenate([e.held_out_errors(trials[flags], first) for e in trainers])
        tried.append({"flags": flags, "errors": int(found.sum())})
        progress(f"{flags}: {found.sum()} errors on held-out speech")
        return found

    best, trials = recipe.but(recipe=first.family), {_flags(first): first}
    for change in _FOR_WORDS if corpus.isolated else _FOR_SENTENCES:
        while failures < patience:
            changes = change(sized(best))
            rival = sized(best.but(**changes))
            is_given = any(getattr(recipe, name) is not None for name in changes)
            cost = _TO_COMPILE + work * _cost(rival)
            if is_given or _flags(rival) in trials or cost > left:
                break
            try:
                trainer_of(0).check(rival)
            except InputError:
                break  # It does not go with a setting or a part that the user asked for.
            left, trials[_flags(rival)] = left - cost, rival
            if not _is_clear(errors(_flags(sized(best))) - errors(_flags(rival))):
                failures += 1
                break
            best, failures = best.but(**changes), 0
    chosen = sized(best)
    words = sum(len(each.utterance.words) for trainer in trainers for each in trainer.held_out)
    return Choice(chosen, {"chose": _flags(chosen), "tried": tried, "held_out_words": words})


def _trainers(trainer_of: Callable[[int], Trainer], turns: int) -> Iterator[Trainer]:
    """One speaker says little of the next, so isolated words hold out more of them in turn."""
    speakers = set[str]()
    for turn in range(turns):
        if len(speakers) < _ENOUGH_SPEAKERS and (trainer := trainer_of(turn)).held_out:
            speakers |= {each.utterance.speaker for each in trainer.held_out}
            yield trainer


def _cost(recipe: Recipe) -> float:
    """Against an adapted model of a few Gaussians. Baum-Welch and MMI cost far more."""
    steps, mixtures = set(steps_of(recipe)), recipe.mixtures or 1
    cost = max(mixtures / 8, 1) * (1 if "adapted" in steps else 0.4)
    return cost + 3 * mixtures * bool(steps & _HISTORIES) + (3 + mixtures) * ("mmi" in steps)


def _is_clear(gains: np.ndarray) -> bool:
    """Whether the errors mended, less those made, exceed their standard deviation by chance."""
    return bool(gains.sum() > np.linalg.norm(gains))


def _flags(recipe: Recipe) -> str:
    sizes = f"--mixtures {recipe.mixtures} --splice {recipe.splice}"
    return f"--recipe {'+'.join(steps_of(recipe))} {sizes}"
