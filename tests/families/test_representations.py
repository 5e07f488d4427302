import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import mrhmm_jax as mr
from mrhmm_jax.families.warped import jacobians
from tests.contract import Contract, planted_data, quiet_fit
from tests.oracles import part_weights, sequence_frames

KEY = jax.random.key(0)
MAP = np.array([[2.0, 1.5], [-0.5, 1.0]])
MATRICES = [np.eye(2, 3), MAP @ np.eye(2, 3)]


def planted(modes=1):
    """State 0 has axes of its own in the reference, states 1 and 2 in a linear view of it."""
    random = np.random.default_rng(0)
    states = np.repeat(random.integers(3, size=(8, 15)), 8, 1)
    noise = random.normal(size=(8, 120, 2)) * [1.0, 0.2]
    noise[..., 0] += 5 * random.integers(modes, size=states.shape)
    frames = np.where(states[..., None] == 0, noise, noise @ np.linalg.inv(MAP).T)
    frames += np.array([[0, 0], [25, 0], [0, 25]])[states]
    return mr.sequences(list(frames), aux=list(frames @ MAP.T + 50)), states.ravel()


def by_planted_state(model, data, states):
    found = np.concatenate(mr.best_paths(model, data))
    return [np.bincount(found[states == state]).argmax() for state in range(3)]


class TestRepresentations(Contract):
    def build(self, key, data):
        options = {"mixtures": 2, "shrinkage": 1.0}
        return mr.warped_hmm(key, data, 3, representations=[[0, 1]], cells=4, **options)

    def with_choices_of(self, model, start):
        return eqx.tree_at(lambda own: own.emission.merits, start, model.emission.merits)

    def test_a_constant_column_stays_finite(self, data):
        aux = [np.column_stack([each[:, 0], np.ones(len(each))]) for each in data.aux]
        with pytest.raises(mr.InputError, match="constant or collinear"):
            self.build(KEY, mr.sequences(data.outputs, aux=aux))

    def test_mixtures_find_their_planted_representations(self):
        data, states = planted(modes=2)
        result = quiet_fit(self.build(KEY, data), data, 8)
        order = by_planted_state(result.model, data, states)
        assert_array_equal(mr.chosen_representations(result.model)[order], [0, 1, 1])
        assert not result.falls


@pytest.fixture(scope="module")
def plain():
    data, _ = planted()
    return quiet_fit(mr.regression_hmm(KEY, data, 3, columns=[]), data, 5).model


@pytest.mark.parametrize("jacobian", ["pseudo-inverse", *jacobians.IN_EACH_CELL])
def test_each_estimate_is_exact_for_a_linear_view_and_gives_equations_2_and_4(plain, jacobian):
    data, states = planted()
    options = {"matrices": MATRICES} if jacobian == "pseudo-inverse" else {"cells": 1}
    start = mr.add_representations(plain, data, [[0, 1]], jacobian=jacobian, **options)
    assert_allclose(mr.log_likelihood(start, data), mr.log_likelihood(plain, data), 1e-5)
    model = quiet_fit(start, data, 1).model
    order = by_planted_state(model, data, states)
    assert_array_equal(mr.chosen_representations(model)[order], [0, 1, 1])
    scores = part_weights(model, sequence_frames(model, data.all_outputs, data.all_aux))[0]
    scores -= np.log(model.output_units.spread).sum()
    log_jacobian = -np.linalg.slogdet(MAP)[1]
    for state, number in enumerate(order):
        reference, view = data.all_outputs[states == state], data.all_aux[states == state]
        own, term = (view, log_jacobian) if state else (reference, 0)
        expected = norm(own.mean(0), own.std(0)).logpdf(own).sum(1) - term
        assert_allclose(scores[states == state, number, 0], expected, atol=0.02)
        lead = np.log(reference.std(0)).sum() - np.log(view.std(0)).sum() - log_jacobian
        assert_allclose(np.diff(np.asarray(model.emission.merits)[number]), lead, atol=0.01)


