import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp

import mrhmm_jax as mr
from mrhmm_jax.pytrees import as_float, replace
from tests.contract import Contract, cut_short, planted_data, quiet_fit
from tests.families.textbook import Gaussians, arc_table, forward_backward, weighted_fit
from tests.oracles import log_softmax, part_weights, sequence_frames

KEY = jax.random.key(0)
DATA = planted_data(aux=0)
NO_PRIORS = {"shrinkage": 0, "ridge": 0, "arc_shrinkage": 0}


def equation_2(model, outputs, normalised=False):
    """Each frame's emission term and each step's arc term, in standard units."""
    x, states = model.output_units.to_standard(outputs), range(model.states)
    emission, arcs = model.emission, model.transitions
    conditional, plain = Gaussians.of(emission.conditional), Gaussians.of(emission.plain)
    b, c, a = Gaussians.of(arcs.by_state), Gaussians.of(arcs.by_arc), arc_table(arcs.base)[0]
    w_o, w_t = float(emission.weight), float(arcs.weight)
    scores, steps = np.zeros((len(x), len(states))), np.tile(a, (len(x) - 1, 1, 1))
    for t, i in itertools.product(range(len(x)), states):
        scores[t, i] = plain.log_density(i, x[t])
        if t >= emission.lag:
            given = conditional.log_density(i, x[t], x[t - emission.lag])
            scores[t, i] = w_o * given + (1 - w_o) * scores[t, i]
        if arcs.lag <= t < len(x) - 1:
            earlier = x[t - arcs.lag]
            c_i = np.array([c.log_density(j * len(states) + i, earlier) for j in states])
            b_i = logsumexp(a[i] + c_i) if normalised else b.log_density(i, earlier)
            steps[t, i] = w_t * (a[i] + c_i - b_i) + (1 - w_t) * a[i]
    return scores, steps


def sum_over_paths(model, outputs, normalised):
    scores, steps = equation_2(model, outputs, normalised)
    initial, terms = log_softmax(model.log_initial), []
    for path in itertools.product(range(model.states), repeat=len(outputs)):
        term = initial[path[0]] + scores[0, path[0]]
        for t, (i, j) in enumerate(itertools.pairwise(path)):
            term += steps[t, i, j] + scores[t + 1, j]
        terms.append(term)
    return logsumexp(terms) - len(outputs) * np.log(model.output_units.spread).sum()


def assert_sums_equation_2(model, data, lengths, normalised=False):
    data = cut_short(data, lengths)
    expected = [sum_over_paths(model, x, normalised) for x in data.outputs[: len(lengths)]]
    assert_allclose(np.asarray(mr.log_likelihood(model, data))[: len(lengths)], expected, 2e-5)


def weighted(model, transition_weight, output_weight):
    return replace(
        model,
        emission=replace(model.emission, weight=as_float(output_weight)),
        transitions=replace(model.transitions, weight=as_float(transition_weight)),
    )


class HistoryContract(Contract):
    @pytest.fixture(scope="class")
    @classmethod
    def data(cls):
        return DATA


