"""From training recordings and a recipe to a recogniser."""

import contextlib
import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import mrhmm_jax as mr
from mrhmm_jax.errors import DataWarning, InputError, listed
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recognition.alignment import too_long_to_train_on
from mrhmm_jax.speech.recognition.competitors import discriminate
from mrhmm_jax.speech.recognition.decoding import Listener
from mrhmm_jax.speech.recognition.inventory import Inventory, whole_word_lexicon
from mrhmm_jax.speech.recognition.language.arpa import read_arpa_once
from mrhmm_jax.speech.recognition.language.estimation import estimate
from mrhmm_jax.speech.recognition.language.leaks import has_read
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.language.words import as_symbol
from mrhmm_jax.speech.recognition.recogniser import Decoding, Recogniser
from mrhmm_jax.speech.recognition.recordings import ALIGNED_RATE, SPEAKER, Recording
from mrhmm_jax.speech.recognition.search.decoder import MAX_ACTIVE
from mrhmm_jax.speech.recognition.tuning import tuned, untuned
from mrhmm_jax.speech.study.baseline import Progress
from mrhmm_jax.speech.study.defaults import for_size
from mrhmm_jax.speech.study.families import STEPS, regressed_on, sees_the_answer, steps_of
from mrhmm_jax.speech.study.recipe import SETTINGS, Recipe
from mrhmm_jax.speech.study.requirements import check_settings, check_tracks
from mrhmm_jax.speech.study.ridges import ridge_of
from mrhmm_jax.speech.study.splits import hold_out
from mrhmm_jax.speech.study.stages import Stages, Steps, baseline_key
from mrhmm_jax.speech.study.stash import Stash, fingerprint

ESTIMATED = {"unigram": 1, "bigram": 2, "trigram": 3}
_NARROWER_FIRST_PASS = 3


