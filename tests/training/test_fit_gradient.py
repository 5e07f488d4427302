import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from mrhmm_jax.pytrees import as_float
from tests.contract import compilations, cut_short
from tests.training.shared import DATA, arrays, gaussian

FRAMES = DATA.lengths.sum()
SGD = optax.sgd(1e-3)


def total(model, data=DATA):
    return np.asarray(mr.log_likelihood(model, data), float).sum()


@pytest.fixture(scope="module")
def optimum():
    return total(mr.fit(gaussian(), DATA, 50, None).model)


def test_adam_reaches_the_optimum_of_em(optimum):
    result = mr.fit_gradient(gaussian(), DATA, epochs=400, tolerance=1e-5)
    assert result.converged and len(result.objectives) < 400
    assert_allclose(result.log_likelihoods[0], total(gaussian()), 1e-6)
    assert_allclose(total(result.model), optimum, atol=1e-3 * FRAMES)
    for old, new in zip(arrays(gaussian()), arrays(result.model), strict=True):
        assert_array_equal(np.isneginf(old), np.isneginf(new))


def test_an_optimiser_with_a_line_search_works(optimum):
    result = mr.fit_gradient(gaussian(), DATA, optax.lbfgs(), 25)
    assert not result.falls
    assert_allclose(total(result.model), optimum, atol=1e-3 * FRAMES)


def test_minibatches_reach_it_too_and_follow_the_key(optimum):
    def trained(seed, epochs):
        key = jax.random.key(seed)
        return mr.fit_gradient(gaussian(), DATA, None, epochs, batch_size=4, key=key).model

    assert_allclose(total(trained(0, 40)), optimum, atol=0.02 * FRAMES)
    with compilations() as compiled:
        totals = [total(trained(seed, 2)) for seed in (0, 0, 1)]
    assert totals[0] == totals[1] != totals[2] and not compiled


@pytest.mark.parametrize(
    ("data", "batch_size", "steps"),
    [(DATA, None, 1), (DATA, 4, 3), ([DATA[:4], DATA[4:]], None, 2), ([DATA[:4], DATA[4:]], 4, 3)],
)
def test_a_step_follows_the_slope_of_the_objective_per_frame(data, batch_size, steps):
    start = gaussian(shrinkage=200.0)
    deviations = np.asarray(start.emission.covariance.log_deviations) + 0.3

    def shifted(change):
        where = lambda model: model.emission.covariance.log_deviations  # noqa: E731
        return eqx.tree_at(where, start, as_float(deviations + change))

    def objective(change):
        return mr.fit(shifted(change), DATA, 1).objectives[0] / FRAMES

    slope = (objective(0.01) - objective(-0.01)) / 0.02
    moved = mr.fit_gradient(shifted(0), data, SGD, 1, batch_size=batch_size).model
    change = (np.asarray(moved.emission.covariance.log_deviations) - deviations).sum()
    assert_allclose(change, steps * 1e-3 * slope, 0.02)


def test_weight_decay_spares_frozen_parts_settings_and_zeros():
    start = gaussian(variance_floor=0.5)
    decaying = optax.adamw(0.05, weight_decay=0.1)
    model = mr.fit_gradient(start, DATA, decaying, 20, frozen=lambda m: m.emission.means).model
    for part in lambda m: m.emission.means, lambda m: m.emission.priors, lambda m: m.output_units:
        assert [a.tobytes() for a in arrays(part(model))] == [
            a.tobytes() for a in arrays(part(start))
        ]
    assert np.isneginf(model.log_initial[1:]).all() and total(model) > total(start)
    assert_allclose((mr.parameters(model).variances / DATA.all_outputs.var(0)).min(), 0.5, 1e-4)


def test_an_impossible_sequence_is_named_and_skipped():
    with pytest.warns(mr.DataWarning, match="left out sequence 0"):
        result = mr.fit_gradient(gaussian(), cut_short(DATA, [2]), epochs=3)
    expected = mr.fit_gradient(gaussian(), DATA[1:], epochs=3)
    assert_allclose(result.log_likelihoods, expected.log_likelihoods, 1e-5)


def test_a_run_that_gets_worse_says_so():
    start = mr.fit(gaussian(), DATA).model
    with pytest.warns(mr.DataWarning, match="smaller learning rate"):
        result = mr.fit_gradient(start, DATA, epochs=2, tolerance=1.0)
    assert result.falls == (1,) and not result.converged


@pytest.mark.parametrize(
    "options",
    [{"epochs": 0}, {"batch_size": 0}, {"key": 1}, {"optimiser": optax.adam}, {"frozen": True}],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(mr.InputError, match=next(iter(options))):
        mr.fit_gradient(gaussian(), DATA, **options)
