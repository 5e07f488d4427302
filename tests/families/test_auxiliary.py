import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import mrhmm_jax as mr
from tests.contract import Contract, planted_data, quiet_fit
from tests.families.textbook import (
    Gaussians,
    JointHMM,
    assert_same_gaussians,
    with_gaps,
)
from tests.oracles import part_weights, sequence_frames

KEY = jax.random.key(0)
OBSERVED = planted_data()
GAPPY = dataclasses.replace(OBSERVED, all_aux=with_gaps(OBSERVED.all_aux, 0.3))


def assert_follows_textbook(start, data, iterations=3):
    textbook, result = JointHMM(start, data), quiet_fit(start, data, iterations)
    expected = [textbook.step() for _ in range(iterations)]
    assert_allclose(result.log_likelihoods, expected, rtol=1e-5)
    assert_same_gaussians(result.model.emission.conditional, textbook.outputs)
    assert_same_gaussians(result.model.emission.auxiliary, textbook.aux)


class AuxiliaryContract(Contract):
    def test_em_equals_a_float64_loop(self, start, data):
        assert_follows_textbook(start, data)


class TestJointWithGaps(AuxiliaryContract):
    def build(self, key, data):
        return mr.auxiliary_hmm(key, data, 3, mixtures=2)

    @pytest.fixture(scope="class")
    @classmethod
    def data(cls):
        return GAPPY

    def test_marginalising_equals_numerical_integration(self, model, data):
        outputs, density = map(Gaussians.of, (model.emission.conditional, model.emission.auxiliary))
        frames = sequence_frames(model, data.outputs[0], data.aux[0])
        assert len(np.unique(np.isnan(frames.aux), axis=0)) == 4
        grid, step = np.linspace(-7, 7, 141, retstep=True)
        scores = part_weights(model, frames)[0][..., 0]
        for (time, state), found in np.ndenumerate(scores):
            axes = [grid if np.isnan(value) else [value] for value in frames.aux[time]]
            points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
            deviations = np.sqrt(density.covariances[state, 0].diagonal())
            terms = norm.logpdf(points, density.regression[state, 0, :, 0], deviations).sum(1)
            means = np.einsum("cdi,pi->pcd", outputs.regression[state], np.insert(points, 0, 1, 1))
            deviations = np.sqrt(outputs.covariances[state].diagonal(0, 1, 2))
            terms = terms[:, None] + norm.logpdf(frames.outputs[time], means, deviations).sum(-1)
            volume = step ** np.isnan(frames.aux[time]).sum()
            expected = logsumexp(terms, b=volume * outputs.weights[state])
            assert_allclose(found, expected, 1e-4, 1e-4)

    @pytest.mark.parametrize("slopes", [[[1, 2], [-1, 1]], [[1, 2], [1, 2]]])
    def test_outputs_that_a_nearly_determines_stay_exact(self, data, slopes):
        noise = 0.003 * np.random.default_rng(1).normal(size=data.all_outputs.shape)
        outputs = OBSERVED.all_aux @ slopes + noise
        data = dataclasses.replace(data, all_outputs=outputs)
        # More components than the one line that these data lie on would die or collapse.
        tight = quiet_fit(mr.auxiliary_hmm(KEY, data, 1), data, 25).model
        assert np.exp(tight.emission.conditional.covariance.log_scales()).min() < 0.01
        assert_follows_textbook(tight, data, 2)

    def test_a_hidden_model_needs_no_aux(self, model, data, tmp_path):
        mr.save(tmp_path / "hidden.mrhmm", mr.hide_auxiliary(model))
        hidden, alone = mr.load(tmp_path / "hidden.mrhmm"), mr.sequences(data.outputs)
        textbook = JointHMM(model, dataclasses.replace(data, all_aux=data.all_aux * np.nan))
        result = quiet_fit(hidden, alone, 2)
        assert_allclose(result.log_likelihoods, [textbook.step(), textbook.step()], rtol=1e-5)
        drawn = mr.sample(KEY, hidden, lengths=data.lengths).data
        assert_allclose(drawn.all_outputs.std(0), data.all_outputs.std(0), rtol=0.2)

    def test_training_stops_one_iteration_after_a_gain_below_a_thousandth(self, start, data):
        result = mr.fit(start, data, tolerance=1e-3, tolerance_units="user")
        gains = np.diff(result.log_likelihoods) / np.abs(result.log_likelihoods[:-1])
        assert result.converged and gains[-1] < 1e-3 <= gains[:-1].min()
        once_more = quiet_fit(start, data, len(gains) + 1).model
        assert_allclose(
            result.model.emission.conditional.means, once_more.emission.conditional.means
        )


class TestIndependent(AuxiliaryContract):
    def build(self, key, data):
        return mr.auxiliary_hmm(key, data, 3, dependence="independent", covariance="full")

    def test_zero_regression_gives_the_baseline_posteriors(self, start, data):
        baseline = mr.regression_hmm(KEY, data, 3, columns=[], covariance="full")
        found, expected = (np.vstack(mr.posteriors(each, data)) for each in (start, baseline))
        assert_allclose(found, expected, atol=1e-5)


