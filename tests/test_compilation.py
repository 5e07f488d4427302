"""What keeps the package fast: few shapes, few compilations, and tuned kernels that are right."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from mrhmm_jax import compilation, parallel
from mrhmm_jax.compilation import compiled, native_loop, one_kernel
from mrhmm_jax.data.graph_packing import plan_networks
from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.data.lane_packing import plan_lanes
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.pytrees import replace
from mrhmm_jax.queries.hints import hinted_batches
from mrhmm_jax.training.passes import expectations, run_pass

KEY = jax.random.key(0)
is_tuned = pytest.mark.skipif(not compilation._cpu_options, reason="needs jaxlib 0.10")


def ragged(seed, count=30):
    random = np.random.default_rng(seed)
    return mr.sequences([random.normal(size=(n, 2)) for n in random.integers(20, 40, count)])


def chain(nodes, states):
    """Each node is entered from the one or two before it."""
    sources = np.maximum(np.arange(nodes) - np.array([[1], [2]]), -1)
    ends = np.where(np.eye(nodes), 0.0, -np.inf)
    branching = np.where(sources >= 0, 0.0, -np.inf)
    return Graph(np.arange(nodes) * 3 % states, sources, branching, ends[0], ends[-1], states)


def shapes(plans):
    return {
        (jax.tree.structure(plan.layout), *map(np.shape, jax.tree.leaves(plan.layout)))
        for plan in plans
    }


@pytest.fixture
def compilations():
    names = []

    def note(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def test_new_lengths_compile_nothing(compilations):
    model = mr.regression_hmm(KEY, ragged(0), 3, topology="left_to_right")
    mr.fit(model, ragged(0), 2)
    compilations.clear()
    mr.fit(model, ragged(1, count=28), 3)
    assert compilations == []
    compiled(lambda x: x + 1)(np.ones(1))
    assert len(compilations) == 1


def test_folds_and_speaking_rates_share_one_shape_with_little_padding():
    random, words = np.random.default_rng(0), [chain(10, 81) for _ in range(10)]
    lanes, networks = [], []
    for count, mean in (2500, 42), (2250, 35), (500, 55), (500, 30):
        lengths = np.minimum(random.gamma(8, mean / 8, count).astype(int) + 10, 200)
        lengths[0] = 200
        lanes += plan_lanes(lengths)
        plans = plan_networks(lengths, [words[word] for word in random.integers(10, size=count)])
        assert sum(plan.frames for plan in plans) < 1.35 * lengths.sum()
        networks += plans
    assert len(shapes(lanes)) == len(shapes(networks)) == 1


def test_a_long_sequence_is_packed_in_blocks():
    (plan,) = plan_lanes(np.array([1_000_000]))
    assert plan.layout.restarts.shape == (2048, 512)


def test_only_a_model_with_a_tight_state_compiles_the_direct_route():
    data = ragged(0)
    model = mr.regression_hmm(KEY, data, 3, topology="left_to_right")
    tight = mr.with_parameters(model, variances=np.full((3, 2), 1e-5))
    assert hinted_batches(model, data)[0].expandable
    assert not hinted_batches(tight, data)[0].expandable


@is_tuned
@pytest.mark.parametrize("route", ["banded", "dense", "graphs"])
def test_optimised_kernels_equal_plain_ones(route, monkeypatch):
    """The other tests switch XLA's optimisations off, and would miss a fault that needs them."""
    data, states, mixtures = ragged(2, count=150), *((24, 6) if route == "graphs" else (5, 1))
    topology = "ergodic" if route == "dense" else "left_to_right"
    model = mr.regression_hmm(KEY, data, states, mixtures=mixtures, topology=topology)
    if route == "graphs":
        data = data.following([chain(6 + member % 12, states) for member in range(len(data))])
        exits = FixedTransitions.of_exits(np.full((2, states), 0.5), mr.Banded())
        model = replace(model, transitions=exits)
    options = compilation._cpu_options
    optimised = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    monkeypatch.setattr(compilation, "_cpu_options", options | optimised)
    found = run_pass(compiled(expectations.__wrapped__), model, data, Sum())
    assert compilation._cpu_options, "XLA refused the tuned kernel"
    monkeypatch.setattr(compilation, "_cpu_options", {})
    expected = run_pass(compiled(expectations.__wrapped__), model, data, Sum())
    for ours, plain in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, plain, 1e-4, 1e-4 * np.abs(plain).max())


@is_tuned
@pytest.mark.parametrize("count", [1, 3])
def test_a_native_loop_may_call_a_kernel_with_its_counter(count):
    def step(number, values):
        return one_kernel(lambda: values + number)

    found = compiled(lambda values: native_loop(count, step, values))(np.zeros(512, np.float32))
    assert_array_equal(found, sum(range(count)))


def test_only_tuned_traces_carry_marks():
    kernel = compiled(lambda values: one_kernel(lambda: jnp.exp(values)))
    kernel(np.zeros(512, np.float32))
    assert "xla_cpu" not in jax.jit(kernel).lower(np.zeros(512, np.float32)).as_text()


def test_an_option_that_xla_refuses_is_given_up(monkeypatch):
    monkeypatch.setattr(compilation, "_cpu_options", {"xla_no_such_option": 1})
    assert compiled(lambda x: x + 1)(np.ones(())) == 2
    assert not compilation._cpu_options


def test_static_values_that_compare_equal_stay_apart():
    kernel = compiled(lambda value: type(value).__name__)
    assert [kernel(value) for value in (1, 1.0, True)] == ["int", "float", "bool"]


def test_threads_compile_once_and_keep_the_order(compilations, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 2)
    kernel, together = compiled(lambda x: 2 * x), threading.Barrier(2, timeout=60)

    def double(value):
        together.wait()
        return kernel(np.float32(value))

    assert_array_equal(parallel.side_by_side(double, range(6)), 2 * np.arange(6))
    assert len(compilations) == 1


def test_threads_keep_the_callers_precision(float64, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 2)
    assert all(parallel.side_by_side(lambda _: jax.config.jax_enable_x64, range(4)))
