import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from tests.contract import planted_data, quiet_fit
from tests.families.textbook import JointHMM, assert_same_gaussians, with_gaps

COMPLETE = planted_data(dim=3, aux=0)
KINDS = ["diag", "full"]


def showing(outputs):
    return dataclasses.replace(COMPLETE, all_outputs=outputs)


def start(data, covariance):
    return mr.regression_hmm(jax.random.key(0), data, 3, mixtures=2, covariance=covariance)


@pytest.mark.parametrize("covariance", KINDS)
def test_em_equals_a_float64_loop_over_scipy_marginals(covariance):
    data = showing(with_gaps(COMPLETE.all_outputs, 0.3))
    assert np.isnan(data.all_outputs).all(1).any(), "some frames should be missing altogether"
    model = start(data, covariance)
    textbook, result = JointHMM(model, data), quiet_fit(model, data, 4)
    assert_allclose(result.log_likelihoods, [textbook.step() for _ in range(4)], rtol=1e-5)
    assert_same_gaussians(result.model.emission, textbook.outputs)


@pytest.mark.parametrize("covariance", KINDS)
def test_a_sequence_with_no_value_has_probability_one(covariance):
    outputs = COMPLETE.all_outputs.copy()
    outputs[: COMPLETE.lengths[0]] = np.nan
    data = showing(outputs)
    result = quiet_fit(start(data, covariance), data, 2)
    assert_allclose(quiet_fit(result.model, data[[0]][[0] * 12], 1).log_likelihoods, 0, atol=2e-3)


def test_duplicated_columns_that_go_missing_together_stay_exact():
    outputs = with_gaps(COMPLETE.all_outputs, 0.1)
    outputs[:, 2] = outputs[:, 1]
    data = showing(outputs)
    result = quiet_fit(start(data, "full"), data, 12)
    assert any("floor" in note for note in result.notes) and not result.falls
    expected = JointHMM(result.model, data).step()
    assert_allclose(quiet_fit(result.model, data, 1).log_likelihoods, expected, atol=0.1)


def test_a_gap_parts_a_lagged_model_as_the_end_of_a_sequence_does():
    model = mr.partly_hidden_hmm(jax.random.key(0), COMPLETE, 1, lag=1, output_weight=1.0)
    model = mr.fit(model, COMPLETE, 2, None).model
    outputs = COMPLETE.outputs[0].copy()
    outputs[5] = np.nan
    whole, parts = (mr.sequences(each) for each in ([outputs], [outputs[:5], outputs[6:]]))
    assert_allclose(mr.log_likelihood(model, whole), mr.log_likelihood(model, parts).sum(), 1e-5)
