"""Families added to one another, with no class for any combination."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import norm

import mrhmm_jax as mr
from mrhmm_jax.core.parts import trainable
from mrhmm_jax.gaussian.wrappers import gaussians
from mrhmm_jax.pytrees import as_float, replace
from tests.contract import cut_short, planted_data, quiet_fit
from tests.oracles import enumerate_model, part_weights, sequence_frames

KEY = jax.random.key(0)
SPEAKER = 3

FAMILIES = {
    "regression": functools.partial(mr.add_regression, columns=[0]),
    "auxiliary": functools.partial(mr.add_auxiliary, columns=[0]),
    "network": functools.partial(mr.add_mean_network, KEY, columns=[1], width=2),
    "variances": functools.partial(mr.add_variance_regression, columns=[1]),
    "history": functools.partial(mr.add_history, lag=2, output_weight=0.4),
    "modes": functools.partial(mr.add_modes, modes=2, columns=[2]),
    "semi-tied": mr.add_affine,
    "speakers": functools.partial(mr.add_affine, column=SPEAKER, prior=10.0),
    "flows": mr.add_warps,
    "representations": functools.partial(mr.add_representations, representations=[[1, 2]], cells=2),
    "discrete": functools.partial(mr.add_discrete_auxiliary, column=1, bins=2),
    "covariates": functools.partial(mr.add_covariate_transitions, columns=[1]),
}
PAIRS = [
    *itertools.combinations(["regression", "history", "modes", "speakers", "flows"], 2),
    ("auxiliary", "semi-tied"),
    ("network", "variances"),
    ("variances", "flows"),
    ("regression", "representations"),
    ("discrete", "modes"),
    ("covariates", "history"),
]
ALL_FOUR = "regression", "history", "modes", "speakers"


@pytest.fixture(scope="module")
def data():
    data = planted_data(aux=4)
    aux = data.all_aux.copy()
    aux[:, SPEAKER] = np.repeat(np.arange(len(data)) % 3, data.lengths)
    return dataclasses.replace(data, all_aux=aux)


def composed(data, names, states=3):
    model = mr.regression_hmm(KEY, data, states, columns=[], mixtures=2)
    for name in names:
        model = FAMILIES[name](model, data)
    return model


def jittered(model):
    """Every family starts out switched off, so move all the parameters."""
    random = np.random.default_rng(0)

    def move(free, leaf):
        return as_float(np.asarray(leaf) + 0.1 * random.normal(size=leaf.shape)) if free else leaf

    return jax.tree.map(move, trainable(model), model)


@pytest.mark.parametrize("names", PAIRS, ids="+".join)
def test_a_pair_of_families_equals_the_sum_over_all_paths(data, names):
    model, tiny = jittered(composed(data, names)), cut_short(data, [5, 4])
    expected = [each.log_likelihood for each in enumerate_model(model, tiny[:2])]
    assert_allclose(np.asarray(mr.log_likelihood(model, tiny))[:2], expected, 2e-5, 1e-3)


@pytest.fixture(scope="module")
def together(data):
    return quiet_fit(composed(data, ALL_FOUR), data, 5)


def test_all_four_ideas_train_together(together, data):
    assert (np.diff(together.objectives) > 0).all(), together.objectives
    warp = together.model.emission
    mixture = warp.emission.conditional
    assert np.abs(np.asarray(warp.matrices)[:3] - np.eye(2, 3)).max((1, 2)).min() > 0.01
    assert np.asarray(mixture.coefficients).all() and mixture.coefficients.shape[-1] == 3
    assert np.ptp(np.asarray(mixture.log_weights), axis=1).max() > 0.01


def test_all_four_ideas_give_the_formula_written_out(together, data):
    model = together.model
    frames = sequence_frames(model, data.outputs[1], data.aux[1])
    matrix = np.asarray(model.emission.matrices, float)[1]
    warped = frames.outputs @ matrix[:, :2].T + matrix[:, 2]

    def log_density(mixture, regressors):
        means = np.asarray(mixture.means) + np.einsum(
            "scdr,tr->tscd", mixture.coefficients, regressors
        )
        deviations = np.exp(np.asarray(mixture.covariance.log_deviations))
        densities = norm(means, deviations).logpdf(warped[:, None, None]).sum(-1)
        return logsumexp(densities[:, :, None] + np.asarray(mixture.log_weights), -1)

    conditional, plain = gaussians(model.emission)
    share = np.where(frames.position >= 2, 0.4, 0)[:, None, None]
    rate = model.modes.emission
    expected = (
        share * log_density(conditional, np.hstack([frames.aux[:, :1], frames.earlier[2]]))
        + (1 - share) * log_density(plain, frames.aux[:, :1])
        + np.linalg.slogdet(matrix[:, :2])[1]
        + norm(np.ravel(rate.means), np.exp(np.ravel(rate.covariance.log_deviations))).logpdf(
            frames.aux[:, 2, None, None]
        )
    )
    assert_allclose(part_weights(model, frames)[0], expected, 1e-4, 1e-3)


def test_all_four_ideas_adapt_save_and_load(together, data, tmp_path):
    shifted = dataclasses.replace(data, all_outputs=data.all_outputs + np.array([2, -2]))
    adapted = mr.adapt(together.model, shifted)
    mr.save(tmp_path / "model.mrhmm", adapted)
    totals = np.asarray(mr.log_likelihood(mr.load(tmp_path / "model.mrhmm"), shifted))
    assert_array_equal(totals, mr.log_likelihood(adapted, shifted))
    assert totals.sum() > np.sum(mr.log_likelihood(together.model, shifted)) + 20


def test_the_order_of_the_four_makes_no_difference(data):
    expected = jax.tree.structure(composed(data, ALL_FOUR))
    for names in itertools.permutations(ALL_FOUR):
        assert jax.tree.structure(composed(data, names)) == expected, names


@pytest.mark.parametrize(
    "names", [("semi-tied", "speakers"), ("flows",), ("variances",)], ids="+".join
)
def test_scoring_only_the_wanted_states_changes_nothing(data, names):
    random, model = np.random.default_rng(0), jittered(composed(data, names, states=70))
    dense = sequence_frames(model, data.all_outputs[:128], data.all_aux[:128])
    wanted = random.random((2, 70)) < [[0.1], [0.5]]
    used = np.repeat(wanted, 64, 0)

    @jax.jit
    def results(emission, frames, posteriors):
        return emission.scores(frames) * used, emission.statistics(frames, posteriors)

    posteriors = as_float(used * random.random(used.shape))
    sparse = results(model.emission, replace(dense, wanted=wanted), posteriors)
    expected = results(model.emission, dense, posteriors)
    for found, own in zip(jax.tree.leaves(sparse), jax.tree.leaves(expected), strict=True):
        assert_allclose(found, own, 1e-3, 1e-4 * np.abs(own).max())