class Trainer:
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
        stash: Stash | None = None,
        progress: Progress = lambda message: None,
        turn: int = 0,
    ) -> None:
        if not recordings:
            raise InputError(f"{corpus.name}: there is nothing to train on")
        self._corpus, self.recordings, self._progress = corpus, recordings, progress
        self._language = language or (
            None if corpus.isolated else corpus.language_model or "bigram"
        )
        self._stash, self._stages = stash or Stash(), dict[tuple[str, bool, bool], Stages]()
        self._recognisers: dict[str, Recogniser] = {}
        self._fitting, held_out = hold_out(recordings, turn)
        self._held_out = Listener(held_out)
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

    def train(self, recipe: Recipe) -> Recogniser:
        """If the language weight is tuned, the held-out speakers join the training afterwards."""
        self.check(recipe)
        recipe = self.sized(recipe)
        return self._recogniser(recipe, steps_of(recipe), final=True)

    @property
    def held_out(self) -> Sequence[Recording]:
        return self._held_out.recordings

    def held_out_errors(self, recipe: Recipe, like: Recipe | None = None) -> list[int]:
        """In each held-out recording, after training on the others.

        The language weight is that of `like`, which saves tuning it again.
        """
        self.check(recipe)
        recipe, decoding = self.sized(recipe), None
        if like and like != recipe and self._tunes(recipe):
            decoding = Decoding(*self._heard(like, steps_of(like))[0])
        return list(self._heard(recipe, steps_of(recipe), decoding)[1])

    def train_together(self, recipes: Sequence[Recipe]) -> None:
        """Prepare for `train` by vectorised EM over the recipes that share a baseline."""
        members: dict[Stages, list[tuple[Recipe, Steps]]] = defaultdict(list)
        for recipe in map(self.sized, recipes):
            # A recipe that cannot start says why when it is asked for alone.
            with contextlib.suppress(InputError):
                self.check(recipe)
                for final in (False, True)[not self._tunes(recipe) :]:
                    stages = self._stages_of(recipe, final)
                    members[stages].append((recipe, _likelihood_steps(steps_of(recipe))))
        for stages, own in members.items():
            stages.train_together(own)

    def _lexicon(self, recipe: Recipe) -> Lexicon:
        transcripts = [recording.utterance.words for recording in self.recordings]
        lexicon = (
            self._corpus.lexicon if recipe.units == "phones" else whole_word_lexicon(transcripts)
        )
        assert lexicon is not None
        lexicon.respell(transcripts)
        return lexicon

    def _untied(self, recipe: Recipe) -> Inventory:
        return Inventory.untied(
            self._lexicon(recipe), recipe.states or 1, recipe.silence_states or 0
        )

    def sized(self, recipe: Recipe) -> Recipe:
        untied = self._untied(recipe)
        if recipe.tied_states and recipe.tied_states < untied.states:
            message = f"tied_states has no effect: there are {untied.states} states untied"
            warnings.warn(message, DataWarning, stacklevel=3)
        return for_size(recipe, sum(map(len, self.recordings)), untied.states)

    def _tunes(self, recipe: Recipe) -> bool:
        unset = recipe.language_weight is None and recipe.insertion_penalty is None
        return bool(unset and self._language and self._held_out.recordings)

    def _stages_of(self, recipe: Recipe, final: bool) -> Stages:
        """Those with all the recordings, or those without the held-out ones."""
        key = baseline_key(recipe), final, final and self._tunes(recipe)
        if key not in self._stages:
            earlier = self._stages_of(recipe, False) if key[2] else None
            recordings = self.recordings if final else self._fitting
            shared = self._stash, self._progress, earlier
            self._stages[key] = Stages(recipe, self._lexicon(recipe), recordings, *shared)
        return self._stages[key]

    @cached_property
    def _arpa(self) -> NGramModel | None:
        is_file = self._language and self._language not in ESTIMATED
        return read_arpa_once(Path(str(self._language))) if is_file else None

    @cached_property
    def _arpa_has_read_the_held_out_text(self) -> bool:
        parts = self._held_out.recordings, self._fitting
        texts = ([each.utterance.words for each in part] for part in parts)
        return self._arpa is not None and has_read(self._arpa, *texts)

    def _make_language_model(self, stages: Stages) -> NGramModel | None:
        order = ESTIMATED.get(str(self._language))
        if len(stages.whole) < len(self.recordings) and self._arpa_has_read_the_held_out_text:
            # It would foresee their words, and be given far more weight than new speech bears.
            self._progress("the language model has read the held-out text; tuning with another")
            order = self._arpa.order if self._arpa else None
        if not order:
            return self._arpa
        inventory = stages.inventory
        transcripts = inventory.lexicon.respell(each.utterance.words for each in stages.whole)
        sentences = [map(as_symbol, inventory.spoken(words)) for words in transcripts]
        return estimate(
            map(tuple, sentences), order, map(as_symbol, inventory.vocabulary), as_listed=True
        )

    def _recogniser(
        self, recipe: Recipe, steps: Steps, *, final: bool, tune: bool = True
    ) -> Recogniser:
        tune = tune and final and self._tunes(recipe)
        stages = self._stages_of(recipe, final)
        rescores = recipe.rescore or any(STEPS[name].rescores for name in steps)
        usual = Decoding(
            beam=recipe.beam,
            nbest=recipe.nbest,
            rescore=rescores,
            oracle=sees_the_answer(recipe.but(family="+".join(steps))),
            max_active=recipe.max_active or MAX_ACTIVE,
            viterbi=bool(recipe.realign),
        )
        given = recipe.filled(language_weight=usual.language_weight, insertion_penalty=0.0)
        decoding = usual.weighted(given.language_weight or 0.0, given.insertion_penalty or 0.0)
        hides = recipe.hide and any(name.startswith("aux-") for name in steps)
        key = [
            stages.key(recipe, steps),
            decoding,
            tune,
            hides,
            recipe.rescore,
            str(self._language),
        ]
        if fingerprint(key) in self._recognisers:
            return self._recognisers[fingerprint(key)]

        trained = stages.trained(recipe, _likelihood_steps(steps))
        if final and trained.skipped:
            left_out = listed("utterance", trained.skipped)
            message = f"training left out {left_out}: fewer frames than the words have states"
            warnings.warn(message, DataWarning, stacklevel=3)
        inputs, first_pass = stages.inputs(recipe, steps), None
        if tune:
            decoding = Decoding(*self._heard(recipe, _likelihood_steps(steps))[0])
        if rescores:
            plain = recipe.but(rescore=False)
            first_pass = self._recogniser(plain, _one_pass_steps(recipe, steps), final=final)
        elif {ALIGNED_RATE, SPEAKER} & set(inputs.aux):
            # Its words only steer a warp or a rate, so it is neither tuned nor searched as widely.
            most = -(-decoding.max_active // _NARROWER_FIRST_PASS)
            first_pass = self._recogniser(
                recipe.but(max_active=most), _one_pass_steps(recipe, steps), final=final, tune=False
            )
        about = {
            "settings": dataclasses.asdict(recipe.but(family="+".join(steps))),
            "corpus": Path(self._corpus.name).name,
            "synthetic": self._corpus.synthetic,
            "frames": sum(map(len, stages.recordings)),
            "log_likelihood": trained.log_likelihood,
            "notes": trained.notes,
            "ridge": ridge_of(trained.model),
        }
        front_end, language_model = FrontEnd(**recipe.front_end), self._language_model(stages)
        recogniser = Recogniser(
            trained.model,
            stages.inventory,
            front_end,
            stages.guarded(inputs, regressed_on(recipe, steps)),
            language_model,
            decoding,
            first_pass,
            about,
        )
        if steps[-1] == "mmi":
            self._progress("discriminative training")
            start, data = recogniser, stages.data(inputs)
            model = stages.kept(
                ["mmi", key], lambda: discriminate(start, stages.recordings, data)
            ).model
            recogniser = dataclasses.replace(recogniser, model=model)
        self._recognisers[fingerprint(key)] = _hiding(recogniser) if hides else recogniser
        return self._recognisers[fingerprint(key)]

    def _heard(self, recipe: Recipe, steps: Steps, like: Decoding | None = None) -> tuple[Any, ...]:
        """The settings for the held-out recordings, and the errors in each of them."""
        recordings = self._held_out.recordings
        references = [recording.utterance.words for recording in recordings]

        def listen() -> tuple[Any, ...]:
            recogniser = self._recogniser(recipe, steps, final=False)
            tunes, start = self._tunes(recipe) and not like, recogniser.decoding
            start = start.weighted(like.language_weight, like.insertion_penalty) if like else start
            task = "tuning the language weight" if tunes else "testing"
            self._progress(f"{task} on {len(recordings)} held-out utterances")
            hear, lexicon = self._held_out.last_pass(recogniser).hear, recogniser.inventory.lexicon
            decoding, errors = (tuned if tunes else untuned)(start, hear, references, lexicon)
            return tuple(decoding), errors.tolist()

        trained, settings = self._stages_of(recipe, False).key(recipe, steps), _decoding_key(recipe)
        key = ["heard", trained, settings, str(self._language), like]
        return tuple(self._stash.get(key, listen))


def _decoding_key(recipe: Recipe) -> list[Any]:
    names = (each.name for each in SETTINGS if each.metadata["group"] == "decoding")
    return [recipe.hide, sees_the_answer(recipe), *(getattr(recipe, name) for name in names)]


def _likelihood_steps(steps: Steps) -> Steps:
    return tuple(name for name in steps if name != "mmi")


def _one_pass_steps(recipe: Recipe, steps: Steps) -> Steps:
    """The longest beginning of a family that can be searched with no first pass of its own."""
    for count, name in enumerate(() if recipe.rescore else steps):
        if STEPS[name].rescores or {ALIGNED_RATE, SPEAKER} & set(STEPS[name].tracks(recipe)):
            return steps[:count] or ("hmm",)
    return ("hmm",)


def _hiding(recogniser: Recogniser) -> Recogniser:
    model = mr.hide_auxiliary(recogniser.model)
    inputs = (
        recogniser.inputs
        if model.needs().columns
        else recogniser.inputs._replace(aux=(), ranges=())
    )
    return dataclasses.replace(recogniser, model=model, inputs=inputs)
