"""The engine on random small chains, against every path written out in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import mrhmm_jax as mr
from tests.oracles import all_paths, dense_arcs, enumerate_paths, looped_posteriors

pytestmark = pytest.mark.usefixtures("float64")

NODES, TIME, CASES = 4, 5, 40
SUCCESSORS = np.array([[0, 2, 3], [1, 0, -1], [3, 1, -1], [3, 0, 2]])
BAND = np.where((band := np.arange(NODES)[:, None] + np.arange(3)) < NODES, band, -1)
TIES = np.array([0, 1, 0, 2])
KINDS = {  # Each node's successors, and whether the arcs vary.
    "dense": (np.tile(np.arange(NODES), (NODES, 1)), False),
    "dense, varying": (np.tile(np.arange(NODES), (NODES, 1)), True),
    "banded": (BAND, False),
    "sparse, varying": (SUCCESSORS, True),
}


def random_chains(kind):
    """Weights need not sum to one. Later cases have more zeros, and scores far apart."""
    random, (successors, varying) = np.random.default_rng(0), KINDS[kind]
    ramp = np.linspace(0, 1, CASES)

    def logs(*shape, zeros=0.5):
        values = np.log(random.uniform(size=(*shape, CASES)))
        return np.moveaxis(
            np.where(random.uniform(size=values.shape) < zeros * ramp, -np.inf, values), -1, 0
        )

    arcs = logs(*(TIME - 1,) * varying, *successors.shape)
    scores = logs(TIME, 3, zeros=0.1) * random.choice([1, 3, 800], CASES)[:, None, None]
    lengths = random.integers(1, TIME + 1, CASES)
    for case, length in enumerate(lengths):
        scores[case, length:] = np.nan
        if varying:
            arcs[case, length - 1 :] = np.nan
    return logs(NODES), arcs, scores, logs(NODES), lengths


def topology_of(kind):
    return {"banded": mr.Banded(), "sparse, varying": mr.Sparse(SUCCESSORS)}.get(kind)


def as_dense(kind, initial, arcs, scores, final, length):
    successors, varying = KINDS[kind]
    arcs = arcs[: length - 1] if varying else arcs
    dense = np.full((*arcs.shape[:-1], NODES + 1), -np.inf)
    dense[..., np.arange(NODES)[:, None], successors] = arcs
    return initial, dense[..., :NODES], scores[:length, TIES], final


def by_exit(kind, counts):
    successors, varying = KINDS[kind]
    counts = np.where(successors >= 0, counts[..., np.arange(NODES)[:, None], successors], 0)
    return padded(counts, TIME - 1) if varying else counts


def padded(rows, size=TIME, fill=0):
    return np.concatenate([rows, np.full((size - len(rows), *rows.shape[1:]), fill)])


@functools.cache
def solved(kind):
    """For each case: the engine's answers under jit and vmap, the dense chain, and the truth."""
    chains, topology = random_chains(kind), topology_of(kind)

    def solve(initial, arcs, scores, final, length):
        options = {"topology": topology, "states": TIES, "length": length}

        def total(initial, arcs, scores, final):
            found = mr.forward_backward(initial, arcs, scores, log_final=final, **options)
            return found.log_likelihood, found

        gradients, found = jax.grad(total, (0, 1, 2, 3), has_aux=True)(initial, arcs, scores, final)
        return {
            "posterior": found,
            "gradients": gradients,
            "path": mr.viterbi(initial, arcs, scores, log_final=final, **options),
            "filtered": mr.forward_filter(initial, arcs, scores, log_final=final, **options),
        }

    answers, cases = jax.device_get(jax.jit(jax.vmap(solve))(*chains)), []
    for case in range(CASES):
        dense = as_dense(kind, *(values[case] for values in chains))
        found = jax.tree.map(lambda leaf, case=case: leaf[case], answers)
        cases.append((found, dense, enumerate_paths(*dense)))
    assert 0 < sum(truth.log_likelihood == -np.inf for *_, truth in cases) < CASES / 2
    return cases


