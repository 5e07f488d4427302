import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import mrhmm_jax as mr
from mrhmm_jax.gaussian.wrappers import gaussians
from mrhmm_jax.queries.cores import expectation
from mrhmm_jax.speech.recipes import cache
from mrhmm_jax.speech.recipes.ridges import FACTORS, ridge_of, with_chosen_ridge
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
    chosen, errors = ridge_of(with_chosen_ridge(model, sums, "held-out")), np.zeros(len(FACTORS))
    inputs, outputs = aux / aux.std(), outputs / outputs.std((0, 1))
    for fold in range(3):
        x, y = (e - e[folds != fold].mean((0, 1)) for e in (inputs, outputs))
        for number, ridge in enumerate(FACTORS):
            slopes = (x * y)[folds != fold].sum((0, 1)) / ((x**2)[folds != fold].sum() + ridge)
            errors[number] += ((y - x * slopes)[folds == fold] ** 2).sum()
    assert chosen == FACTORS[errors.argmin()] and least <= chosen <= most


@pytest.mark.parametrize("tied", [False, True])
def test_each_outputs_ridge_makes_its_frames_likeliest_with_the_slopes_integrated_out(tied):
    """Two states are so far apart that every frame's is known."""
    random, states = np.random.default_rng(0), np.repeat([0, 1], 60)
    aux, noise = random.normal(size=(120, 2)), random.normal(size=(120, 4))
    outputs = aux @ [[1.5, 0.3, 0.1, 0], [-1, 0.3, 0.2, 0]] + noise * (1 + states)[:, None]
    data = mr.sequences([outputs + 60 * states[:, None]], aux=[aux])
    plain = mr.fit(mr.regression_hmm(jax.random.key(0), data, 2, columns=[]), data, 3).model
    model = mr.add_regression(plain, data, ridge=1.0, groups=[0, 0] if tied else None)
    chosen = with_chosen_ridge(model, [expectation(model, data)[1]], "evidence")
    x, y = (e - np.repeat([e[:60].mean(0), e[60:].mean(0)], 60, 0) for e in (aux, outputs))
    x, expected = x / aux.std(0), []
    for column in y.T:
        variances = np.array([column[:60].var(), column[60:].var()])
        spread = variances[states][:, None] * (states[:, None] == states[None])
        spread = 1 / (1 / variances).sum() if tied else spread
        covariances = (np.diag(variances[states]) + spread * (x @ x.T) / each for each in FACTORS)
        evidence = [multivariate_normal(cov=each).logpdf(column) for each in covariances]
        expected.append(FACTORS[np.argmax(evidence)])
    assert np.asarray(chosen.emission.priors.ridge).tolist() == expected
    assert len(set(expected)) > 2


def test_the_weight_of_a_smoothed_regression_does_not_move_its_ridge():
    noise = np.random.default_rng(0).normal(size=(900, 3))
    data = mr.sequences([noise[1:] + [0.5, 0.1, 0] * noise[:-1]])
    plain = mr.fit(mr.regression_hmm(jax.random.key(0), data, 1), data, 2).model
    ridges = []
    for weight in 0.1, 1.0:
        model = mr.add_history(plain, data, lag=1, output_weight=weight, arcs=None, ridge=1.0)
        chosen = with_chosen_ridge(model, [expectation(model, data)[1]], "evidence")
        ridges.append(np.asarray(chosen.emission.conditional.priors.ridge).tolist())
    assert ridges[0] == ridges[1] and ridges[0][0] < ridges[0][2]


@pytest.mark.parametrize("family", ["mr+semi-tied", "aux-joint", "mr+sphmm"])
def test_a_model_with_a_ridge_for_each_output_is_saved_whole(family, tmp_path):
    trained = Study(tiny.corpus()).train(tiny.RECIPE.but(family=family, ridge_by="evidence"))
    save_recogniser(tmp_path / "model", trained)
    before, after = (
        [np.asarray(each.priors.ridge).tolist() for each in gaussians(own.model.emission)]
        for own in (trained, load_recogniser(tmp_path / "model"))
    )
    assert before == after and len(before[0]) == 8


def test_whole_words_have_a_variance_prior_unless_the_recipe_has_none():
    study = Study(tiny.corpus())
    usual, bare = (
        study.train(tiny.RECIPE.but(family="sphmm", **priors)).model
        for priors in ({}, {"shrinkage": 0.0, "ridge": 0.0})
    )
    assert {float(each.priors.shrinkage) for each in gaussians(usual.emission)} == {20}
    assert bare.emission.log_prior() == 0 and bare.transitions.shrinkage == 0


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
