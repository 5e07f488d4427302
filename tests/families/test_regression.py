import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_normal

import mrhmm_jax as mr
from mrhmm_jax.pytrees import as_float, replace
from tests.contract import planted_data, quiet_fit
from tests.oracles import looped_posteriors, product_chain

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def data():
    return planted_data()


def component_weights(model, data, outputs, inputs):
    mixture = model.emission
    regression = np.concatenate([np.asarray(mixture.means)[..., None], mixture.coefficients], -1)
    scores = np.zeros((len(outputs), *regression.shape[:2]))
    for place in np.ndindex(regression.shape[:2]):
        density = multivariate_normal(cov=mixture.covariance.matrices()[place])
        scores[:, *place] = density.logpdf(outputs - inputs @ regression[place].T)
    scores += np.asarray(mixture.log_weights)[:, 0]
    initial, arcs, _, final = product_chain(model, data, 0)
    by_state = data.split(np.logaddexp.reduce(scores, -1))
    states = [looped_posteriors(initial, arcs[0], each, final)[1] for each in by_state]
    return np.concatenate(states)[..., None] * softmax(scores, -1)


def looped_step(model, data, covariance, ridge=0, shrinkage=0, regressed=(1, 1), groups=None, **_):
    """The M-step in standard units, as one least-squares problem over every free coefficient."""
    outputs = model.output_units.to_standard(data.all_outputs)
    inputs = np.c_[np.ones(len(outputs)), model.aux_units.to_standard(data.all_aux)]
    weights = component_weights(model, data, outputs, inputs)
    shape, unknowns = (*weights.shape[1:], 2, 3), {}
    numbers = np.full(shape, -1)
    for state, component, output, column in np.ndindex(shape):
        if column == 0 or regressed[output]:
            owner = groups[state] if groups and column else (state, component)
            number = unknowns.setdefault((owner, output, column), len(unknowns))
            numbers[state, component, output, column] = number
    places = (numbers[..., None] == np.arange(len(unknowns))).astype(float)
    rows, targets, penalised = [], [], np.sqrt(ridge) * np.eye(3)[1:]
    for place in np.ndindex(shape[:2]):
        whitening = np.linalg.inv(np.linalg.cholesky(model.emission.covariance.matrices()[place]))
        root = np.sqrt(weights[:, *place])[:, None]
        design = np.einsum(
            "ed,fi,diu->feu", whitening, np.r_[root * inputs, penalised], places[place]
        )
        rows.append(design.reshape(-1, len(unknowns)))
        targets.append((np.r_[root * outputs, np.zeros((2, 2))] @ whitening.T).ravel())
    regression = places @ np.linalg.lstsq(np.concatenate(rows), np.concatenate(targets))[0]
    residuals = outputs[:, None, None] - np.einsum("scdi,fi->fscd", regression, inputs)
    scatter = np.einsum("fsc,fscd,fsce->scde", weights, residuals, residuals)
    scatter += ridge * regression[..., 1:] @ regression[..., 1:].mT
    scatter += shrinkage * np.diag(model.emission.priors.target_variances)
    matrices = scatter / (weights.sum(0) + shrinkage)[..., None, None]
    shares = weights.sum(0) / weights.sum((0, 2))[:, None]
    return shares, regression, matrices * (np.eye(2) if covariance == "diag" else 1)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "diag", "mixtures": 2, "ridge": 7.0, "shrinkage": 5.0},
        {"covariance": "diag", "mixtures": 2, "ridge": 3.0, "groups": "aba", "regressed": [0, 1]},
        {"covariance": "full", "shrinkage": 5.0, "regressed": [0, 1]},
        {"covariance": "full", "mixtures": 2, "ridge": 7.0, "groups": "aba"},
    ],
    ids=str,
)
def test_an_m_step_equals_a_float64_loop(data, options):
    tied = {"groups": list(options["groups"])} if "groups" in options else {}
    model = quiet_fit(mr.regression_hmm(KEY, data, 3, **options | tied), data, 2).model
    shares, regression, matrices = looped_step(model, data, **options)
    found = quiet_fit(model, data, 1).model.emission
    assert_allclose(np.exp(found.log_weights)[:, 0], shares, atol=1e-4)
    assert_allclose(found.means, regression[..., 0], atol=1e-4)
    assert_allclose(found.coefficients, regression[..., 1:], atol=1e-4)
    assert_allclose(found.covariance.matrices(), matrices, atol=1e-4)