class TestSeparate(AuxiliaryContract):
    def build(self, key, data):
        return mr.auxiliary_hmm(key, data, 3, dependence="separate")

    def test_hiding_leaves_the_outputs_mixture(self, model):
        assert jax.tree.all(
            jax.tree.map(
                np.array_equal, mr.hide_auxiliary(model).emission, model.emission.conditional
            )
        )


@pytest.mark.parametrize(
    ("dependence", "covariance", "missing_outputs"),
    [("joint", "full", 0), ("joint", "full", 0.2), ("independent", "diag", 0.2)],
)
def test_em_with_gaps_equals_a_float64_loop(dependence, covariance, missing_outputs):
    data = dataclasses.replace(GAPPY, all_outputs=with_gaps(GAPPY.all_outputs, missing_outputs, 1))
    start = mr.auxiliary_hmm(KEY, data, 2, dependence=dependence, covariance=covariance)
    assert_follows_textbook(start, data)


@pytest.mark.parametrize("dependence", ["joint", "separate", "independent"])
def test_planted_parameters_are_recovered_with_a_third_of_a_hidden(dependence):
    random = np.random.default_rng(2)
    states = np.repeat(random.integers(2, size=800), 10)
    centres = np.array([-1.0, 1.0]) * (dependence != "independent")
    slopes = np.array([[1.0, -0.5], [0.3, 0.8]]) * (dependence != "separate")
    means, aux = np.array([[-5.0, -5.0], [5.0, 5.0]]), random.normal(centres[states], 0.7)
    outputs = random.normal(means[states] + slopes[states] * aux[:, None], 0.5)
    data = mr.sequences(outputs, aux=with_gaps(aux, 1 / 3), lengths=[100] * 80)
    model = mr.fit(mr.auxiliary_hmm(KEY, data, 2, dependence=dependence), data, 20).model
    found = mr.parameters(model)
    order = np.argsort(found.means[:, 0])
    assert_allclose(found.means[order], means, atol=0.06)
    assert_allclose(found.coefficients[order].sum(-1), slopes, atol=0.05)
    assert_allclose(found.variances, 0.25, atol=0.03)
    density, units = Gaussians.of(model.emission.auxiliary), model.aux_units
    found_centres = np.resize(units.to_user(density.regression[:, 0, 0]), 2)
    assert_allclose(found_centres[order], centres, atol=0.05)
    assert_allclose(density.covariances * units.spread**2, 0.49, atol=0.04)


def test_parameter_counts_are_those_of_the_papers_tables():
    """41 phones of three states and two silences, 21 features, and 4 components."""
    random = np.random.default_rng(0)
    data = mr.sequences(random.normal(size=(750, 21)), aux=random.normal(size=750))
    baseline = mr.regression_hmm(KEY, data, 125, columns=[], mixtures=4, topology="left_to_right")
    models = [
        mr.add_auxiliary(baseline, data, dependence=each)
        for each in ("joint", "separate", "independent")
    ]
    counts = [model.parameter_count() for model in (baseline, *models)]
    assert [round(count / 1000) for count in counts] == [21, 32, 22, 32]
    assert [count - counts[0] for count in counts[1:]] == [10500 + 250, 250, 10500 + 2]
    assert [mr.hide_auxiliary(model).parameter_count() for model in models] == [counts[0]] * 3


def test_mistakes_are_named():
    plain = mr.regression_hmm(KEY, OBSERVED, 3, columns=[])
    linear, cubic = (mr.add_regression(plain, OBSERVED, degree=each) for each in (1, 3))
    unknown = dataclasses.replace(OBSERVED, all_aux=OBSERVED.all_aux * [1, np.nan])
    for words, model, data, options in [
        ("dependence must be one of", plain, OBSERVED, {"dependence": "both"}),
        ("needs an aux column", plain, mr.sequences(OBSERVED.outputs), {}),
        ("column 1 is NaN in every frame", plain, unknown, {}),
        ("column 0 would be given a density twice", plain, OBSERVED, {"columns": [0, 0]}),
        ("needs an aux column", mr.add_modes(plain, OBSERVED), OBSERVED, {}),
        ("must be linear", cubic, OBSERVED, {}),
        ("does not regress on the same", linear, OBSERVED, {"dependence": "separate"}),
        ("have no use", plain, OBSERVED, {"dependence": "separate", "ridge": 1}),
    ]:
        with pytest.raises(mr.InputError, match=words):
            mr.add_auxiliary(model, data, **options)
    with pytest.raises(mr.InputError, match="no auxiliary variable to hide"):
        mr.hide_auxiliary(linear)
    with pytest.raises(mr.InputError, match="aux column 1 is NaN"):
        mr.log_likelihood(mr.add_auxiliary(linear, OBSERVED, columns=[0]), GAPPY)
