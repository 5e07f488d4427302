import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from mrhmm_jax.core.freezing import frozen_leaves
from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.inference.semirings import Max, Sum
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.queries import scoring as queries
from mrhmm_jax.sweeps.fit_many import fit_many
from mrhmm_jax.training import cohorts
from mrhmm_jax.training.fit import maximise
from mrhmm_jax.training.passes import expectations
from mrhmm_jax.training.stacking import stack, vmapped
from tests.training.shared import DATA, Spherical, assert_same_fit, gaussian, lowered, spherical

HALVES = [np.arange(12) < 6, np.arange(6, 12)]


def four_members():
    """They have the form of a sweep over two folds, and so share its program."""
    pairs = [(shrinkage, half) for shrinkage in (0.0, 1e4) for half in HALVES]
    return [gaussian(data=DATA[half], shrinkage=value) for value, half in pairs], HALVES * 2


def chain(states):
    nodes = np.arange(len(states))
    first, last = (np.where(nodes == node, 0.0, -np.inf) for node in (0, nodes[-1]))
    branching = np.where(nodes > 0, 0.0, -np.inf)[None]
    return Graph(np.array(states), nodes[None] - 1, branching, first, last, 3)


FOLLOWING = DATA.following([chain([0, 1, 2]), chain([0, 1, 0, 2])] * 6)


@pytest.mark.parametrize("memory", [1 << 30, 1], ids=["together", "one by one"])
def test_each_member_equals_its_own_fit_and_stops_alone(memory):
    models, subsets = four_members()
    fits = fit_many(models, DATA, subsets=subsets, memory=memory)
    assert len({len(fit.objectives) for fit in fits}) > 1
    for fit, model, subset in zip(fits, models, subsets, strict=True):
        assert_same_fit(fit, mr.fit(model, DATA[subset]))


def test_large_members_run_side_by_side_over_several_batches(monkeypatch):
    monkeypatch.setattr(cohorts, "CPU_SCORES", 1)
    data = DATA[np.arange(500) % 12]
    assert len(data.packed()) > 1
    models, subsets = four_members()[0], [np.arange(500) % 12 != left for left in range(4)]
    fits = fit_many(models, data, 3, None, subsets=subsets)
    for fit, model, subset in zip(fits, models, subsets, strict=True):
        assert_same_fit(fit, mr.fit(model, data[subset], 3, None))


def test_one_very_tight_member_is_scored_exactly():
    models, subsets = four_members()
    models[2] = mr.with_parameters(models[2], variances=np.full((3, 2), 1e-4))
    models[2] = mr.with_parameters(models[2], means=DATA.outputs[0][[0, 15, 30]])
    data = mr.sequences([DATA.outputs[0][np.repeat([0, 15, 30], 14)]] * 12)
    found = fit_many(models, data, 1, subsets=subsets)[2].log_likelihoods
    assert_allclose(found, np.asarray(mr.log_likelihood(models[2], data))[subsets[2]].sum(), 1e-5)


def test_members_of_other_forms_and_with_gradient_steps():
    models = [spherical(jax.random.key(0)), gaussian(), spherical(jax.random.key(1), deviation=0.5)]
    subsets = [HALVES[0], slice(None), HALVES[1]]
    fits = fit_many(models, DATA, 3, None, subsets=subsets)
    for fit, model, subset in zip(fits, models, subsets, strict=True):
        assert_same_fit(fit, mr.fit(model, DATA[subset], 3, None))


def test_data_that_follow_graphs():
    models, subsets = four_members()
    fits = fit_many(models, FOLLOWING, 3, None, subsets=subsets)
    for fit, model, subset in zip(fits, models, subsets, strict=True):
        assert_same_fit(fit, mr.fit(model, FOLLOWING[subset], 3, None))


def test_a_member_that_fails_harms_no_other():
    class Faulty(Spherical):
        def scores(self, frames):
            raise ZeroDivisionError("a fault in the emission")

    models, subsets = four_members()
    nan = as_float(np.full((3, 1, 2), np.nan))
    models[1] = eqx.tree_at(lambda model: model.emission.means, models[1], nan)
    models.append(replace(gaussian(), emission=Faulty(nan, nan)))
    with pytest.warns(mr.DataWarning, match="member [14]: failed"):
        fits = fit_many(models, DATA, subsets=[*subsets, HALVES[0]])
    assert "sequence 6 scored nan" in fits[1].failure and not fits[1].converged
    assert fits[4].failure == "ZeroDivisionError: a fault in the emission"
    for number in 0, 2, 3:
        assert_same_fit(fits[number], mr.fit(models[number], DATA[subsets[number]]))


def test_chunks_fit_the_budget_and_the_estimate_covers_what_xla_needs():
    model, batch = gaussian(), DATA.packed()[0].batch
    members = [cohorts.Member(model, DATA, np.ones(12, bool))] * 12
    each = cohorts.Cohort(members, 1 << 30).member_bytes
    widths = [cohorts.Cohort(members, count * each).width for count in (0.5, 4, 5, 100)]
    assert widths == [1, 4, 4, 12]
    program = jax.jit(lambda *both: expectations(*both, Sum())).lower(model, batch).compile()
    assert each / 10 < program.memory_analysis().temp_size_in_bytes < each


def test_bad_arguments_are_named():
    for models, subsets, message in [
        (gaussian(), None, "a list of models"),
        ([gaussian(), "model"], None, "member 1: the model must be an HMM"),
        ([gaussian()], HALVES, "2 subsets for 1 models"),
        ([gaussian()], [[12]], "does not fit 12 sequences"),
        ([gaussian()], [np.zeros(12, bool)], "holds no sequences"),
    ]:
        with pytest.raises(mr.InputError, match=message):
            fit_many(models, DATA, subsets=subsets)


@pytest.mark.parametrize("data", [DATA, FOLLOWING], ids=["lanes", "graphs"])
def test_the_vmapped_step_lowers_for_accelerators(data):
    batch, frozen = data.packed()[0].batch, frozen_leaves(gaussian(), None)

    def step(model, importance, batch):
        statistics = cohorts.weighted(expectations)(model, (Sum(),), importance, batch)[2]
        return maximise(model, statistics, frozen)

    stacked, axes = stack([(model, batch.importance) for model in four_members()[0]])
    assert "stablehlo.while" in lowered(vmapped(step, axes), stacked, batch)


def test_the_decoding_kernels_lower_for_accelerators():
    model, (lanes, graphs) = gaussian(), (each.packed()[0].batch for each in (DATA, FOLLOWING))
    lowered(lambda model, batch: model.emission.scores(model.frames(batch)), model, lanes)
    for kernel, *arguments in [
        (queries.batch_log_likelihoods, lanes, Sum()),
        (queries.batch_log_likelihoods, graphs, Max()),
        (queries._batch_path, lanes, Max()),
        (queries._in_network, graphs, queries.best_nodes),
        (queries._in_network, graphs, queries.best_endings),
    ]:
        assert "stablehlo.while" in lowered(kernel, model, *arguments)
