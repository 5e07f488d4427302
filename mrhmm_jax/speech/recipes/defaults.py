"""The settings that a recipe leaves open, chosen from the kind and size of the training data."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.corpus.tracks import own_shift
from mrhmm_jax.speech.frontend.audio import native_rate
from mrhmm_jax.speech.frontend.names import OwnOutputs, own_outputs, representation
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.family import Family
from mrhmm_jax.speech.recipes.presets import power_of_two
from mrhmm_jax.speech.recipes.settings import Recipe

_HIGHEST_RATE = 16000
_RATES_SAMPLED = 64
_FRAMES_PER_TIED_STATE = 650
_FRAMES_PER_GAUSSIAN = 150
# Splits by classes of phones carry over to unseen contexts, so there can be more of them.
_FRAMES_PER_CLASSED_STATE, _MOST_CLASSED_STATES, _CLASSED_MIXTURES = 330, 4000, 6
_FEW_WORDS, _TAKES_FOR_A_WORD = 200, 5


def for_corpus(recipe: Recipe, corpus: Corpus) -> Recipe:
    if cause := too_many_words(recipe, corpus):
        raise InputError(cause)
    recipe = recipe.filled(units="phones" if corpus.use_lexicon else "words")
    phones = recipe.units == "phones"
    if phones and corpus.lexicon is None:
        raise InputError(
            f"{corpus.name}: phone models need a lexicon; give --lexicon FILE or letters"
        )
    recipe = _with_presets(_with_outputs(recipe, corpus), corpus)
    front_end: dict[str, Any] = {} if corpus.isolated else {"deltas": 2, "normalise": "speaker"}
    front_end |= recipe.front_end
    if "sample_rate" not in front_end:
        front_end["sample_rate"] = _lowest_rate(corpus.train or corpus.utterances)
    own, training = own_outputs(str(recipe.outputs)), corpus.train or corpus.utterances
    if own and "shift" not in front_end and own.track in training[0].tracks:
        shift = own_shift(training, own.track) or FrontEnd.shift
        front_end |= {"shift": shift} if shift != FrontEnd.shift else {}
    FrontEnd(**front_end)
    return recipe.but(front_end=front_end).filled(
        cross_word=False,
        positions=False,
        phone_classes=False,
        realign=0,
        segmental=False,
        refine=False,
        splice=0,
        habits=False,
        phrases=False,
        warp_silence=True,
        states=3 if phones else 8,
        silence_states=1 if corpus.isolated else 3,
        shrinkage=100.0 if recipe.covariance == "full" else 20.0,
    )


def too_many_words(recipe: Recipe, corpus: Corpus) -> str | None:
    """Why whole words cannot be the default, if this is running speech with no lexicon."""
    if recipe.units or corpus.lexicon is not None or corpus.isolated:
        return None
    said = Counter(word_key(w) for each in corpus.train or corpus.utterances for w in each.words)
    rare = sum(count < _TAKES_FOR_A_WORD for count in said.values())
    if len(said) <= _FEW_WORDS or 2 * rare <= len(said):
        return None
    return (
        f"{corpus.name}: {rare:,} of its {len(said):,} words are said fewer than "
        f"{_TAKES_FOR_A_WORD} times, too seldom for a model each; give --lexicon FILE, or "
        "--lexicon letters to spell each word, or --units words to go on"
    )


def _with_outputs(recipe: Recipe, corpus: Corpus) -> Recipe:
    """Any but our own cepstra get deltas and lose their mean only if the recipe says so."""
    # Only a filter bank on the log spectrum is the matrix that Mokbel's equation 6 needs.
    usual = "log-cepstra@mel" if recipe.jacobian == "pseudo-inverse" else "cepstra"
    first = corpus.utterances[0]
    name = recipe.outputs or (usual if first.sound else next(iter(first.tracks)))
    is_ours = representation(name) and not any(name in each.tracks for each in corpus.utterances)
    if is_ours or own_outputs(name):
        return recipe.but(outputs=name)
    given = FrontEnd(**dict[str, Any](deltas=0) | dict(recipe.front_end))
    if recipe.front_end.get("normalise") == "peak":
        message = (
            f"no column of {name!r} is taken for energy, so --normalise peak leaves it as it is"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    normalise = "none" if given.normalise == "peak" else given.normalise
    return recipe.but(outputs=OwnOutputs(name, normalise, given.deltas).name)


def _with_presets(recipe: Recipe, corpus: Corpus) -> Recipe:
    """Each family that stands for a recipe gives its settings, and its parts take its place."""
    parts: list[Family] = []
    for family in recipe.named:
        recipe = family.preset(recipe, corpus) if family.preset else recipe
        parts += recipe.parts if family.preset else [family]
    return recipe.but(family=[*dict.fromkeys(parts)])


def _lowest_rate(utterances: Sequence[Utterance]) -> int:
    rates = [_HIGHEST_RATE]
    for utterance in utterances[:: max(len(utterances) // _RATES_SAMPLED, 1)]:
        try:
            rates += [native_rate(utterance.sound)] if utterance.sound else []
        except InputError:
            continue  # It is reported when its features are measured.
    return min(rates)


def for_size(recipe: Recipe, frames: int, untied_states: int) -> Recipe:
    """Whole words get one Gaussian a state; phones as many as the data fill."""
    if recipe.units == "words":
        return recipe.filled(tied_states=0, mixtures=1)
    if recipe.phone_classes and recipe.covariance == "diag":
        tied = min(frames // _FRAMES_PER_CLASSED_STATE // 50 * 50, _MOST_CLASSED_STATES)
        if tied > untied_states:
            recipe = recipe.filled(tied_states=tied, mixtures=_CLASSED_MIXTURES)
    tied = frames // _FRAMES_PER_TIED_STATE // 50 * 50
    recipe = recipe.filled(tied_states=min(tied, 2000) if tied > untied_states else 0)
    gaussians = frames / max(recipe.tied_states or 0, untied_states) / _FRAMES_PER_GAUSSIAN
    gaussians = max(gaussians, 2) if recipe.segmental else gaussians
    return recipe.filled(mixtures=1 if recipe.covariance == "full" else power_of_two(gaussians, 16))
