"""Data and starting points that break a careless EM. tests/contract.py holds more of them."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.pytrees import replace
from tests.contract import planted_data, quiet_fit

KEY = jax.random.key(0)
FULL = {"covariance": "full", "topology": "left_to_right"}
# Both are structures that the contract suite has compiled already.
both_covariances = pytest.mark.parametrize("options", [{"mixtures": 2}, FULL], ids=["diag", "full"])


@pytest.fixture(scope="module")
def data():
    return planted_data()


def trained(data, iterations=8, **options):
    return quiet_fit(mr.regression_hmm(KEY, data, 3, **options), data, iterations)


def test_structural_zeros_stay_exact_under_a_prior(data):
    matrix = np.array([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]])
    model = mr.regression_hmm(KEY, data, 3, mixtures=2, transition_prior=5.0)
    model = mr.with_parameters(model, transitions=matrix, initial=[0.5, 0.5, 0])
    result = quiet_fit(model, data, 5)
    found = mr.parameters(result.model)
    assert_array_equal(found.transitions > 0, matrix > 0)
    assert found.initial[2] == 0 and np.isfinite(result.objectives).all() and not result.falls


def test_an_unvisited_state_or_component_keeps_its_parameters(data):
    model = mr.regression_hmm(KEY, data, 3, mixtures=2, ridge=1.0, shrinkage=1.0)
    means = mr.parameters(model).means
    means[2] += 1e4
    means[0, 1] -= 1e4
    model = mr.with_parameters(model, means=means)
    with pytest.warns(mr.DataWarning):
        result = mr.fit(model, data, 3)
    before, after = mr.parameters(model), mr.parameters(result.model)
    for name in "means", "coefficients", "covariances":
        for place in (2,), (0, 1):
            assert_array_equal(getattr(after, name)[place], getattr(before, name)[place])
    assert_array_equal(after.transitions[2], before.transitions[2])
    assert result.unvisited == (2,)
    assert any("component that no frame visits" in n and "state 0" in n for n in result.notes)


def test_three_frames_and_three_states():
    data = mr.sequences([1.0, 5, 2], aux=[0, 1, 3])
    result = trained(data)
    assert np.isfinite(result.objectives).all() and not result.falls
    assert_allclose(
        np.sort(mr.parameters(result.model).variances.ravel()), 1e-6 * np.var([1, 5, 2]), 1e-3
    )


@both_covariances
def test_the_floor_holds_for_a_column_that_is_constant_within_a_state(data, options):
    outputs = data.all_outputs.copy()
    for sequence in data.split(outputs):
        sequence[:12, 0] = 470
    data = dataclasses.replace(data, all_outputs=outputs)
    model, smallest, objectives = mr.regression_hmm(KEY, data, 3, **options), [], []
    for _ in range(8):
        result = quiet_fit(model, data, 1)
        model, objectives = result.model, [*objectives, *result.objectives]
        smallest.append(np.linalg.eigvalsh(model.emission.covariance.matrices()).min())
    assert_allclose([min(smallest), smallest[-1]], 1e-6, 1e-3)
    assert np.diff(objectives).min() > -0.01 and "at its floor" in " ".join(result.notes)


@both_covariances
@pytest.mark.parametrize(
    "second", [lambda u: u, lambda u: 7 - 3 * u, np.zeros_like], ids=["twice", "collinear", "zero"]
)
def test_a_redundant_regressor_costs_nothing(data, options, second):
    first = data.all_aux[:, 0]
    result = trained(dataclasses.replace(data, all_aux=np.c_[first, second(first)]), **options)
    assert_allclose(
        result.log_likelihoods, trained(data, active=[1, 0], **options).log_likelihoods, 1e-4
    )


def test_a_duplicated_output_with_full_covariance(data):
    first = data.all_outputs[:, :1]
    result = trained(dataclasses.replace(data, all_outputs=np.c_[first, first]), 30, **FULL)
    constant = trained(
        dataclasses.replace(data, all_outputs=np.c_[first, 0 * first + 1]), 30, **FULL
    )
    found, expected = mr.parameters(result.model), mr.parameters(constant.model)
    assert not result.falls
    assert_allclose(found.transitions, expected.transitions, atol=1e-3)
    assert_allclose(found.variances[:, 0], expected.variances[:, 0], 1e-2)


class Clumsy(GaussianMixture):
    """Its M-step moves the means the wrong way."""

    def update(self, statistics, frozen):
        return replace(self, means=self.means + 1)


def test_a_falling_objective_is_reported_and_never_called_converged():
    data = mr.sequences([1.0, 5, 2, 4])
    mixture = mr.regression_hmm(KEY, data, 1).emission
    clumsy = Clumsy(**{f.name: getattr(mixture, f.name) for f in dataclasses.fields(mixture)})
    with pytest.warns(mr.DataWarning, match="the objective fell"):
        result = mr.fit(mr.custom_hmm(data, clumsy, 1), data, 4)
    assert result.falls and not result.converged


@both_covariances
def test_a_wild_outlier_is_never_nan(data, options):
    model, outputs = trained(data, 2, **options).model, data.all_outputs.copy()
    outputs[data.starts[:3] + 5] = [[1e12, -1e12], [1e12, 1e12], [-1e12, 500]]
    totals = np.asarray(mr.log_likelihood(model, dataclasses.replace(data, all_outputs=outputs)))
    assert (totals[:3] < -1e18).all(), totals
    assert_allclose(totals[3:], np.asarray(mr.log_likelihood(model, data))[3:], 1e-5)
    outputs[data.starts[1] + 5] = 1e30
    with pytest.raises(mr.InputError, match=r"sequence 1, frame 5: column 0 .* is 1e\+30"):
        mr.log_likelihood(model, dataclasses.replace(data, all_outputs=outputs))
