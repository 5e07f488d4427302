"""The families that stand for a recipe: `best`, with the changes worth trying, and `aligner`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from mrhmm_jax.speech.recipes.family import Change

if TYPE_CHECKING:
    from mrhmm_jax.speech.corpus.corpus import Corpus
    from mrhmm_jax.speech.recipes.settings import Recipe

_FOR_PHONES = {"positions": True, "phone_classes": True, "splice": 4, "max_active": 2500}
_FOR_SENTENCES = {"cross_word": True, "phrases": True, "warp_silence": False}
_TAKES_PER_GAUSSIAN, _SPEAKERS_PER_GAUSSIAN = 30, 4


def aligner(recipe: Recipe, corpus: Corpus) -> Recipe:
    """It seldom recognises anything, so its language weight is not tuned."""
    is_adaptable, front_end = _has_enough_of_each_speaker(corpus), dict[str, Any](deltas=2)
    front_end |= {"normalise": "speaker"} if is_adaptable else {}
    recipe = recipe.filled(
        segmental=recipe.units == "phones" and not recipe.realign,
        silence_states=3,
        refine=True,
        language_weight=10.0,
    )
    family = "adapted" if recipe.adaptation and is_adaptable else "hmm"
    return recipe.but(family=family, front_end=front_end | dict(recipe.front_end))


def _has_enough_of_each_speaker(corpus: Corpus) -> bool:
    """One word is too little to adapt to."""
    return corpus.has_speakers or not corpus.isolated


def first_guess(recipe: Recipe, corpus: Corpus) -> Recipe:
    """Of `best`."""
    is_diagonal = recipe.covariance == "diag"
    recipe = recipe.filled(realign=0) if recipe.trains_on_labels else recipe
    if recipe.units == "phones":
        recipe = recipe.filled(**_FOR_PHONES, realign=2 * is_diagonal)
        recipe = recipe if corpus.isolated else recipe.filled(**_FOR_SENTENCES)
    elif corpus.isolated and is_diagonal:
        recipe = recipe.filled(realign=1, mixtures=_word_mixtures(corpus))
    is_decorrelated = recipe.splice or not is_diagonal
    has_low_band = corpus.utterances[0].sound is not None
    guess = "mr" if corpus.isolated and has_low_band else "hmm" if is_decorrelated else "semi-tied"
    guess += "+adapted" * (recipe.adaptation and _has_enough_of_each_speaker(corpus))
    return recipe.but(family=recipe.recipe or guess, front_end={"deltas": 2, **recipe.front_end})


def _word_mixtures(corpus: Corpus) -> int:
    """With few voices, each Gaussian would learn one of them."""
    train = corpus.train or corpus.utterances
    words, speakers = {each.words for each in train}, {each.speaker for each in train}
    takes = len(train) / len(words)
    return power_of_two(min(takes / _TAKES_PER_GAUSSIAN, len(speakers) / _SPEAKERS_PER_GAUSSIAN), 8)


def power_of_two(gaussians: float, most: int) -> int:
    """The largest that is no more than either, or else one."""
    return 1 << int(min(max(gaussians, 1), most)).bit_length() - 1


def trials(corpus: Corpus) -> Sequence[Change]:
    """In order. Each is repeated while it helps."""
    adding = {name: partial(_with, name) for name in ("mr", "phmm", "sphmm", "mmi")}
    if not corpus.isolated:
        regression = [adding["mr"]] if corpus.utterances[0].sound else []
        return *regression, _doubled, adding["mmi"], adding["sphmm"]
    return (
        *(partial(_without, "adapted"), _doubled, adding["phmm"], _spliced),
        *(partial(_without, "mr"), adding["sphmm"], adding["mmi"]),
    )


def _doubled(sized: Recipe) -> dict[str, Any]:
    return {"mixtures": 2 * (sized.mixtures or 1)}


def _spliced(sized: Recipe) -> dict[str, Any]:
    return {"splice": sized.splice or 3}


def _with(name: str, sized: Recipe) -> dict[str, Any]:
    new = sized.family_called(name)
    kept = (each.name for each in sized.parts if not new.group or each.group != new.group)
    return {"recipe": "+".join(each.name for each in sized.but(family=[*kept, name]).parts)}


def _without(name: str, sized: Recipe) -> dict[str, Any]:
    kept = (each.name for each in sized.parts if each is not sized.family_called(name))
    return {"recipe": "+".join(kept) or "hmm"}