def test_each_cell_and_block_has_its_own_determinant():
    random = np.random.default_rng(0)
    side = random.choice([-1, 1], (600, 1))
    frames = random.normal(size=(600, 2)) + 8 * side
    view = np.where(side > 0, frames * [3, 0.5], frames) + 0.3 * random.normal(size=(600, 2))
    data = mr.sequences([frames], aux=[view])
    model = mr.regression_hmm(KEY, data, 2, columns=[])
    standard = model.output_units.to_standard(frames), model.aux_units.to_standard(view)
    codebook = jacobians.lbg_codebook(standard[0], 2)
    cells = [side[:, 0] * word[0] > 0 for word in codebook]
    assert_allclose(codebook, [standard[0][cell].mean(0) for cell in cells])
    labels = cells[1].astype(int)
    for column in 0, 1:
        x, y = (each[:, [column]] for each in standard)
        slopes = [np.polyfit(y[cell, 0], x[cell, 0], 1)[0] for cell in cells]
        ratios = [x[cell].std() / y[cell].std() for cell in cells]
        assert_allclose(jacobians.by_cell(jacobians.by_regression, x, y, labels, 2), np.log(slopes))
        assert_allclose(jacobians.by_cell(jacobians.by_covariance, x, y, labels, 2), np.log(ratios))
        back = [np.polyfit(x[cell, 0], y[cell, 0], 1)[0] for cell in cells]
        found = jacobians.by_cell(jacobians.by_reverse_regression, x, y, labels, 2)
        assert_allclose(found, -np.log(back))


def test_blocks_add_their_determinants_and_a_frame_takes_its_nearest_word(plain):
    data, states = planted()
    model = mr.add_representations(plain, data, [[0, 1]], cells=3, blocks=2)
    frames = sequence_frames(model, data.all_outputs, data.all_aux)
    found = jax.jit(lambda space, frames: space.view(frames)[1])(model.emission.spaces[1], frames)
    for state in range(3):
        own = states == state
        expected = np.log(frames.aux[own].std(0) / frames.outputs[own].std(0)).sum()
        assert_allclose(np.asarray(found)[own], expected, atol=1e-4)


def test_a_cell_with_few_frames_takes_the_estimate_from_all():
    x, y = np.random.default_rng(0).normal(size=(2, 50, 1))
    found = jacobians.by_cell(jacobians.by_covariance, x, y, (np.arange(50) < 2).astype(int), 3)
    assert_allclose(found[1:], np.log(x.std() / y.std()))


def test_the_pseudo_inverse_follows_equations_9_and_10_and_counts_the_deltas():
    reference, view = np.random.default_rng(0).normal(size=(2, 3, 8))
    expected = np.linalg.slogdet(reference @ view.T @ np.linalg.inv(view @ view.T))[1]
    assert_allclose(jacobians.by_pseudo_inverse(reference, view, 9), 3 * expected)


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ([0, 1], {}, "a list of aux columns for each"),
        ([], {}, "no representations"),
        ([[0]], {}, "has 1 columns, but there are 2 outputs"),
        ([[0, 2]], {}, "no aux column 2"),
        ([[0, 0]], {}, "collinear"),
        ([[0, 1]], {"jacobian": "exact"}, "jacobian must be one of"),
        ([[0, 1]], {"jacobian": "pseudo-inverse"}, "needs 2 matrices"),
        ([[0, 1]], {"jacobian": "pseudo-inverse", "matrices": [np.eye(3)] * 2}, "3 cepstra"),
        ([[0, 1]], {"bijection": abs}, "not both"),
    ],
)
def test_refusals(given, options, words):
    with pytest.raises(mr.InputError, match=words):
        mr.warped_hmm(KEY, planted_data(), 3, representations=given, **options)


def test_orders_that_cannot_work_are_refused(plain):
    data, _ = planted()
    model = mr.add_representations(plain, data, [[0, 1]], cells=1)
    for call, words in [
        (lambda: mr.add_affine(model, data), "either add_affine or"),
        (lambda: mr.add_representations(mr.add_affine(plain, data), data, [[0, 1]]), "either"),
        (lambda: mr.add_warps(model, data), "already have spaces"),
        (lambda: mr.add_regression(model, data, groups=[0, 0, 1]), "in groups"),
        (lambda: mr.chosen_representations(plain), "no representations"),
    ]:
        with pytest.raises(mr.InputError, match=words):
            call()


def test_a_nearly_singular_jacobian_is_warned_of_and_a_true_one_is_not(plain):
    data, _ = planted()
    options = {"jacobian": "pseudo-inverse", "matrices": MATRICES}
    with warnings.catch_warnings(action="error"):
        mr.add_representations(plain, data, [[0, 1]], **options)
    options["matrices"] = [MATRICES[0], MATRICES[1] * [1, np.exp(3), 1]]
    with pytest.warns(mr.DataWarning, match="nearly singular Jacobian.* 3.0 below"):
        mr.add_representations(plain, data, [[0, 1]], **options)
    options["matrices"] = [MATRICES[0], MATRICES[1] * [1, np.exp(-3), 1]]
    with pytest.warns(mr.DataWarning, match="3.0 above .* shun it"):
        mr.add_representations(plain, data, [[0, 1]], **options)
