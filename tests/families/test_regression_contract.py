import mrhmm_jax as mr
from tests.contract import Contract


class TestDiagonalMixtures(Contract):
    def build(self, key, data):
        return mr.regression_hmm(key, data, 3, mixtures=2)


class TestFullLeftToRightWithPriors(Contract):
    def build(self, key, data):
        priors = {"ridge": 2.0, "shrinkage": 3.0, "transition_prior": 0.5}
        return mr.regression_hmm(
            key, data, 3, covariance="full", topology="left_to_right", **priors
        )
