import dataclasses

import jax
import numpy as np
import pytest

import mrhmm_jax as mr
from mrhmm_jax.queries.cores import expectation
from mrhmm_jax.speech.recipes import cache
from mrhmm_jax.speech.recipes.ridges import FACTORS, ridge_of, with_held_out_ridge
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from mrhmm_jax.speech.study.comparison import Study
from tests.speech.study import tiny


@pytest.mark.parametrize(("slope", "least", "most"), [(0, 300, np.inf), (3, 1, 30)])
def test_the_ridge_is_that_of_refitting_without_each_fold(slope, least, most):
    """Each sequence has one value of aux, and an offset of its own that aux can seem to explain."""
    random = np.random.default_rng(0)
    aux = random.normal(size=(9, 1, 1)).repeat(40, 1)
    outputs = slope * aux + random.normal(size=(9, 1, 8)) + random.normal(size=(9, 40, 8))
    data, folds = mr.sequences(list(outputs), aux=list(aux)), np.arange(9) % 3
    model = mr.regression_hmm(jax.random.key(0), data, 1, ridge=1.0)
    sums = [expectation(model, data[folds == fold])[1] for fold in range(3)]
    chosen, errors = ridge_of(with_held_out_ridge(model, sums)), np.zeros(len(FACTORS))
    inputs, outputs = aux / aux.std(), outputs / outputs.std((0, 1))
    for fold in range(3):
        x, y = (e - e[folds != fold].mean((0, 1)) for e in (inputs, outputs))
        for number, ridge in enumerate(FACTORS):
            slopes = (x * y)[folds != fold].sum((0, 1)) / ((x**2)[folds != fold].sum() + ridge)
            errors[number] += ((y - x * slopes)[folds == fold] ** 2).sum()
    assert chosen == FACTORS[errors.argmin()] and least <= chosen <= most


def test_a_saved_regression_does_not_extrapolate_and_a_given_ridge_is_kept(tmp_path):
    study = Study(tiny.corpus())
    save_recogniser(tmp_path / "model", study.train(tiny.RECIPE.but(family="mr", ridge=2.0)))
    loaded = load_recogniser(tmp_path / "model")
    trained_on, _ = measure(study.corpus.train, loaded.front_end, loaded.tracks)
    seen = np.concatenate([each.tracks["low-band"] for each in trained_on])
    assert np.array_equal(loaded.inputs.read(trained_on).all_aux, seen)
    wild = trained_on[0].with_track("low-band", trained_on[0].tracks["low-band"] - 1000)
    assert (loaded.inputs.read([wild]).all_aux == seen.min()).all()
    assert loaded.about["ridge"] == 2


def test_frozen_variances_are_the_baselines_in_every_family():
    study, recipe = Study(tiny.corpus()), tiny.RECIPE.but(freeze_variances=True)
    recipes = recipe, recipe.but(family="mr"), dataclasses.replace(recipe, freeze_variances=False)
    plain, regressing, free = (mr.parameters(study.train(e).model).variances for e in recipes)
    assert np.array_equal(plain, regressing) and not np.allclose(plain, free)


def test_changed_code_cannot_take_up_a_stored_stage(tmp_path, monkeypatch):
    (source := tmp_path / "code" / "a.py").parent.mkdir()
    monkeypatch.setattr(cache, "PACKAGE", source.parent)
    monkeypatch.setattr(cache, "_package_code", cache._package_code.__wrapped__)
    monkeypatch.setattr(cache, "source_digest", cache.source_digest.__wrapped__)
    found = []
    for number, code in enumerate(["x = 1", "x = 1", "x = 2"]):
        source.write_text(code)
        found.append(cache.StageCache(tmp_path / "stages").get("key", lambda n=number: n))
    assert found == [0, 0, 2]