class TestPrintedArcs(HistoryContract):
    skip_monotonicity = "b is fitted to the frames but divides the score, so EM need not climb"

    def build(self, key, data, **options):
        return mr.partly_hidden_hmm(key, data, 3, lag=2, **options)

    @pytest.mark.parametrize("weights", [(1, 0.2), (1, 1), (0, 1), (0.5, 0)])
    def test_likelihoods_are_equations_1_and_2_over_all_paths(self, model, data, weights):
        assert_sums_equation_2(weighted(model, *weights), data, [6, 3, 2, 1])

    def test_weights_of_zero_train_as_the_hmm(self, data):
        smoothed = self.build(KEY, data, transition_weight=0, output_weight=0, shrinkage=1.0)
        plain = mr.regression_hmm(KEY, data, 3, covariance="full", shrinkage=1.0)
        found, expected = (quiet_fit(each, data, 4).objectives for each in (smoothed, plain))
        assert_allclose(found, expected, rtol=1e-6)

    def test_an_update_is_the_weighted_fit_of_each_gaussian(self, data):
        data = data[[0, 1, 2, 3] * 3]
        model = quiet_fit(self.build(KEY, data, **NO_PRIORS), data, 1).model
        sums = dict.fromkeys(["conditional", "plain", "by_arc"], 0)
        for outputs in data.outputs[:4]:
            scores, steps = equation_2(model, outputs)
            _, visits, pairs = forward_backward(log_softmax(model.log_initial), steps, scores)
            x = model.output_units.to_standard(outputs)
            share = np.where(np.arange(len(x)) < 2, 1, 0.8)[:, None]
            for name, weights, rows in [
                ("conditional", visits[2:], np.hstack([x[:-2], x[2:]])),
                ("plain", visits * share, x),
                ("by_arc", pairs[1:].swapaxes(1, 2).reshape(-1, 9), x[:-2]),
            ]:
                rows = np.insert(rows, 0, 1, 1)
                sums[name] += np.einsum("ts,ti,tj->sij", weights, rows, rows)
        sums["by_state"] = sums["by_arc"].reshape(3, 3, 3, 3).sum(0)
        updated = quiet_fit(model, data, 1).model
        for name, moments in sums.items():
            found = Gaussians.of(
                getattr(updated.emission, name, None) or getattr(updated.transitions, name)
            )
            well_used = np.flatnonzero(moments[:, 0, 0] > 1)
            assert len(well_used) >= 3
            for row in well_used:
                regression, covariance = weighted_fit(moments[row], moments.shape[1] - 2, True)
                assert_allclose(found.regression[row, 0], regression, atol=1e-3)
                assert_allclose(found.covariances[row, 0], covariance, atol=1e-3)

    def test_an_arc_that_is_never_taken_keeps_its_plain_weight(self, start, data):
        table = np.array(start.transitions.base.log_weights)
        table[2, 0] = -200
        base = replace(start.transitions.base, log_weights=as_float(table))
        start = replace(start, transitions=replace(start.transitions, base=base))
        model = quiet_fit(start, data, 2).model
        arcs = part_weights(model, sequence_frames(model, data.outputs[0], data.aux[0]))[1]
        assert_allclose(arcs[:, 0, 0, 2], arc_table(model.transitions.base)[0, 0, 2], atol=1e-2)

    def test_only_densities_are_sampled(self, model):
        for weights, words in [((1, 1), "do not sum to one"), ((0, 0.2), "geometric mean")]:
            with pytest.raises(mr.InputError, match=words):
                mr.sample(KEY, weighted(model, *weights), lengths=[5])
        assert not weighted(model, 0, 1).needs().not_a_density

    def test_a_grid_of_weights_trains_under_one_vmap(self, data):
        def build(key, data, **weights):
            return self.build(KEY, data, **weights)

        pairs = [(0, 0), (0, 1), (1, 0.2)]
        grid = [{"transition_weight": w_t, "output_weight": w_o} for w_t, w_o in pairs]
        models = [build(KEY, data, **weights) for weights in grid]
        assert len({jax.tree.structure(model) for model in models}) == 1
        with pytest.warns(mr.DataWarning, match="cannot be compared"):
            study = mr.sweep(KEY, build, data, grid, iterations=3, tolerance=None)
        for found, model in zip(study.fits, models, strict=True):
            assert_allclose(found.log_likelihoods, quiet_fit(model, data, 3).log_likelihoods, 1e-5)


class TestNormalisedArcs(HistoryContract):
    """The contract's test of the integral also checks that these arcs sum to one."""

    def build(self, key, data):
        options = {"output_weight": 1, "arcs": "normalised", "covariance": "diag"}
        return mr.partly_hidden_hmm(key, data, 3, lag=2, **options)

    @pytest.mark.parametrize("weights", [(1, 1), (0.5, 0.2)])
    def test_likelihoods_are_equations_1_and_2_over_all_paths(self, model, data, weights):
        assert_sums_equation_2(weighted(model, *weights), data, [6, 3, 2, 1], normalised=True)

    def test_geometric_means_of_arcs_are_not_sampled(self, model):
        with pytest.raises(mr.InputError, match="geometric means"):
            mr.sample(KEY, weighted(model, 0.5, 1), lengths=[5])


