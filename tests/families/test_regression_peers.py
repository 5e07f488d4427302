"""The plain and the regression HMM beside hmmlearn, dynamax and statsmodels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from tests.contract import planted_data

KEY = jax.random.key(0)


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_one_em_step_equals_hmmlearns(float64, covariance):
    from hmmlearn.hmm import GaussianHMM

    data = planted_data(aux=0)
    model = mr.regression_hmm(KEY, data, 3, covariance=covariance)
    start = mr.parameters(model)
    peer = GaussianHMM(3, covariance, n_iter=1, init_params="", covars_prior=0, covars_weight=0)
    peer.startprob_, peer.transmat_, peer.means_ = start.initial, start.transitions, start.means
    peer.covars_ = start.variances if covariance == "diag" else start.covariances
    peer.fit(data.all_outputs, data.lengths)
    result = mr.fit(model, data, 1)
    found = mr.parameters(result.model)
    assert_allclose(result.log_likelihoods, peer.monitor_.history, 1e-11)
    assert_allclose(found.initial, peer.startprob_, atol=1e-9)
    assert_allclose(found.transitions, peer.transmat_, atol=1e-9)
    assert_allclose(found.means, peer.means_, 1e-10)
    assert_allclose(found.covariances, peer.covars_, 1e-7)


def test_the_regression_model_agrees_with_dynamax():
    precision = jax.config.jax_default_matmul_precision
    from dynamax.hidden_markov_model import LinearRegressionHMM

    jax.config.update("jax_default_matmul_precision", precision)  # The import changes it.

    random = np.random.default_rng(0)
    outputs, aux = np.float32(random.normal(size=(2, 60, 2)))
    roots = random.normal(size=(3, 2, 2))
    given = {
        "initial": random.dirichlet(np.ones(3)),
        "transitions": random.dirichlet(np.ones(3), 3),
        "coefficients": random.normal(size=(3, 2, 2)),
        "means": random.normal(size=(3, 2)),
        "covariances": roots @ roots.mT + np.eye(2),
    }

    @jax.jit
    def theirs(values):
        peer = LinearRegressionHMM(3, 2, 2)
        names = (
            "initial_probs transition_matrix emission_weights emission_biases emission_covariances"
        )
        params, _ = peer.initialize(KEY, **dict(zip(names.split(), values, strict=True)))
        return peer.smoother(params, outputs, aux), peer.most_likely_states(params, outputs, aux)

    smoothed, path = theirs(list(given.values()))
    model, data = mr.from_parameters(**given), mr.sequences(outputs, aux)
    assert_allclose(mr.log_likelihood(model, data), [smoothed.marginal_loglik], 1e-5)
    assert_allclose(mr.posteriors(model, data)[0], smoothed.smoothed_probs, atol=1e-4)
    assert_array_equal(mr.best_paths(model, data)[0], path)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")
def test_the_federal_funds_rate_as_statsmodels_fits_it():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
    from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

    rate = np.array(fedfunds)
    peer = MarkovRegression(rate[1:], 2, exog=rate[:-1], switching_variance=True).fit(disp=0)
    stays, means, slopes, variances = peer.params.reshape(4, 2)
    data = mr.sequences(rate[1:], rate[:-1])
    model = mr.from_parameters(
        initial=peer.initial_probabilities,
        transitions=np.c_[stays, 1 - stays],
        means=means,
        coefficients=slopes,
        variances=variances,
        data=data,
    )
    assert_allclose(mr.fit(model, data, 1).log_likelihoods, peer.llf, 1e-5)
    filtered = mr.filter_states(model, data).states[0]
    assert_allclose(filtered, peer.filtered_marginal_probabilities, atol=1e-4)
    # Our own maximum is one for statsmodels too, but that its chain starts in the steady state.
    result = mr.fit(mr.regression_hmm(KEY, data, 2), data, 600, tolerance=None)
    found = mr.parameters(result.model)
    ours = found.transitions[:, 0], found.means, found.coefficients, found.variances
    ours = np.concatenate([each.ravel() for each in ours])
    polished = peer.model.fit(ours, em_iter=0, disp=0)
    assert_allclose(ours, polished.params, 0.03, 0.02)
    assert (
        0 < result.log_likelihoods[-1] - polished.llf < -np.log(min(polished.initial_probabilities))
    )
    assert polished.llf > peer.llf - 1e-3
