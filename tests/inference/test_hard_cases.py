"""Inputs that break a careless recursion, in float32."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from mrhmm_jax.numerics import log_sum

FIRST, LAST = np.float32([0, -np.inf]), np.float32([-np.inf, 0])
EVEN = np.log(np.full((2, 2), 0.5, np.float32))


@pytest.mark.parametrize("score", [-50, -200, -1e6])
def test_the_best_scoring_state_is_unreachable(score):
    found = mr.forward_backward(FIRST, EVEN, np.float32([[score, 0]]))
    assert found.log_likelihood == score
    assert_array_equal(found.posteriors, [[1, 0]])


def test_one_frame():
    found = mr.forward_backward(np.log([0.2, 0.8]), EVEN, np.log([[0.5, 0.25]]))
    assert_allclose(found.log_likelihood, np.log(0.3), 1e-6)
    assert_allclose(found.posteriors, [[1 / 3, 2 / 3]], 1e-6)
    assert not np.any(np.asarray(found.arc_counts))


def test_a_sequence_shorter_than_its_model_is_impossible_and_never_nan():
    found = mr.forward_backward(FIRST, EVEN, np.zeros((1, 2)), log_final=LAST)
    assert found.log_likelihood == -np.inf
    assert_array_equal(found.posteriors, [[0, 0]])


def test_a_path_far_behind_wins_once_the_other_dies():
    stay, scores = np.stack([FIRST, LAST]), np.float32([[-300, 0], [-300, 0], [0, -np.inf]])
    found = mr.forward_backward(EVEN[0], stay, scores)
    assert_allclose(found.log_likelihood, -600 + np.log(0.5), 1e-6)
    assert_allclose(found.posteriors, [[1, 0]] * 3, atol=1e-6)


def test_arcs_that_vary_need_one_step_fewer_than_the_frames():
    with pytest.raises(ValueError):
        mr.forward_backward(FIRST, np.stack([EVEN] * 3), np.zeros((3, 2)))


def test_a_million_frames():
    from hmmlearn.hmm import GaussianHMM

    random, time = np.random.default_rng(0), 1_000_000
    peer = GaussianHMM(3, implementation="scaling")
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), 0.01 + 0.97 * np.eye(3)
    peer.means_, peer.covars_ = np.array([[-10.0], [0], [10]]), np.ones((3, 1))
    frames = peer.means_[random.integers(3, size=time // 50).repeat(50)]
    frames += random.normal(size=frames.shape)
    total, posteriors = peer.score_samples(frames)
    scores = np.float32(-0.5 * ((frames - peer.means_.T) ** 2 + np.log(2 * np.pi)))
    chain = np.log(peer.startprob_), np.log(peer.transmat_), scores
    program = jax.jit(mr.forward_backward).lower(*chain).compile()
    found = program(*chain)
    assert_allclose(found.log_likelihood, total, 1e-5)
    assert np.abs(np.asarray(found.posteriors) - posteriors).max() < 1e-4
    assert program.memory_analysis().temp_size_in_bytes < 12 * scores.nbytes


@pytest.mark.parametrize(
    ("name", "value"), [("length", 0), ("length", 4), ("states", [0, 2]), ("states", [-1, 0])]
)
def test_a_length_or_state_out_of_range_is_refused_or_impossible(name, value):
    def total(value):
        return mr.forward_backward(
            FIRST, EVEN, np.zeros((3, 2), np.float32), **{name: value}
        ).log_likelihood

    with pytest.raises(mr.InputError, match=name):
        total(np.array(value))
    assert jax.jit(total)(np.array(value)) == -np.inf


@pytest.mark.parametrize("states", [1, 2])
def test_the_smallest_loops_compile(states):
    scores = np.random.default_rng(0).normal(size=(300, states)).astype(np.float32)
    free = np.zeros(states, np.float32), np.zeros((states, states), np.float32)
    total = mr.forward_backward(*free, scores).log_likelihood
    assert_allclose(total, np.log(np.exp(scores).sum(1)).sum(), atol=1e-3)
    assert_array_equal(mr.viterbi(*free, scores).states, scores.argmax(1))


def test_the_curvature_of_a_scan_ignores_a_state_that_nothing_reaches():
    arcs = np.array([[0, -np.inf, 0], [0, -np.inf, 0], [0, -np.inf, 1]], np.float32)

    def total(scale):
        def step(belief, _):
            return log_sum(belief[:, None] + arcs) + scale, None

        return jax.numpy.exp(jax.lax.scan(step, scale * np.arange(3), length=3)[0]).sum()

    ends, rates = np.linalg.matrix_power(np.exp(arcs), 3).sum(1), 3 + np.arange(3)
    expected = ends @ (rates**2 * np.exp(0.1 * rates))
    assert_allclose(jax.jvp(jax.grad(total), (0.1,), (1.0,))[1], expected, 1e-5)
