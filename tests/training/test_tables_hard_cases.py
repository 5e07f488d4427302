"""Ordinary input on which a fit could be wrong without a word."""

import warnings

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from tests.contract import quiet_fit
from tests.families.glm import published

KEY = jax.random.key(0)
Z = np.arange(500) // 50 % 2
E, NOISE, MORE = np.random.default_rng(0).normal(size=(3, 500))
BUILDERS = pytest.mark.parametrize("build", [mr.regression_hmm, mr.glm_hmm])


def least_squares(values, aux):
    design = np.column_stack([np.ones(len(aux)), (aux - aux.mean(0)) / aux.std(0)])
    left = values - design @ np.linalg.lstsq(design, values)[0]
    return -len(values) / 2 * (np.log(2 * np.pi * left.var()) + 1)


def total(model, data):
    return float(np.sum(mr.log_likelihood(model, data)))


def fitted(build, data, states, iterations=10, **options):
    return quiet_fit(build(KEY, data, states, **options), data, iterations)


@BUILDERS
def test_a_trend_beside_its_square(build):
    years = np.linspace(2000, 2020, 500)
    aux, values = np.column_stack([years, years**2]), 0.1 * (years - 2010) ** 2 + 0.3 * E
    data = mr.sequences(values, aux=aux)
    model = fitted(build, data, 1).model
    assert total(model, data) == pytest.approx(least_squares(values, aux), abs=0.05)
    assert_allclose(mr.parameters(model).coefficients.ravel(), [-402, 0.1], 0.01)


@BUILDERS
@pytest.mark.parametrize("seed", range(8))
def test_one_state_is_least_squares_however_the_aux_are_mixed(build, seed):
    random, aux = np.random.default_rng(seed), np.column_stack([NOISE, MORE])
    values = aux @ [2, -1] + E
    turns = np.linalg.qr(random.normal(size=(2, 2, 2)))[0]
    mixing = turns[0] * [1, 10 ** random.uniform(-3, 0)] @ turns[1]
    mixed = (aux @ mixing + 1e4 * random.normal(size=2)) * 10 ** random.uniform(-9, 9, 2)
    data = mr.sequences(values, aux=mixed)
    found = total(fitted(build, data, 1).model, data)
    assert found == pytest.approx(least_squares(values, aux), abs=0.02)


@BUILDERS
def test_a_regressor_that_varies_little_within_a_state(build):
    data = mr.sequences(20 * Z + 2 * E + 0.3 * NOISE, aux=1000 * Z + E)
    assert_allclose(mr.parameters(fitted(build, data, 2).model).coefficients, 2, 0.03)


@BUILDERS
def test_columns_are_matched_by_name(build, tmp_path):
    table = pd.DataFrame({"load": 3 * Z + 2 * NOISE + E, "temp": NOISE, "wind": MORE})
    data = mr.sequences(table[["load"]], aux=table[["temp", "wind"]])
    mr.save(tmp_path / "model", fitted(build, data, 2).model)
    model, swapped = mr.load(tmp_path / "model"), mr.from_table(table, "load", ["wind", "temp"])
    assert total(model, swapped) == total(model, data)
    assert mr.parameters(model).regressors == ("temp", "wind")
    assert all(name in mr.summary(model) for name in table)
    figure = mr.plot_states(model, swapped, tmp_path / "states.png")
    assert [axes.get_ylabel() for axes in figure.axes[:3]] == list(table)
    with pytest.raises(mr.InputError, match="'temp' is not among"):
        mr.log_likelihood(model, mr.from_table(table.assign(rain=E), "load", ["rain", "wind"]))


def test_series_are_aligned_by_their_index():
    days = pd.date_range("2020", periods=500)
    data = mr.sequences(pd.Series(E, days), aux=pd.Series(NOISE, days)[::-1])
    assert_allclose(data.all_aux[:, 0], NOISE)


@pytest.mark.parametrize("size", [1, 1e3])
def test_a_column_that_is_constant_but_for_rounding_is_constant(size):
    column = (size * E + 0.1) - size * E
    data = mr.sequences(column, aux=column)
    assert np.ptp(column) > 0 and np.ptp(data.all_outputs) == np.ptp(data.all_aux) == 0
    small = 1e6 + 1e-4 * E
    assert_allclose(mr.sequences(small).all_outputs[:, 0] - 1e6, small - 1e6)


def test_an_outlier_that_takes_a_state_is_named_and_student_resists_it():
    values = 3 * Z + E
    values[123] = 100
    data = mr.sequences(values)
    with pytest.warns(mr.DataWarning) as caught:
        mr.fit(mr.regression_hmm(KEY, data, 2), data)
    assert any("frame 123" in str(own.message) and "student" in str(own.message) for own in caught)
    model = fitted(mr.glm_hmm, data, 2, 40, outputs="student").model
    assert_allclose(np.sort(mr.parameters(model).means[:, 0]), [0, 3], atol=0.2)


