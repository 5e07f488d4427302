"""The layout for a GPU or TPU, run on the CPU: the same answers, in few sequential steps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import binom

import mrhmm_jax as mr
from benchmarks import accelerator
from benchmarks.counting import sequential_steps
from mrhmm_jax.data import graph_packing, lane_packing
from mrhmm_jax.memory import working_bytes
from mrhmm_jax.queries.scoring import best_node_paths
from tests.contract import assert_same_model, quiet_fit
from tests.oracles import log_softmax, looped_posteriors
from tests.test_compilation import chain

KEY = jax.random.key(0)
LENGTHS = [*range(2100, 3000, 100), *range(40, 100, 2)]  # Nine in blocks, and the rest in lanes.


def ragged(lengths=LENGTHS):
    random, frames = np.random.default_rng(0), sum(lengths)
    states = np.cumsum(random.random(frames) < 0.1) % 3
    outputs = 1.5 * np.eye(3)[states] + random.normal(size=(frames, 3))
    return mr.sequences(outputs, random.normal(size=(frames, 1)), lengths=np.array(lengths))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(lane_packing, "CHUNK_FRAMES", 512)
    monkeypatch.setattr(lane_packing, "FAST_LANES", 8)
    monkeypatch.setattr(graph_packing, "CHUNK_FRAMES", 1024)


def test_the_sizes_that_were_promised_take_few_steps():
    limits = 1000, 3000, 3000, 10_000, 10_000, 10_000, 10_000
    for (name, problem, work), most in zip(accelerator.sizes(), limits, strict=True):
        work = accelerator.fast_iteration if work is accelerator.iteration else work
        assert (
            100 < sequential_steps(work, problem[0], mr.pack(*problem, platform="gpu")) <= most
        ), name


@jax.jit
def answers(model, batch):
    queries = mr.log_likelihood, mr.posteriors, mr.filter_states, mr.best_paths
    return [query(model, batch) for query in queries], mr.em_step(model, batch)[0]


@pytest.mark.parametrize("gigabytes", [3, 0.008], ids=["at once", "in rounds"])
def test_the_layouts_agree(small_chunks, monkeypatch, gigabytes):
    monkeypatch.setenv("MRHMM_MEMORY", str(gigabytes))
    data = ragged()
    model = mr.add_covariate_transitions(mr.regression_hmm(KEY, data, 3, columns=[]), data)
    wide = mr.pack(model, data, platform="gpu")
    assert wide.platform == "gpu" and max(wide.widths) > 1
    for chunks, width in zip(wide.stacks, wide.widths, strict=True):
        assert width == 1 or width * working_bytes(model, chunks) <= 1e9 * gigabytes
    assert (wide.widths == tuple(len(own.position) for own in wide.stacks)) == (gigabytes == 3)
    (*found, paths), trained = answers(model, wide)
    expected = [mr.log_likelihood(model, data), mr.posteriors(model, data)]
    assert_allclose(found[0], expected[0], 1e-5)
    rows = expected[1], mr.filter_states(model, data).states, mr.best_paths(model, data)
    for number, (length, *own) in enumerate(zip(LENGTHS, *rows, strict=True)):
        assert_allclose(found[1][number, :length], own[0], atol=1e-4)
        assert_allclose(found[2][number, :length], own[1], atol=1e-4)
        assert_array_equal(paths[number, :length], own[2])
    assert_same_model(trained, quiet_fit(model, data, 1).model)


def test_padded_arrays_take_the_platform_too():
    outputs = np.float32(np.random.default_rng(0).normal(size=(9, 2100, 2)))
    lengths = 2100 - 100 * np.arange(9)
    model = mr.regression_hmm(KEY, data := mr.sequences(outputs, lengths=lengths), 2)

    def e_step(outputs):
        return mr.e_step(
            model, mr.pack_padded(model, outputs, lengths, missing=False, platform="tpu")
        )

    statistics, total = jax.jit(e_step)(outputs)
    assert_allclose(total, mr.log_likelihood(model, data).sum(), 1e-5)
    assert_allclose(statistics.occupancy.sum(), lengths.sum(), 1e-4)
    assert sequential_steps(e_step, outputs) < 300
    with pytest.raises(mr.InputError, match="platform"):
        mr.pack(model, data, platform="phone")


def test_fit_sweeps_and_queries_use_the_back_ends_layout(small_chunks, monkeypatch):
    def study():
        data = ragged(list(range(40, 130)))
        # With three states every node would have the same one, and paths would tie.
        model = mr.regression_hmm(KEY, data, 4, topology="left_to_right")
        words = data.with_graphs([chain(6 + number % 3, 4) for number in range(len(data))])
        rows = mr.sweep(KEY, model, data, restarts=2, iterations=2, tolerance=None).rows
        totals = [quiet_fit(model, each, 2).log_likelihoods for each in (data, words)]
        paths = np.concatenate([*mr.best_paths(model, data), *best_node_paths(model, words)])
        return mr.pack(model, words), [*np.ravel(totals), *(row["bic"] for row in rows)], paths

    narrow, expected, paths = study()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    wide, found, same_paths = study()
    assert (narrow.platform, wide.platform) == ("cpu", "gpu") and wide.widths[0] > 4
    assert_allclose(found, expected, 1e-5)
    assert_array_equal(same_paths, paths)


@pytest.fixture(params=["cpu", "gpu"])
def long_chain(request, monkeypatch):
    """Some arcs are absent, so a path that broke at a block's boundary would be impossible."""
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    random = np.random.default_rng(0)
    arcs = log_softmax(
        np.where(np.eye(4) + np.roll(np.eye(4), 1, 1), random.normal(size=(4, 4)), -np.inf)
    )
    return log_softmax(random.normal(size=4)), arcs, random.normal(size=(2300, 4))


