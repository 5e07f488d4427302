import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from tests.families.glm import published

KEY = jax.random.key(0)
COMMON = {"initial": "stationary", "shared": "variance"}
HAMILTON = {"initial": "stationary", "shared": ["variance", "lags"], "order": 4, "form": "mean"}


def best(model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mr.DataWarning)
        result = mr.fit_restarts(KEY, model, data)
    assert result.converged and result.reached > 1
    return result.model, float(mr.log_likelihood(result.model, data)[0])


@pytest.mark.parametrize(("order", "expected"), [(0, -508.636), (1, -264.711)])
def test_federal_funds_with_statsmodels_errors(order, expected):
    data = mr.from_table(published.FEDERAL_FUNDS, "rate")
    model, total = best(mr.glm_hmm(KEY, data, 2, order=order, **COMMON), data)
    assert total == pytest.approx(expected, abs=0.01)

    def as_theirs(found):
        lags = found.coefficients[:, 0].T.ravel()
        return np.r_[found.transitions[:, 0], found.means[:, 0], lags, found.variances[0]]

    rate, start = published.FEDERAL_FUNDS.rate.to_numpy(), as_theirs(mr.parameters(model))
    peer = sm.tsa.MarkovRegression(rate[order:], 2, exog=rate[:-1] if order else None).fit(start)
    assert_allclose(start, peer.params, 0.01, 0.002)
    assert_allclose(as_theirs(mr.standard_errors(model, data)), peer.bse, 0.02)
    assert_allclose(mr.parameters(model).expected_durations, peer.expected_durations, 0.02)
    assert model.parameter_count() == len(peer.params)


def test_hamilton():
    data = mr.from_table(published.GNP, "growth")
    model, total = best(mr.glm_hmm(KEY, data, 2, **HAMILTON), data)
    assert total == pytest.approx(-181.263, abs=0.01)
    found = mr.parameters(model)
    assert_allclose(np.sort(found.means[:, 0]), [-0.359, 1.164], atol=0.01)
    assert_allclose(found.coefficients[:, 0], [[0.014, -0.058, -0.247, -0.213]] * 2, atol=0.01)


def test_filardo():
    data = mr.from_table(published.PRODUCTION, "dlip", aux="dmdlleading")
    model = mr.add_covariate_transitions(mr.glm_hmm(KEY, data, 2, columns=[], **HAMILTON), data)
    assert best(model, data)[1] == pytest.approx(-586.572, abs=0.01)


@pytest.mark.parametrize(("states", "expected"), [(2, -341.879), (3, -328.527)])
def test_earthquakes(states, expected):
    data = mr.from_table(published.EARTHQUAKES, "count")
    total = best(mr.glm_hmm(KEY, data, states, "poisson"), data)[1]
    assert total == pytest.approx(expected, abs=0.01)
