"""From training recordings and a recipe to a recogniser: its passes, language model and weights."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from mrhmm_jax.errors import DataWarning, InputError, listed
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.frontend.names import FROM_A_FIRST_PASS
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.cache import StageCache
from mrhmm_jax.speech.recipes.conflicts import check_settings, check_tracks
from mrhmm_jax.speech.recipes.defaults import for_size
from mrhmm_jax.speech.recipes.families import PLAIN
from mrhmm_jax.speech.recipes.pipeline import (
    Progress,
    StageList,
    continued_plan,
    plan,
    run,
    run_together,
)
from mrhmm_jax.speech.recipes.ridges import ridge_of
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recipes.state import TrainingSet
from mrhmm_jax.speech.recipes.user_code import fingerprint
from mrhmm_jax.speech.recognition.alignment import too_long_to_train_on
from mrhmm_jax.speech.recognition.decoding import MultiPassDecoder
from mrhmm_jax.speech.recognition.inventory import Inventory, whole_word_lexicon
from mrhmm_jax.speech.recognition.language.arpa import read_arpa_once
from mrhmm_jax.speech.recognition.language.estimation import estimate
from mrhmm_jax.speech.recognition.language.leaks import has_read
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.language.words import as_symbol
from mrhmm_jax.speech.recognition.recogniser import Decoding, Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.scoring import count_errors
from mrhmm_jax.speech.recognition.search.decoder import MAX_ACTIVE
from mrhmm_jax.speech.recognition.tuning import tuned, untuned
from mrhmm_jax.speech.study.splits import hold_out

ESTIMATED = {"unigram": 1, "bigram": 2, "trigram": 3}
_NARROWER_FIRST_PASS = 3


class Pass(NamedTuple):
    """One model of a recogniser. If its words only steer a transform or a rate, it is not tuned."""

    recipe: Recipe
    is_tuned: bool


def passes_of(recipe: Recipe) -> list[Pass]:
    """From the first to the last."""
    passes = [Pass(recipe, True)]
    if later := recipe.parts_after_fmllr:
        parts = recipe.parts[: recipe.parts.index(later[0])]
        passes.insert(0, Pass(recipe := recipe.but(family=parts, rescore=recipe.rescores), False))
    needs_a_pass = (e.rescores or FROM_A_FIRST_PASS & set(e.aux_in(recipe)) for e in recipe.parts)
    count = 0 if recipe.rescore else next((n for n, e in enumerate(needs_a_pass) if e), None)
    if count is not None:
        first = recipe.but(family=recipe.parts[:count] or PLAIN, rescore=False)
        narrower = -(-(recipe.max_active or MAX_ACTIVE) // _NARROWER_FIRST_PASS)
        passes.insert(
            0, Pass(first if recipe.rescores else first.but(max_active=narrower), recipe.rescores)
        )
    return passes


def _decoding(recipe: Recipe) -> Decoding:
    """As the recipe has it, before any tuning."""
    usual = Decoding(
        beam=recipe.beam,
        nbest=recipe.nbest,
        rescore=recipe.rescores,
        oracle=recipe.sees_the_answer,
        max_active=recipe.max_active or MAX_ACTIVE,
        viterbi=recipe.trains_on_labels,
        refine=bool(recipe.refine),
    )
    given = recipe.filled(language_weight=usual.language_weight, insertion_penalty=0.0)
    return usual.weighted(given.language_weight or 0.0, given.insertion_penalty or 0.0)


class RecogniserTrainer:
    """Recipes must have been through `for_corpus`, with the front end that made the recordings.

    `language` is an ARPA file, or one of `ESTIMATED` to estimate a model from the transcripts.
    `turn` says which sixth of the speakers is held out.
    """

    def __init__(
        self,
        corpus: Corpus,
        recordings: Sequence[Recording],
        *,
        language: str | None = None,
        stage_cache: StageCache | None = None,
        progress: Progress = lambda message: None,
        turn: int = 0,
    ) -> None:
        if not recordings:
            raise InputError(f"{corpus.name}: there is nothing to train on")
        self._corpus, self.recordings, self._progress = corpus, recordings, progress
        self._language = language or (
            None if corpus.isolated else corpus.language_model or "bigram"
        )
        self._cache, self._recognisers = stage_cache or StageCache(), dict[str, Recogniser]()
        self._fitting, self.held_out = hold_out(recordings, turn)
        self._decoder = MultiPassDecoder(self.held_out)
        self._lexicon, self._training_set = (
            cache(self._make_lexicon),
            cache(self._make_training_set),
        )
        self._language_model = cache(self._make_language_model)

    def check(self, recipe: Recipe) -> None:
        """Refuse now what would otherwise stop the training part of the way through."""
        check_settings(recipe)
        check_tracks(recipe, self.recordings)
        inventory = self._untied(recipe)
        transcripts = inventory.lexicon.respell(each.utterance.words for each in self.recordings)
        for recording, words in zip(self.recordings, transcripts, strict=True):
            if cause := too_long_to_train_on(inventory, words, len(recording)):
                raise InputError(f"{recording.utterance.id}: {cause}")
        if self._arpa and all(self._arpa.find(word) is None for word in inventory.vocabulary):
            raise InputError(
                f"{self._language}: the language model has none of the lexicon's words"
            )

    def sized(self, recipe: Recipe) -> Recipe:
        untied = self._untied(recipe)
        if recipe.tied_states and recipe.tied_states < untied.states:
            message = f"tied_states has no effect: there are {untied.states} states untied"
            warnings.warn(message, DataWarning, stacklevel=3)
        return for_size(recipe, sum(map(len, self.recordings)), untied.states)

    def train(self, recipe: Recipe) -> Recogniser:
        """If the language weight is tuned, the held-out speakers join the training afterwards."""
        self.check(recipe)
        recogniser = None
        for own, is_tuned in passes_of(self.sized(recipe)):
            decoding = _decoding(own)
            if is_tuned and self._tunes(own):
                decoding = self._on_held_out(own.but(family=own.likelihood_parts))[0]
            recogniser = self._recogniser(own, decoding, recogniser, on_all=True)
        assert recogniser is not None
        return recogniser

    def held_out_errors(self, recipe: Recipe, like: Recipe | None = None) -> list[int]:
        """In each held-out recording, after training on the others.

        The language weight is that of `like`, which saves tuning it again.
        """
        self.check(recipe)
        recipe = self.sized(recipe)
        is_borrowed = like is not None and like != recipe and self._tunes(recipe)
        return self._on_held_out(
            recipe, self._on_held_out(like)[0] if like and is_borrowed else None
        )[1]

    def train_together(self, recipes: Sequence[Recipe]) -> None:
        """Prepare for `train` by vectorised EM over the recipes that share a baseline."""
        usable = []
        for recipe in map(self.sized, recipes):
            with contextlib.suppress(InputError):  # It says why when it is asked for alone.
                self.check(recipe)
                usable.append(recipe)
        for on_all in False, True:
            plans = [self._plan(each, on_all) for each in usable if on_all or self._tunes(each)]
            run_together(plans, self._cache, self._progress)

    def _on_held_out(
        self, recipe: Recipe, like: Decoding | None = None
    ) -> tuple[Decoding, list[int]]:
        """The settings for the held-out recordings, and the errors in each of them."""

        def measure() -> tuple[Any, ...]:
            recogniser: Any = None
            for own, _ in passes_of(recipe):
                recogniser = self._recogniser(own, _decoding(own), recogniser, on_all=False)
            tunes, start = self._tunes(recipe) and not like, recogniser.decoding
            start = start.weighted(like.language_weight, like.insertion_penalty) if like else start
            task = "tuning the language weight" if tunes else "testing"
            self._progress(f"{task} on {len(self.held_out)} held-out utterances")
            decode = self._decoder.last_pass(recogniser).decode
            references = [each.utterance.words for each in self.held_out]
            count = partial(count_errors, lexicon=recogniser.inventory.lexicon, unit=recipe.score)
            decoding, errors = (tuned if tunes else untuned)(start, decode, references, count)
            return tuple(decoding), errors.tolist()

        key = ["held out", self._key(recipe, _decoding(recipe), False), recipe.score, like]
        decoding, errors = self._cache.get([*key, self._tunes(recipe)], measure)
        return Decoding(*decoding), list(errors)

    def _recogniser(
        self, recipe: Recipe, decoding: Decoding, first_pass: Recogniser | None, on_all: bool
    ) -> Recogniser:
        """Each is made once, so that a decoder knows the first passes that its models share."""
        if (key := self._key(recipe, decoding, on_all)) in self._recognisers:
            return self._recognisers[key]
        state = run(self._plan(recipe, on_all), self._cache, self._progress)
        if on_all and state.report.skipped:
            left_out = listed("utterance", state.report.skipped)
            message = f"training left out {left_out}: fewer frames than the words have states"
            warnings.warn(message, DataWarning, stacklevel=3)
        about = {
            "settings": recipe.but(family=recipe.parts).as_dict(),
            "corpus": Path(self._corpus.name).name,
            "synthetic": self._corpus.synthetic,
            "frames": sum(map(len, state.recordings)),
            "log_likelihood": state.report.log_likelihood,
            "notes": state.report.notes,
            "ridge": ridge_of(state.model),
        }
        regressors = (t for each in recipe.parts if each.regresses for t in each.aux_in(recipe))
        inputs = state.inputs.held_within(tuple(dict.fromkeys(regressors)), state.recordings)
        given = state.speech.front_end, inputs, self._language_model(state.speech, state.inventory)
        recogniser = Recogniser(state.model, state.inventory, *given, decoding, first_pass, about)
        for part in recipe.parts:
            if part.retrain:
                self._progress(f"{part.name}: retraining")
                retrain = partial(part.retrain, recogniser, state.recordings, state.data)
                model = self._cache.get([part, key], retrain, code=recipe.code)
                recogniser = dataclasses.replace(recogniser, model=model)
        model = recogniser.model
        for part in recipe.parts:
            model = part.for_decoding(model, recipe) if part.for_decoding else model
        if not model.needs().columns:
            inputs = inputs._replace(aux=(), ranges=())
        self._recognisers[key] = dataclasses.replace(recogniser, model=model, inputs=inputs)
        return self._recognisers[key]

    def _key(self, recipe: Recipe, decoding: Decoding, on_all: bool) -> str:
        read = [getattr(recipe, name) for e in recipe.parts if e.for_decoding for name in e.reads]
        search = decoding, recipe.rescore, str(self._language)
        return fingerprint([self._plan(recipe, on_all), recipe.parts, read, search])

    def _plan(self, recipe: Recipe, on_all: bool) -> StageList:
        speech = partial(self._training_set, recipe.units, FrontEnd(**recipe.front_end))
        if on_all and self._tunes(recipe) and not recipe.afresh:
            return continued_plan(recipe, speech(False), speech(True))
        return plan(recipe, speech(on_all))

    def _tunes(self, recipe: Recipe) -> bool:
        unset = recipe.language_weight is None and recipe.insertion_penalty is None
        return bool(unset and self._language and self.held_out)

    def _make_training_set(self, units: str, front_end: FrontEnd, on_all: bool) -> TrainingSet:
        recordings = self.recordings if on_all else self._fitting
        return TrainingSet(recordings, self._lexicon(units), front_end)

    def _make_lexicon(self, units: str | None) -> Lexicon:
        transcripts = [recording.utterance.words for recording in self.recordings]
        if units != "phones":
            return whole_word_lexicon(transcripts)
        assert self._corpus.lexicon is not None
        # One that spells words must not learn from the test transcripts which words there are.
        lexicon = self._corpus.lexicon.for_words(word for words in transcripts for word in words)
        lexicon.respell(transcripts)
        return lexicon.with_words(self._arpa.words) if self._arpa else lexicon

    def _untied(self, recipe: Recipe) -> Inventory:
        lexicon = self._lexicon(recipe.units)
        return Inventory.untied(lexicon, recipe.states or 1, recipe.silence_states or 0)

    @cached_property
    def _arpa(self) -> NGramModel | None:
        is_file = self._language and self._language not in ESTIMATED
        return read_arpa_once(Path(str(self._language))) if is_file else None

    def _make_language_model(self, speech: TrainingSet, inventory: Inventory) -> NGramModel | None:
        order, texts = (
            ESTIMATED.get(str(self._language)),
            [e.utterance.words for e in speech.recordings],
        )
        if self._arpa and len(texts) < len(self.recordings):
            held_out = [each.utterance.words for each in self.held_out]
            if has_read(self._arpa, held_out, texts):
                # It would foresee their words, and be given far more weight than new speech bears.
                self._progress("the language model has read the held-out text; tuning with another")
                order = self._arpa.order
        if not order:
            return self._arpa
        sentences = [map(as_symbol, inventory.spoken(e)) for e in inventory.lexicon.respell(texts)]
        vocabulary = map(as_symbol, inventory.vocabulary)
        return estimate(map(tuple, sentences), order, vocabulary, as_listed=True)