def test_a_best_path_joined_from_blocks_is_that_of_a_float64_loop(long_chain):
    initial, arcs, scores = long_chain
    best = initial + scores[0]
    for row in scores[1:2222]:
        best = (best[:, None] + arcs).max(0) + row
    total, path = jax.device_get(mr.viterbi(*long_chain, length=2222))
    path, padding = np.split(path, [2222])
    walked = (
        initial[path[0]] + arcs[path[:-1], path[1:]].sum() + scores[np.arange(2222), path].sum()
    )
    assert_allclose([total, walked], best.max(), atol=2e-3)
    assert (padding == -1).all()


def test_tied_paths_in_blocks_are_still_one_path(long_chain):
    arcs = np.where(np.isfinite(long_chain[1]), 0.0, -np.inf)
    path = np.asarray(mr.viterbi(np.zeros(4), arcs, np.zeros((2300, 4)), length=2300).states)
    assert path.min() >= 0 and np.isfinite(arcs[path[:-1], path[1:]]).all()


def test_paths_drawn_in_blocks_follow_the_posterior(long_chain):
    draws = 400
    paths = np.asarray(
        jax.vmap(lambda key: mr.sample_path(key, *long_chain))(jax.random.split(KEY, draws))
    )
    assert np.isfinite(long_chain[1][paths[:, :-1], paths[:, 1:]]).all()
    expected = looped_posteriors(*long_chain, np.zeros(4))[1]
    visits = np.eye(4)[paths].sum(0)
    tails = np.minimum(binom.cdf(visits, draws, expected), binom.sf(visits - 1, draws, expected))
    assert tails.min() > 0.001 / tails.size
    assert 0.9 < ((visits - draws * expected) ** 2).sum() / binom.var(draws, expected).sum() < 1.1


def test_the_filter_in_blocks_is_that_of_a_float64_loop(long_chain):
    predicted, expected = long_chain[0], []
    for row in long_chain[2]:
        expected.append(log_softmax(predicted + row))
        predicted = logsumexp(expected[-1][:, None] + long_chain[1], 0)
    assert_allclose(mr.forward_filter(*long_chain), np.exp(expected), atol=1e-5)
