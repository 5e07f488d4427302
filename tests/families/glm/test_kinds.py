import jax
import numpy as np
import pytest
import statsmodels.api as sm
from hmmlearn import hmm
from numpy.testing import assert_allclose
from scipy import special, stats

import mrhmm_jax as mr
from mrhmm_jax.families.glm import outcome
from mrhmm_jax.families.glm.kinds import Given
from tests.contract import quiet_fit

KEY = jax.random.key(0)
KINDS = [
    *("gaussian", "student", "von-mises", "bernoulli"),
    *("categorical", "gamma", "negative-binomial", "poisson"),
]


class _ThreeLevels:
    def __init__(self, logits):
        self.chances = special.softmax(np.insert(logits, 0, 0, -1), -1)

    def log(self, values):
        return np.log((self.chances * (values[..., None] == np.arange(3))).sum(-1))

    def cdf(self, values):
        return (self.chances * (values[..., None] >= np.arange(3))).sum(-1)

    def rvs(self, random_state):
        return random_state.multinomial(1, self.chances).argmax(-1)

    def stats(self):
        mean = self.chances @ np.arange(3)
        return mean, self.chances @ np.arange(3) ** 2 - mean**2


def distribution(kind, predictors, scale, shape):
    """SciPy's, with `log` for its density or mass. Only a category reads a second predictor."""
    if kind == "categorical":
        return _ThreeLevels(predictors)
    first = predictors[..., 0]
    found = {
        "gaussian": lambda: stats.norm(first, scale),
        "student": lambda: stats.t(shape, first, scale),
        "von-mises": lambda: stats.vonmises(shape, first),
        "bernoulli": lambda: stats.bernoulli(special.expit(first)),
        "gamma": lambda: stats.gamma(shape, scale=np.exp(first) / shape),
        "negative-binomial": lambda: stats.nbinom(shape, shape / (shape + np.exp(first))),
        "poisson": lambda: stats.poisson(np.exp(first)),
    }[kind]()
    found.log = getattr(found, "logpdf", None) or found.logpmf
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_scipys(kind):
    """From small counts and shapes to large ones, where float32 would lose the usual formulas."""
    random, own = np.random.default_rng(0), outcome.KINDS[kind]
    levels = [-1.0, 0.5, 3.0, 9.0] if own.link == "log" else [-1.0, 0.0, 0.5, 1.0]
    predictors = np.repeat(np.array([levels, levels[::-1]]).T[:, None], 4000, 1)
    predictors = predictors[..., : 1 + (kind == "categorical")]
    scale, shape = np.full((4, 1), 0.7), np.array([[6.0], [8.0], [40.0], [150.0]])
    peer = distribution(kind, predictors, scale, shape)
    values = peer.rvs(random_state=random).astype(np.float32)

    @jax.jit
    def ours(values, given):
        found = own.log_density(values, given), own.below(values, given)
        return *found, own.moments(given), own.sample(KEY, given)

    logs, below, moments, drawn = ours(values, Given(predictors.swapaxes(1, 2), scale, shape))
    assert_allclose(logs, peer.log(values.astype(float)), atol=3e-4)
    lowest = peer.cdf(-np.pi) if kind == "von-mises" else 0
    assert_allclose(below, peer.cdf(values.astype(float)) - lowest, atol=5e-3)
    mean, variance = (values.mean(1), values.var(1)) if kind == "von-mises" else peer.stats()
    if kind != "von-mises":
        assert_allclose(moments, (mean, variance), 1e-4, 1e-6)
    for state in range(4):
        assert stats.ks_2samp(drawn[state], values[state]).pvalue > 1e-3


FAMILIES = sm.families