@pytest.mark.parametrize(("lag", "arc_lag"), [(1, 0), (7, 3)])
def test_packed_sequences_score_as_separate_ones_at_every_lag(lag, arc_lag):
    model = mr.partly_hidden_hmm(KEY, DATA, 2, lag=lag, arc_lag=arc_lag, covariance="diag")
    random = np.random.default_rng(lag)
    model = jax.tree.map(
        lambda leaf: as_float(leaf + random.normal(0, 0.3, leaf.shape)) if leaf.ndim > 2 else leaf,
        model,
    )
    data = cut_short(DATA, [1, lag, lag + 1, *[10] * 9])
    initial, units = log_softmax(model.log_initial), np.log(model.output_units.spread).sum()
    for outputs, found in zip(
        data.outputs, np.asarray(mr.log_likelihood(model, data)), strict=True
    ):
        scores, steps = equation_2(model, outputs)
        assert_allclose(found, forward_backward(initial, steps, scores - units)[0], rtol=2e-5)


def test_a_planted_partly_hidden_model_is_recovered():
    random = np.random.default_rng(5)
    offsets, slopes, tilts = np.array([-4.0, 4.0]), np.array([0.4, -0.3]), np.array([0.3, -0.3])
    x, states = np.zeros((100, 80)), random.integers(2, size=80)

    def leaving(states, earlier):
        return expit(-2 + tilts[states] * earlier)

    for t in range(100):
        x[t] = random.normal(offsets[states] + slopes[states] * x[t - 3] * (t >= 3))
        states = states ^ (random.random(80) < leaving(states, x[t - 1] * (t >= 1)))
    data = mr.sequences(list(x.T))
    options = {"output_weight": 1, "arcs": "normalised", "covariance": "diag"}
    model = quiet_fit(mr.partly_hidden_hmm(KEY, data, 2, lag=3, **options), data, 20).model
    found = mr.parameters(model)
    order = np.argsort(found.means[:, 0])
    assert_allclose(found.means[order, 0], offsets, atol=0.1)
    assert_allclose(found.coefficients[order, 0, 0], slopes, atol=0.02)
    assert_allclose(found.variances, 1, atol=0.08)
    probe = np.array([-5.0, -3, 0, 3, 5, 0])[:, None]
    arcs = np.exp(part_weights(model, sequence_frames(model, probe, probe[:, :0]))[1][1:, 0])
    for state in 0, 1:
        expected = leaving(state, probe[:-1, 0])
        assert_allclose(arcs[:, order[state], order[1 - state]], expected, atol=0.05)


def test_the_default_priors_cope_with_fewer_frames_than_parameters():
    data = planted_data(dim=12, aux=0, count=4)
    few, unseen = data[:2], data[2:]
    plain = mr.regression_hmm(KEY, few, 3, topology="left_to_right")

    def unseen_score(**priors):
        start = mr.add_history(plain, few, output_weight=1, arcs=None, covariance="full", **priors)
        return quiet_fit(quiet_fit(start, few, 5).model, unseen, 1).log_likelihoods[0]

    # One Gaussian with no correlations and no states is the least that a model should beat.
    standard = plain.output_units.to_standard(unseen.all_outputs)
    naive = (-0.5 * standard**2 - np.log(plain.output_units.spread * np.sqrt(2 * np.pi))).sum()
    assert unseen_score(**NO_PRIORS) < naive < unseen_score()


def test_mistakes_are_named():
    plain = mr.regression_hmm(KEY, DATA, 3, covariance="full")
    for words, options in [
        ("lag must be a whole number", {"lag": 0}),
        ("no sequence is longer than the lag", {"lag": 50}),
        ("output_weight must be a number", {"output_weight": 1.5}),
        ("transition_weight must be a number", {"transition_weight": -1}),
        ("arcs must be one of", {"arcs": "normalized"}),
        ("ridge must be a number", {"ridge": -1}),
        ("cannot be made diagonal", {"covariance": "diag"}),
    ]:
        with pytest.raises(mr.InputError, match=words):
            mr.add_history(plain, DATA, **options)
    with pytest.raises(mr.InputError, match="already depends"):
        mr.add_history(mr.add_history(plain, DATA), DATA)
