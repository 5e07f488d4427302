import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import mrhmm_jax as mr
from tests.contract import Contract, planted_data, quiet_fit
from tests.oracles import product_chain


class TestCovariateTransitions(Contract):
    def build(self, key, data):
        model = mr.regression_hmm(key, data, 3, columns=(), transition_prior=0.3)
        return mr.add_covariate_transitions(model, data, ridge=0.5)

    def test_the_covariates_of_a_frame_govern_the_step_out_of_it(self, model, data):
        slopes = np.random.default_rng(0).normal(size=(3, 3, 2))
        found = mr.parameters(model := mr.with_parameters(model, transition_coefficients=slopes))
        assert_allclose(found.transition_coefficients, slopes, 1e-5)
        tilt = np.einsum("ija,ta->tij", slopes, data.aux[0][:-1] - found.aux_centre)
        expected = softmax(np.log(found.transitions) + tilt, -1)
        assert_allclose(np.exp(product_chain(model, data, 0)[1]), expected, atol=1e-5)

    def test_em_reaches_a_maximum_of_the_objective(self, model, data):
        trained = quiet_fit(model, data, 150).model
        found, random = mr.parameters(trained), np.random.default_rng(1)
        objective = quiet_fit(trained, data, 1).objectives[0]
        for _ in range(8):
            slopes, matrix = 0.2 * random.normal(size=(3, 3, 2)), 0.1 * random.normal(size=(3, 3))
            for sign in -1, 1:
                moved = mr.with_parameters(
                    trained,
                    transitions=softmax(np.log(found.transitions) + sign * matrix, -1),
                    transition_coefficients=found.transition_coefficients + sign * slopes,
                )
                assert quiet_fit(moved, data, 1).objectives[0] < objective


def test_known_states_give_the_multinomial_regression_of_statsmodels():
    from statsmodels.discrete.discrete_model import MNLogit

    random, time = np.random.default_rng(2), 1500
    covariate, states = 3 * random.standard_t(4, size=time) + 20, np.zeros(time, int)
    slopes, logits = 0.3 * random.normal(size=(3, 3)), 1.5 * np.eye(3)
    for t, state in enumerate(states[:-1]):
        chances = softmax(logits[state] + slopes[state] * (covariate[t] - 20))
        states[t + 1] = random.choice(3, p=chances)
    data = mr.sequences(random.normal(size=time), covariate, states=states)
    model = mr.regression_hmm(jax.random.key(0), data, 3, columns=())
    result = mr.fit(mr.add_covariate_transitions(model, data), data, 60, tolerance=None)
    found = mr.parameters(result.model)
    assert not result.falls
    for state in range(3):
        leaving = np.flatnonzero(states[:-1] == state)
        inputs = np.c_[np.ones(len(leaving)), covariate[leaving] - found.aux_centre]
        expected = MNLogit(states[leaving + 1], inputs).fit(disp=0).params.T
        ours = np.c_[np.log(found.transitions[state]), found.transition_coefficients[state]]
        assert_allclose(ours[1:] - ours[0], expected, atol=2e-3)


def test_mistakes_are_named():
    data, bare = planted_data(), planted_data(aux=0)
    model = mr.regression_hmm(jax.random.key(0), bare, 3)
    with pytest.raises(mr.InputError, match="need an aux column"):
        mr.add_covariate_transitions(model, bare)
    with pytest.raises(mr.InputError, match="need `add_covariate_transitions`"):
        mr.with_parameters(model, transition_coefficients=np.zeros((3, 3)))
    driven = mr.add_covariate_transitions(model, data, columns=[1])
    with pytest.raises(mr.InputError, match="need fixed arcs"):
        mr.add_covariate_transitions(driven, data)
    with pytest.raises(mr.InputError, match=r"only the aux columns \[1\]"):
        mr.with_parameters(driven, transition_coefficients=np.ones((3, 3, 2)))