@pytest.mark.parametrize("kind", KINDS)
def test_likelihoods_posteriors_and_arc_counts(kind):
    for found, _, truth in solved(kind):
        assert_allclose(found["posterior"].log_likelihood, truth.log_likelihood, 1e-12)
        assert_allclose(found["posterior"].posteriors, padded(truth.posteriors), atol=1e-10)
        assert_allclose(found["posterior"].arc_counts, by_exit(kind, truth.arc_counts), atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_the_expected_counts(kind):
    for found, _, truth in solved(kind):
        tied = padded(truth.posteriors) @ np.eye(3)[TIES]
        expected = truth.posteriors[0], by_exit(kind, truth.arc_counts), tied, truth.posteriors[-1]
        for gradient, counts in zip(found["gradients"], expected, strict=True):
            assert_allclose(gradient, counts, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_best_paths(kind):
    for found, dense, truth in solved(kind):
        length, (score, path) = len(truth.best_path), found["path"]
        assert_allclose(score, truth.best_score, 1e-12)
        assert (path[length:] == -1).all()
        if truth.best_score == -np.inf:
            assert (path == -1).all()
        else:  # Tied states can make several paths equally good.
            paths, weights = all_paths(*dense)
            assert_allclose(weights[(paths == path[:length]).all(1)], truth.best_score, 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_filtering(kind):
    for found, (initial, arcs, scores, _), _ in solved(kind):
        expected = [
            enumerate_paths(initial, arcs[:time] if arcs.ndim == 3 else arcs, scores[: time + 1])
            for time in range(len(scores))
        ]
        expected = np.array([each.posteriors[-1] for each in expected])
        assert_allclose(found["filtered"], padded(expected), atol=1e-10)


@pytest.mark.parametrize("kind", ["dense", "sparse, varying"])
def test_sampled_paths_follow_the_posterior(kind):
    chains, draws = random_chains(kind), 8000
    case = next(k for k in range(8, CASES) if chains[4][k] == 3 and np.nanmin(chains[2][k]) > -9)
    initial, arcs, scores, final, length = chain = [values[case] for values in chains]
    options = {"log_final": final, "topology": topology_of(kind), "states": TIES, "length": length}

    def draw(key):
        return mr.sample_path(key, initial, arcs, scores, **options)

    drawn = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), draws)))
    weights = np.exp(all_paths(*as_dense(kind, *chain))[1])
    expected = draws * weights / weights.sum()
    seen = np.bincount(np.ravel_multi_index(drawn[:, :3].T, (NODES,) * 3), minlength=len(weights))
    assert not seen[expected == 0].any() and (drawn[:, 3:] == -1).all()
    common = expected > 5
    misfit = ((seen - expected)[common] ** 2 / expected[common]).sum()
    assert common.sum() > 5 and misfit < chi2.ppf(0.9999, common.sum())


def test_the_oracles_own_reading_of_a_topology():
    for kind in "banded", "sparse, varying":
        chain = [values[3] for values in random_chains(kind)]
        arcs = chain[1][: chain[4] - 1] if KINDS[kind][1] else chain[1]
        assert_array_equal(dense_arcs(topology_of(kind), arcs), as_dense(kind, *chain)[1])


@pytest.mark.parametrize("varying", [False, True])
def test_the_blocked_scan_is_exact_with_structural_zeros(varying):
    random, time = np.random.default_rng(1), 2300
    first, _, last = np.where(np.eye(3), 0, -np.inf)
    patterns = np.ones((3, 3)), np.triu(np.ones((3, 3))), np.roll(np.eye(3), 1, 1), np.eye(3)
    for pattern, length in zip(patterns, (time, 2001, 1500, 77), strict=True):
        arcs = np.log(random.uniform(size=(time - 1,) * varying + (3, 3)))
        arcs = np.where(pattern, arcs, -np.inf)
        scores = random.normal(size=(time, 3)) * random.choice([1, 300], (time, 1))
        found = mr.forward_backward(first, arcs, scores, log_final=last, length=length)
        if pattern is patterns[-1]:
            assert found.log_likelihood == -np.inf and not np.any(found.posteriors)
            continue
        total, posteriors = looped_posteriors(
            first, arcs[: length - 1] if varying else arcs, scores[:length], last
        )
        assert_allclose(found.log_likelihood, total, 1e-11)
        assert_allclose(found.posteriors, padded(posteriors, time), atol=1e-8)
        assert_allclose(np.sum(np.asarray(found.arc_counts)), length - 1)


def test_the_gradient_of_the_posteriors():
    initial, arcs, scores = (np.random.default_rng(2).normal(size=s) for s in (3, (3, 3), (4, 3)))
    arcs[2, 0] = -np.inf
    step = np.zeros_like(scores)
    step[1, 2] = 1e-6
    ahead, behind = (enumerate_paths(initial, arcs, scores + s).posteriors for s in (step, -step))

    def posterior(scores):
        return mr.forward_backward(initial, arcs, scores).posteriors[3, 0]

    gradient = jax.jit(jax.grad(posterior))(jnp.asarray(scores))
    assert_allclose(gradient[1, 2], (ahead - behind)[3, 0] / 2e-6, 1e-6)
