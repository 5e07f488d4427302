import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

import mrhmm_jax as mr
from mrhmm_jax.sweeps import restarts

KEY = jax.random.key(0)
VALUES = 3 * (np.arange(500) // 50 % 2) + np.random.default_rng(0).normal(size=500)


def test_the_best_sound_start_wins_over_one_that_collapsed():
    values = VALUES / 3 + np.random.default_rng(1).normal(size=500)
    values[[123, 124]] = 7.0
    data = mr.sequences(values)
    collapsing = mr.from_parameters(
        initial=[0.5, 0.5],
        transitions=np.full((2, 2), 0.5),
        means=[[0.5], [7]],
        variances=[[1], [0.01]],
        data=data,
    )
    with pytest.warns(mr.DataWarning):
        alone = mr.fit(collapsing, data)
    with pytest.warns(mr.DataWarning, match="passed over"):
        result = mr.fit_restarts(KEY, collapsing, data, 8)
    assert alone.log_likelihoods[-1] > result.log_likelihoods[-1]
    assert result.occupancy.min() > 50 and 1 < result.reached < result.restarts == 8
    assert f"{result.reached} of 8 restarts" in mr.summary(result)


def test_what_is_frozen_stays_in_every_start():
    data = mr.sequences(VALUES)
    model = mr.with_parameters(mr.regression_hmm(KEY, data, 2), variances=[[1], [1]])
    result = mr.fit_restarts(KEY, model, data, 8, frozen=lambda own: own.emission.covariance)
    found = mr.parameters(result.model)
    assert_array_equal(found.variances, mr.parameters(model).variances)
    assert_allclose(np.sort(found.means[:, 0]), [0, 3], atol=0.2)


def test_counts_join_modes_and_sweeps():
    random = np.random.default_rng(0)
    counts = random.poisson(np.where(np.arange(600) // 20 % 2, 12, 2))
    data = mr.sequences(counts, aux=random.normal(size=600), lengths=[100] * 6)

    def build(key, data, states):
        return mr.add_modes(mr.glm_hmm(key, data, states, "poisson", columns=[]), data, 2)

    study = mr.sweep(KEY, build, data, {"states": [1, 2]}, folds=2, restarts=2, iterations=10)
    assert study.best_settings == {"states": 2}


def test_hopeless_starts_are_dropped_and_the_best_is_that_of_all_run_to_the_end():
    data = mr.sequences(np.array(rgnp))
    model, seen = mr.regression_hmm(KEY, data, 4), {"raced": [], "all": []}
    watch = {name: lambda _, running, own=own: own.append(running) for name, own in seen.items()}
    with warnings.catch_warnings(action="ignore", category=mr.DataWarning):
        raced = mr.fit_restarts(KEY, model, data, 16, 300, progress=watch["raced"])
        unwatched = mr.fit_restarts(KEY, model, data, 16, 300)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(restarts, "_cannot_reach", lambda *given: False)
            whole = mr.fit_restarts(KEY, model, data, 16, 300, progress=watch["all"])
    assert sum(seen["raced"]) < 0.9 * sum(seen["all"])
    for other in unwatched, whole:
        assert_array_equal(raced.objectives, other.objectives)
    assert raced.reached == unwatched.reached
