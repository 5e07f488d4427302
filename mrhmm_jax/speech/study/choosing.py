"""Changes to a recipe, such as those of `best`, each kept if held-out speakers favour it.

Each is tried with adaptation, though that is dearer. Without it, whatever can absorb the
differences between speakers looks better than it turns out to be.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.frontend.names import SPEAKER
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recipes.family import Change
from mrhmm_jax.speech.recipes.pipeline import Progress
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.study.splits import ONE_HELD_OUT_IN
from mrhmm_jax.speech.study.trainer import RecogniserTrainer

# The budget is spent by estimate, so that no choice depends on the clock. Seconds on two cores:
_TO_COMPILE, _FOR_AN_HOUR = 10.0, {"words": 25.0, "phones": 45.0}
_FRAMES_AN_HOUR = 360_000
# Each further turn of held-out speakers trains the first guess afresh, at the cost of two trials.
_FIRST_GUESS, _SHARE_FOR_TURNS = 2, 0.25
_ENOUGH_SPEAKERS = 10


class ChosenRecipe(NamedTuple):
    """`record` says what was tried and chosen, and is empty if there was nothing to choose."""

    recipe: Recipe
    record: dict[str, Any]


def _trials(recipe: Recipe, corpus: Corpus) -> list[Change]:
    offered = (each.trials(corpus) for each in recipe.named if each.trials)
    return [change for changes in offered for change in changes] if recipe.recipe is None else []


def contenders(recipe: Recipe, corpus: Corpus) -> list[Recipe]:
    """Recipes, through `for_corpus`, that between them read every track that this one may."""
    recipes = [for_corpus(recipe, corpus)]
    for change in _trials(recipe, corpus):
        with suppress(InputError):
            recipes.append(for_corpus(recipe.but(**change(recipes[0])), corpus))
    return recipes


def choose(
    recipe: Recipe,
    corpus: Corpus,
    recordings: Sequence[Recording],
    trainer_of: Callable[[int], RecogniserTrainer],
    progress: Progress,
) -> ChosenRecipe:
    """`recipe` is as the user gave it. `trainer_of(n)` holds out the nth sixth of `recordings`."""
    if not (changes_to_try := _trials(recipe, corpus)):
        return ChosenRecipe(for_corpus(recipe, corpus), {})
    # A family with a base is added to whatever that base turns out to be.
    on_top = [each for each in recipe.named if each.base]
    recipe = recipe.but(family=[each for each in recipe.named if not each.base])
    first = trainer_of(0).sized(for_corpus(recipe, corpus))
    trial = sum(map(len, recordings)) / _FRAMES_AN_HOUR * _FOR_AN_HOUR[str(first.units)]
    turns = 1 + int(60 * recipe.budget * _SHARE_FOR_TURNS / (_FIRST_GUESS * trial))
    trainers = list(_trainers(trainer_of, min(turns, ONE_HELD_OUT_IN) if corpus.isolated else 1))
    work = len(trainers) * trial
    patience, failures = recipe.patience or (len(changes_to_try) if corpus.isolated else 1), 0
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

    best, trials = recipe.but(recipe=_names(first)), {_flags(first): first}
    for change in changes_to_try:
        while failures < patience:
            changes = change(sized(best))
            rival = sized(best.but(**changes))
            is_given = any(
                vars(recipe).get(name, recipe.settings.get(name)) is not None for name in changes
            )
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
    whole = chosen.but(family=[*chosen.parts, *on_top])
    return ChosenRecipe(whole, {"chose": _flags(chosen), "tried": tried, "held_out_words": words})


def _trainers(
    trainer_of: Callable[[int], RecogniserTrainer], turns: int
) -> Iterator[RecogniserTrainer]:
    """One speaker says little of the next, so isolated words hold out more of them in turn."""
    speakers = set[str]()
    for turn in range(turns):
        if len(speakers) < _ENOUGH_SPEAKERS and (trainer := trainer_of(turn)).held_out:
            speakers |= {each.utterance.speaker for each in trainer.held_out}
            yield trainer


def _cost(recipe: Recipe) -> float:
    """Against an adapted model of a few Gaussians. Baum-Welch and MMI cost far more."""
    mixtures = recipe.mixtures or 1
    cost = max(mixtures / 8, 1) * (1 if SPEAKER in recipe.tracks else 0.4)
    return cost + sum(each.cost(mixtures) for each in recipe.parts if each.cost)


def _is_clear(gains: np.ndarray) -> bool:
    """Whether the errors mended, less those made, exceed their standard deviation by chance."""
    return bool(gains.sum() > np.linalg.norm(gains))


def _flags(recipe: Recipe) -> str:
    sizes = f"--mixtures {recipe.mixtures} --splice {recipe.splice}"
    return f"--recipe {_names(recipe)} {sizes}"


def _names(recipe: Recipe) -> str:
    return "+".join(each.name for each in recipe.parts)