@pytest.mark.parametrize(
    ("kind", "fit_peer"),
    [
        ("poisson", lambda y, x: sm.Poisson(y, x).fit(disp=0)),
        ("bernoulli", lambda y, x: sm.Logit(y, x).fit(disp=0)),
        ("categorical", lambda y, x: sm.MNLogit(y, x).fit(disp=0)),
        ("negative-binomial", lambda y, x: sm.NegativeBinomial(y, x).fit(disp=0, maxiter=500)),
        ("gamma", lambda y, x: sm.GLM(y, x, FAMILIES.Gamma(FAMILIES.links.Log())).fit()),
    ],
)
def test_one_state_is_statsmodels_regression(kind, fit_peer):
    random = np.random.default_rng(0)
    aux = random.normal(size=(600, 2)) * [1, 10] + [0, 30]
    predictors = [1.0, 0.5] + (aux - [0, 30]) @ [[0.6, -0.5], [0.03, 0.05]]
    values = distribution(kind, predictors, 1, 3.0).rvs(random_state=random)
    data, peer = mr.sequences(values, aux=aux), fit_peer(values, sm.add_constant(aux))
    result = mr.fit(mr.glm_hmm(KEY, data, 1, kind), data, 200, 1e-8)
    found = mr.parameters(result.model)
    table = np.column_stack([found.means[0], found.coefficients[0]])
    assert result.converged and not result.falls
    assert_allclose(table, peer.params[:3].T.reshape(table.shape), 5e-3, 2e-3)
    if kind != "gamma":  # statsmodels does not maximise its shape.
        assert result.log_likelihoods[-1] == pytest.approx(peer.llf, abs=0.01)


@pytest.mark.parametrize("kind", ["poisson", "categorical"])
def test_em_follows_hmmlearn(kind):
    random = np.random.default_rng(0)
    states = np.repeat(random.integers(2, size=30), 10)
    values = distribution(kind, np.array([[0.0, 2], [2, -1]])[states], 1, 1).rvs(
        random_state=random
    )
    data = mr.sequences(values, lengths=[100, 200])
    start = mr.glm_hmm(KEY, data, 2, kind)
    options = {"n_iter": 8, "tol": -np.inf, "init_params": ""}
    peer = (hmm.PoissonHMM if kind == "poisson" else hmm.CategoricalHMM)(2, **options)
    name = "lambdas_" if kind == "poisson" else "emissionprob_"

    def emitted(found):
        return np.exp(found.means) if kind == "poisson" else _ThreeLevels(found.means).chances

    first = mr.parameters(start)
    peer.startprob_, peer.transmat_ = first.initial, first.transitions
    setattr(peer, name, emitted(first))
    peer.fit(values[:, None], [100, 200])
    result = quiet_fit(start, data, 8)
    assert_allclose(result.log_likelihoods, peer.monitor_.history, 1e-5)
    assert_allclose(emitted(mr.parameters(result.model)), getattr(peer, name), 1e-4)
    assert_allclose(mr.parameters(result.model).transitions, peer.transmat_, 1e-3)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        ([1, 2.5, 3], {"outputs": "poisson"}, "frame 1: output 0 is 2.5.*whole numbers"),
        ([1, 0, 3], {"outputs": "gamma"}, "above 0"),
        ([1, 0, 2], {"outputs": "bernoulli"}, "0 and 1"),
        ([10, 90, 270], {"outputs": "von-mises"}, "radians"),
        ([1, 2, 3], {"outputs": "normal"}, "gaussian"),
        ([1, 2, 3], {"outputs": ["poisson"] * 2}, "1"),
        ([1, 2, 3], {"shared": "slope"}, "variance"),
        ([1, 2, 3], {"order": 3}, "no sequence is longer"),
        ([1, 2, 3], {"order": 1, "form": "mean", "outputs": "poisson"}, "Gaussian outputs"),
        ([0, 1, 2], {"order": 1, "outputs": "categorical"}, "categorical"),
    ],
)
def test_refusals(values, options, words):
    with pytest.raises(mr.InputError, match=words):
        mr.glm_hmm(KEY, mr.sequences(np.array(values)), 2, **options)
