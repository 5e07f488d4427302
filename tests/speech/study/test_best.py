import dataclasses
import json

import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recognition.decoding import best_words, most_confident_half, recognise
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from mrhmm_jax.speech.recognition.search.decoder import Hypothesis
from mrhmm_jax.speech.study.choosing import choose, contenders
from mrhmm_jax.speech.study.comparison import Study
from mrhmm_jax.speech.study.splits import Fold
from mrhmm_jax.speech.study.trainer import RecogniserTrainer
from tests.speech.study import tiny

CORPUS = synthetic_corpus(voices=4, takes=4)
BEST = Recipe("best", front_end={"cepstra": 4})


def steps_of(recipe):
    return tuple(each.name for each in recipe.parts)


@pytest.fixture(scope="module")
def recordings():
    found = Study(CORPUS).recordings(contenders(BEST, CORPUS), [Fold(CORPUS.train, ())])
    return list(found.values())


def chosen(recipe, recordings, share_wrong):
    """The choice, if each recipe makes errors in that share of the held-out recordings."""

    class Planted(RecogniserTrainer):
        def held_out_errors(self, recipe, like):
            count = len(self.held_out)
            return (np.arange(count) < share_wrong(recipe) * count).astype(int).tolist()

    def trainer_of(turn):
        return Planted(CORPUS, recordings, turn=turn)

    return choose(recipe, CORPUS, recordings, trainer_of, lambda message: None)


def favouring_phmm_and_four_gaussians(recipe):
    return 0.9 - 0.3 * ("phmm" in steps_of(recipe)) - 0.25 * min(np.log2(recipe.mixtures), 2)


def test_what_helps_is_kept_and_a_size_grows_while_it_helps(recordings):
    recipe, record = chosen(BEST, recordings, favouring_phmm_and_four_gaussians)
    assert record["chose"] == "--recipe mr+phmm+adapted --mixtures 4 --splice 0"
    named = BEST.but(recipe="mr+phmm+adapted", mixtures=4, splice=0)
    assert RecogniserTrainer(CORPUS, recordings).sized(for_corpus(named, CORPUS)) == recipe.but(
        recipe=named.recipe, family=named.recipe
    )
    assert record["tried"][0]["flags"] == "--recipe mr+adapted --mixtures 1 --splice 0"
    assert record["held_out_words"] == len(recordings)


def test_parts_that_do_harm_are_dropped(recordings):
    def share_wrong(recipe):
        return 0.3 + 0.3 * len({"mr", "adapted"} & set(steps_of(recipe)))

    assert steps_of(chosen(BEST, recordings, share_wrong)[0]) == ("hmm",)


def test_adaptation_trusts_the_surer_half_of_each_speakers_takes_of_a_word(recordings):
    speaker, words = recordings[0].utterance.speaker, "aaaabc"
    own = [each for each in recordings if each.utterance.speaker == speaker][:6]
    rankings = [
        [Hypothesis((word,), lead * len(each), 0, 0), Hypothesis(("z",), 0, 0, 0)]
        for word, lead, each in zip(words, [1, 4, 2, 3, 0, 0], own, strict=True)
    ]
    assert most_confident_half([*own, recordings[-1]], [*rankings, rankings[0]]) == [1, 3, 4, 5, 6]


def test_no_budget_and_the_users_own_settings_limit_the_choice(recordings):
    recipe, record = chosen(BEST.but(budget=0), recordings, favouring_phmm_and_four_gaussians)
    assert steps_of(recipe) == ("mr", "adapted") and record["tried"] == []
    recipe, record = chosen(BEST.but(patience=1), recordings, favouring_phmm_and_four_gaussians)
    assert (recipe.mixtures, len(record["tried"])) == (1, 2)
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
    recipe = tiny.RECIPE.but(family="best", budget=0.3)
    save_recogniser(tmp_path / "model", Study(tiny.corpus()).train(recipe))
    record = load_recogniser(tmp_path / "model").about["best"]
    flags = [each["flags"] for each in record["tried"]]
    assert flags == [f"--recipe {parts} --mixtures 2 --splice 0" for parts in ("mr+adapted", "mr")]
    assert record["chose"] in flags and json.dumps(record)


def test_all_the_parts_for_sentences_train_save_and_decode(tmp_path):
    corpus = synthetic_corpus(connected=True, voices=4, takes=20)
    study = Study(corpus := dataclasses.replace(corpus, use_lexicon=True))
    recipe = Recipe("best", budget=0, habits=True, tied_states=60, mixtures=1, iterations=2)
    save_recogniser(tmp_path / "model", trained := study.train(recipe))
    loaded = load_recogniser(tmp_path / "model")
    assert loaded.inventory.cross_word and loaded.inputs.projection.matrix.shape == (9, 13, 40)
    tested = list(study.recordings([for_corpus(recipe, corpus)], [Fold((), corpus.test)]).values())
    heard, before = (list(map(best_words, recognise(each, tested))) for each in (loaded, trained))
    assert heard == before
    assert np.mean([a == b.utterance.words for a, b in zip(heard, tested, strict=True)]) > 0.5


def test_states_are_tied_again_without_spliced_frames():
    corpus = dataclasses.replace(CORPUS, use_lexicon=True)
    untied = 3 * len(corpus.lexicon.phones) + 1
    recipe = Recipe(front_end={"cepstra": 4}, realign=2, tied_states=2 * untied + 10, mixtures=1)
    assert Study(corpus).train(recipe).model.states > untied + 5