@pytest.mark.parametrize("groups", [None, list("aba")])
def test_a_ridge_for_each_output_is_each_of_them_alone(data, groups):
    model = quiet_fit(mr.regression_hmm(KEY, data, 3, ridge=1.0, groups=groups), data, 2).model
    ridges = np.array([2.0, 90.0], np.float32)
    model = eqx.tree_at(lambda own: own.emission.priors.ridge, model, ridges)
    result = quiet_fit(model, data, 1)
    for output, ridge in enumerate(ridges):
        _, regression, matrices = looped_step(model, data, "diag", ridge, groups=groups)
        found = result.model.emission
        assert_allclose(found.coefficients[:, :, output], regression[:, :, output, 1:], atol=1e-4)
        assert_allclose(
            found.covariance.matrices()[:, :, output], matrices[:, :, output], atol=1e-4
        )
    assert not quiet_fit(model, data, 6).falls


def test_planted_parameters_are_recovered():
    random = np.random.default_rng(0)
    matrix, means = (
        np.array([[8, 2, 0], [1, 8, 1], [3, 0, 7]]) / 10,
        np.array([[0, 9], [6, 0], [12, 12]]),
    )
    slopes, deviations = random.normal(size=(3, 2, 2)), random.uniform(0.5, 1.5, (3, 2))
    states = np.zeros(4000, int)
    for time in range(1, len(states)):
        states[time] = random.choice(3, p=matrix[states[time - 1]])
    aux, noise = random.normal(size=(2, len(states), 2))
    outputs = (
        means[states] + np.einsum("tda,ta->td", slopes[states], aux) + deviations[states] * noise
    )
    data = mr.sequences(outputs, aux, lengths=[100] * 40)
    result = mr.fit(mr.regression_hmm(KEY, data, 3), data)
    found = mr.parameters(result.model)
    order = np.argsort(found.means[:, 0])
    assert result.converged and "\nconverged after" in mr.summary(result)
    assert_allclose(found.transitions[order][:, order], matrix, atol=0.05)
    assert_allclose(found.means[order], means, atol=0.15)
    assert_allclose(found.coefficients[order], slopes, atol=0.15)
    assert_allclose(np.sqrt(found.variances[order]), deviations, 0.1)


def test_viterbi_training_is_least_squares_on_the_best_paths(data):
    model = mr.regression_hmm(KEY, data, 3)
    paths = np.concatenate(mr.best_paths(model, data))
    found = mr.parameters(mr.fit(model, data, 1, method="viterbi").model)
    for state in range(3):
        inputs = np.c_[np.ones(len(paths)), data.all_aux][paths == state]
        expected, squares, *_ = np.linalg.lstsq(inputs, data.all_outputs[paths == state])
        assert_allclose(found.coefficients[state], expected[1:].T, atol=1e-3)
        assert_allclose(found.variances[state], squares / len(inputs), 1e-4)
    gains = np.diff(quiet_fit(model, data, 6, method="viterbi").objectives)
    assert gains.min() > -0.01 and gains.sum() > 1


def test_splitting_keeps_each_states_mean_and_lets_training_gain(data):
    single = quiet_fit(mr.regression_hmm(KEY, data, 3), data, 20)
    before, after = mr.parameters(single.model), mr.parameters(mr.split_mixtures(single.model, 5))
    assert_allclose(np.sort(after.weights), [[1 / 8, 1 / 8, 1 / 4, 1 / 4, 1 / 4]] * 3, 1e-6)
    assert_allclose(np.einsum("sc,scd->sd", after.weights, after.means), before.means, 1e-6)
    assert_allclose(after.coefficients, before.coefficients[:, None].repeat(5, 1))
    double = quiet_fit(mr.split_mixtures(single.model, 2), data, 60).log_likelihoods
    assert_allclose(double[0], single.log_likelihoods[-1], atol=2)
    assert double[-1] > single.log_likelihoods[-1] + 2


