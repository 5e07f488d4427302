"""A user's own features as the outputs, against our cepstra in another order of columns."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.frontend.extract import extract
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from mrhmm_jax.speech.study.comparison import Study
from tests.speech.study import tiny

SETTINGS = {"sample_rate": 8000, "trim": False}
OWN = tiny.RECIPE.but(outputs="mine", mixtures=1, front_end=SETTINGS | {"cepstra": 2})


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """Its track `mine` is four cepstra, with the energy last."""
    folder, whole = tmp_path_factory.mktemp("tracks"), tiny.corpus()
    front_end = FrontEnd(cepstra=4, deltas=0, **SETTINGS)
    found = extract([each.audio for each in whole.utterances], front_end, ["cepstra"])
    utterances = []
    for each, features in zip(whole.utterances, found, strict=True):
        np.save(path := folder / f"{each.id}.npy", features.tracks["cepstra"][:, ::-1])
        utterances.append(dataclasses.replace(each, tracks={"mine": path}))
    return dataclasses.replace(whole, utterances=utterances)


def given(recipe, **front_end):
    return recipe.but(front_end=recipe.front_end | front_end)


@pytest.mark.parametrize("changes", [{}, {"realign": 1}, {"family": "mr", "regress": "deltas"}])
def test_the_order_of_the_columns_does_not_matter(corpus, changes):
    own = given(OWN.but(**changes), deltas=1)
    ours = given(own.but(outputs=None), cepstra=4)
    means, expected = (mr.parameters(Study(corpus).train(e).model).means for e in (own, ours))
    assert_allclose(means[..., [3, 2, 1, 0, 7, 6, 5, 4]], expected, atol=0.02)


@pytest.mark.parametrize("deltas", [{}, {"deltas": 1}])
def test_a_splice_takes_every_static_column(corpus, deltas):
    trained = Study(corpus).train(given(OWN.but(splice=1), **deltas))
    assert trained.inputs.projection.matrix.shape == (3, 4, 12)


def test_a_stored_model_makes_its_outputs_as_training_did(corpus, tmp_path):
    recipe = given(OWN, deltas=2, normalise="utterance")
    save_recogniser(tmp_path / "model", Study(corpus).train(recipe))
    loaded = load_recogniser(tmp_path / "model")
    own = loaded.inputs.read(measure(corpus.test, loaded.front_end, loaded.tracks)[0]).all_outputs
    ours, _ = measure(corpus.test, dataclasses.replace(loaded.front_end, cepstra=4), ["cepstra"])
    expected = np.concatenate([each.tracks["cepstra"] for each in ours])
    assert_allclose(own.reshape(-1, 3, 4)[..., ::-1], expected.reshape(-1, 3, 4), atol=1e-3)


def test_a_speakers_mean_is_removed_and_a_gap_stays_a_gap(corpus, tmp_path):
    utterances = []
    for level, each in enumerate([*corpus.test[:2], corpus.test[-1]]):
        track = np.full((len(np.load(each.tracks["mine"])), 2), [level, 7.0])
        track[20, 1] = np.nan
        np.save(path := tmp_path / f"{level}.npy", track)
        utterances.append(dataclasses.replace(each, tracks={"mine": path}))
    name = for_corpus(given(OWN, normalise="speaker"), corpus).outputs
    one, two, other = (e.tracks[name] for e in measure(utterances, FrontEnd(**SETTINGS), [name])[0])
    assert one[0, 0] < 0 and two[0, 0] == pytest.approx(one[0, 0] + 1) and not other[0].any()
    assert np.isnan(one).sum() == 1 and one[0, 1] == 0


def test_nothing_is_applied_unasked(corpus):
    filled = for_corpus(OWN.but(family="best"), corpus)
    assert filled.outputs == for_corpus(filled, corpus).outputs == "mine|none|0"
    with pytest.warns(DataWarning, match="--normalise peak leaves it"):
        for_corpus(given(OWN, normalise="peak"), corpus)
    with pytest.raises(InputError, match="give --deltas"):
        Study(corpus).train(OWN.but(family="mr", regress="deltas"))