@BUILDERS
def test_a_wild_outlier_does_not_raise_the_floor(build):
    values = 3 * Z + E
    values[123] = 1e6
    found = mr.parameters(fitted(build, mr.sequences(values), 3, 30).model)
    assert found.variances[found.means < 10].max() < 3.5


@BUILDERS
def test_aux_may_be_missing_where_the_outputs_are(build):
    values, aux = 2 * NOISE + E, NOISE.copy()
    values[::7] = aux[::7] = np.nan
    data, seen = mr.sequences(values, aux=aux), ~np.isnan(values)
    expected = least_squares(values[seen], aux[seen, None])
    assert total(fitted(build, data, 1).model, data) == pytest.approx(expected, abs=0.02)


def test_gaps_in_an_autoregression_are_counted():
    values = np.convolve(E, 0.6 ** np.arange(30))[:500]
    values[10::50] = np.nan
    data, usable = mr.sequences(values), ~np.isnan(values[1:] + values[:-1])
    with pytest.warns(mr.DataWarning, match="10 values are not scored"):
        model = mr.fit(mr.glm_hmm(KEY, data, 1, order=1), data).model
    expected = least_squares(values[1:][usable], values[:-1][usable, None])
    assert total(model, data) == pytest.approx(expected, abs=0.02)
    with pytest.warns(mr.DataWarning, match="10 frames follow a gap"):
        model = mr.fit(
            mr.partly_hidden_hmm(KEY, data, 1, lag=1, output_weight=1, arcs=None), data
        ).model
    assert_allclose(mr.parameters(model).coefficients, 0.6, atol=0.08)


def test_no_optimiser_can_beat_the_maximum():
    data = mr.sequences(3 * Z + E)
    best = fitted(mr.regression_hmm, data, 2, 30).model
    batch, optimiser = mr.pack(best, data), optax.adam(0.05)

    def step(carry, _):
        model, state = carry
        loss, gradient = eqx.filter_value_and_grad(lambda m: -mr.log_likelihood(m, batch).sum())(
            model
        )
        updates, state = optimiser.update(gradient, state)
        return (eqx.apply_updates(model, updates), state), -loss

    totals = jax.lax.scan(step, (best, optimiser.init(best)), length=200)[1]
    assert total(best, data) - 1 < totals[-1] and totals.max() < total(best, data) + 0.01


def test_em_crosses_a_plateau_and_says_when_it_runs_out():
    data = mr.from_table(published.RETURNS, "size")
    start = mr.regression_hmm(jax.random.key(1), data, 2)
    longest = quiet_fit(start, data, 300).log_likelihoods[-1]
    assert mr.fit(start, data, 300).log_likelihoods[-1] > longest - 0.2
    with pytest.warns(mr.DataWarning, match="not converged after 3 iterations"):
        mr.fit(start, data, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mr.fit(start, data, 3, tolerance=None)


@BUILDERS
def test_an_output_never_seen_in_a_state_is_flagged(build):
    table = pd.DataFrame({"first": 10 * Z + E, "second": np.where(Z, np.nan, NOISE)})
    data = mr.from_table(table, ["first", "second"])
    result = fitted(build, data, 2)
    state = mr.parameters(result.model).means[:, 0].argmax()
    assert f"second is never observed in state {state}" in mr.summary(result)
    with pytest.warns(mr.DataWarning) as caught:
        errors = mr.standard_errors(result.model, data).means
    assert any(f"means[{state}, 1]" in str(own.message) for own in caught)
    assert np.isnan(errors[state, 1]) and np.isnan(errors).sum() == 1


@BUILDERS
def test_categories_are_coded_and_redundant_dummies_are_not_counted(build):
    levels = pd.Series(np.array(["low", "mid", "top"])[np.arange(500) % 3], name="dose")
    values = np.arange(500) % 3 + E
    coded, full = (mr.sequences(values, aux=own) for own in (levels, pd.get_dummies(levels)))
    first, second = (fitted(build, data, 1).model for data in (coded, full))
    assert mr.parameters(first).regressors == ("dose=mid", "dose=top")
    assert first.parameter_count() == second.parameter_count() == 4
    assert total(first, coded) == pytest.approx(total(second, full), abs=0.01)


def test_limits_are_refused_at_once():
    data = mr.sequences(np.tile(E, 25), aux=np.tile(NOISE, 25))
    with pytest.raises(mr.InputError, match=r"10,?000"):
        mr.partly_hidden_hmm(KEY, data, 2, lag=10001)
    with pytest.raises(mr.InputError, match="16"):
        mr.regression_hmm(KEY, data, 2, degree=17)