def test_a_switched_off_regressor_and_a_new_regression_change_no_score(data):
    model = mr.regression_hmm(KEY, data, 3, active=[0, 0])
    tilted = replace(model.emission, coefficients=as_float(np.ones((3, 1, 2, 2))))
    added = mr.add_regression(mr.regression_hmm(KEY, data, 3, columns=()), data)
    totals = [
        quiet_fit(each, data, 1).log_likelihoods
        for each in (model, replace(model, emission=tilted), added)
    ]
    assert_allclose(totals[1:], totals[:2], 1e-6)


def test_starts_find_every_well_separated_cluster():
    random = np.random.default_rng(0)
    centres = 8.0 * np.array(list(np.ndindex(3, 3)))
    data = mr.sequences(centres[random.integers(9, size=900)] + random.normal(size=(900, 2)))
    for seed in range(10):
        model = mr.regression_hmm(jax.random.key(seed), data, 9)
        means = model.output_units.to_user(model.emission.means)
        assert np.linalg.norm(means - centres, axis=-1).min(0).max() < 3


def test_different_keys_give_different_starts():
    data = mr.sequences(np.random.default_rng(0).normal(size=(600, 2)))
    starts = [mr.regression_hmm(jax.random.key(seed), data, 4) for seed in (0, 1, 2, 3, 0)]
    means = np.array([start.emission.means for start in starts])[:, :, 0]
    apart = np.linalg.norm(means[:, None, :, None] - means[None, :, None], axis=-1).min(-1).max(-1)
    assert apart[0, 4] == 0 and apart[np.triu_indices(4, 1)].min() > 0.2


def test_starts_follow_uniform_segments_or_known_states():
    outputs = np.repeat([[30.0, 10, 20]], 4, 1).ravel()
    model = mr.regression_hmm(KEY, mr.sequences(outputs), 3, topology="left_to_right")
    assert_allclose(model.output_units.to_user(model.emission.means).ravel(), [30, 10, 20], 1e-5)
    known = mr.sequences(outputs, states=[1, -1, -1, -1, 2, *[-1] * 7])
    model = mr.regression_hmm(KEY, known, 3)
    assert_allclose(model.output_units.to_user(model.emission.means).ravel(), [20, 30, 10], 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 0}, "states must be a whole number"),
        ({"states": 2.0}, "states must be a whole number"),
        ({"mixtures": 400}, "1200 Gaussians cannot be estimated"),
        ({"states": 60, "topology": "left_to_right"}, "every sequence is shorter"),
        ({"covariance": "tied"}, "one of diag, full"),
        ({"topology": "ring"}, "one of ergodic"),
        ({"n_mix": 2}, "no option n_mix"),
        ({"variance_floor": 0}, "above 0"),
        ({"ridge": np.nan}, "ridge must be a number"),
        ({"columns": [2]}, "no aux column 2"),
        ({"columns": ["pitch"]}, "no aux column 'pitch'"),
        ({"degree": 99}, "at most 16"),
        ({"regressed": [0, 2]}, "only True and False"),
        ({"groups": [0, 1]}, "each of the 3 states"),
        ({"key": 0}, "random key"),
        ({"data": np.zeros((9, 2))}, "must come from `sequences"),
    ],
)
def test_a_mistake_is_named(data, options, message):
    with pytest.raises(mr.InputError, match=message):
        mr.regression_hmm(**{"key": KEY, "data": data, "states": 3} | options)


def test_an_emission_of_the_wrong_size_is_refused(data):
    emission = mr.regression_hmm(KEY, data, 2).emission
    assert mr.custom_hmm(data, emission, 2).states == 2
    with pytest.raises(mr.InputError, match=r"must give \[frames, states\]"):
        mr.custom_hmm(data, emission, 3)
