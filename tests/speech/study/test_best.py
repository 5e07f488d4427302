import dataclasses
import json

import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.recognition.decoding import best_words, recognise
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from mrhmm_jax.speech.study.best import choose, contenders
from mrhmm_jax.speech.study.comparison import Study
from mrhmm_jax.speech.study.defaults import for_corpus
from mrhmm_jax.speech.study.families import steps_of
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.splits import Fold
from mrhmm_jax.speech.study.trainer import Trainer
from tests.speech.study import tiny

CORPUS = synthetic_corpus(voices=4, takes=4)
BEST = Recipe("best", front_end={"cepstra": 4})


@pytest.fixture(scope="module")
def recordings():
    found = Study(CORPUS).recordings(contenders(BEST, CORPUS), [Fold(CORPUS.train, ())])
    return list(found.values())


def chosen(recipe, recordings, share_wrong):
    """The choice, if each recipe makes errors in that share of the held-out recordings."""

    class Planted(Trainer):
        def held_out_errors(self, recipe):
            count = len(self.held_out)
            return (np.arange(count) < share_wrong(recipe) * count).astype(int).tolist()

    def trainer_of(turn):
        return Planted(CORPUS, recordings, turn=turn)

    return choose(recipe, CORPUS, recordings, trainer_of, lambda message: None)


def favouring_phmm_and_four_gaussians(recipe):
    return 0.9 - 0.3 * ("phmm" in steps_of(recipe)) - 0.25 * min(np.log2(recipe.mixtures), 2)


def test_what_helps_is_kept_and_a_size_grows_while_it_helps(recordings):
    recipe, record = chosen(BEST, recordings, favouring_phmm_and_four_gaussians)
    assert (steps_of(recipe), recipe.mixtures) == (("mr", "phmm", "adapted"), 4)
    assert record["chose"] == "--recipe mr+phmm+adapted --mixtures 4"
    assert record["tried"][0]["flags"] == "--recipe mr+adapted --mixtures 1"
    assert record["held_out_words"] == len(recordings)


def test_no_budget_and_the_users_own_settings_limit_the_choice(recordings):
    recipe, record = chosen(BEST.but(budget=0), recordings, favouring_phmm_and_four_gaussians)
    assert steps_of(recipe) == ("mr", "adapted") and record["tried"] == []
    fixed = BEST.but(mixtures=1, adaptation=False)
    recipe, _ = chosen(fixed, recordings, favouring_phmm_and_four_gaussians)
    assert (steps_of(recipe), recipe.mixtures) == (("mr", "phmm"), 1)
    recipe, _ = chosen(BEST.but(family="best+conditional"), recordings, lambda recipe: 0.5)
    assert steps_of(recipe) == ("mr", "conditional", "adapted")


def test_a_named_recipe_is_taken_as_it_is(recordings):
    recipe, record = chosen(BEST.but(recipe="sphmm"), recordings, None)
    assert steps_of(recipe) == ("sphmm",) and record == {}
    with pytest.raises(InputError, match="each part of the recipe"):
        Recipe("best", recipe="best")


def test_a_choice_is_measured_and_recorded_in_the_file(tmp_path):
    recipe = tiny.RECIPE.but(family="best", adaptation=False, budget=0.5)
    save_recogniser(tmp_path / "model", Study(tiny.corpus()).train(recipe))
    record = load_recogniser(tmp_path / "model").about["best"]
    flags = [each["flags"] for each in record["tried"]]
    assert flags == ["--recipe mr --mixtures 2", "--recipe mr+sphmm --mixtures 2"]
    assert record["chose"] in flags and json.dumps(record)


def test_all_the_parts_for_sentences_train_save_and_decode(tmp_path):
    corpus = synthetic_corpus(connected=True, voices=4, takes=20)
    study = Study(corpus := dataclasses.replace(corpus, use_lexicon=True))
    recipe = Recipe("best", budget=0, tied_states=60, mixtures=1, iterations=2, adaptation=False)
    save_recogniser(tmp_path / "model", trained := study.train(recipe))
    loaded = load_recogniser(tmp_path / "model")
    assert loaded.inventory.cross_word and loaded.inputs.projection.matrix.shape == (7, 13, 40)
    tested = list(study.recordings([for_corpus(recipe, corpus)], [Fold((), corpus.test)]).values())
    heard, before = (list(map(best_words, recognise(each, tested))) for each in (loaded, trained))
    assert heard == before
    assert np.mean([a == b.utterance.words for a, b in zip(heard, tested, strict=True)]) > 0.5
