"""The compiled loops against the engine, and against sums in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.recognition.alignment import align, transcribed
from mrhmm_jax.speech.recognition.fmllr import adapted_data
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.training import aligned_labels, model_from_labels
from mrhmm_jax.speech.recognition.viterbi import training
from mrhmm_jax.speech.recognition.viterbi.training import align_in_beam, fit_to_labels

INVENTORY = Inventory.untied(Lexicon({"up": ["a b", "c"], "on": ["b a"]}), 1, 1)
TRANSCRIPTS = [("up", "on", "up"), ("on",), ("up", "up"), ("on", "on")]
CENTRES = np.array([[0, 0], [4, 0], [0, 4], [5, 6]])


def start(data, labels, **options):
    return model_from_labels(np.random.default_rng(0), data, labels, INVENTORY.states, **options)


@pytest.fixture(scope="module")
def noise():
    random = np.random.default_rng(0)
    data = mr.sequences([random.normal(size=(length, 2)) for length in (40, 9, 25, 3)])
    model = start(data, np.arange(77) // 2 % INVENTORY.states, mixtures=2)
    return model, transcribed(data, INVENTORY, TRANSCRIPTS)


@pytest.mark.parametrize("shortcut", [True, False])
def test_a_wide_beam_finds_the_exact_path_and_none_where_none_fits(noise, shortcut, monkeypatch):
    monkeypatch.setattr(training, "has_shortcut", lambda *_: shortcut)
    found, exact = (aligned_labels(each(*noise), noise[1]) for each in (align_in_beam, align))
    assert_array_equal(found, exact)
    assert (found[:-3] >= 0).all() and (found[-3:] == -1).all()


def test_the_narrowest_beam_still_reaches_the_end(noise):
    for found in align_in_beam(*noise, beam=0.0)[:3]:
        graph, path = found.transcript, found.nodes
        assert np.isfinite(graph.initial[path[0]] + graph.final[path[-1]]) and path.min() >= 0


@pytest.mark.parametrize("family", ["plain", "regression", "fmllr"])
def test_the_shortcut_takes_the_engines_own_steps(family, monkeypatch):
    random, lengths = np.random.default_rng(3), [120, 90, 4]
    labels = np.append(random.integers(4, size=70).repeat(3), [-1] * 4)
    frames = CENTRES[labels] + random.normal(size=(214, 2))
    aux = np.column_stack([random.normal(size=214), np.repeat([0, 1, 1], lengths)])
    data = mr.sequences(frames, aux, lengths=lengths)
    model = start(data, labels, mixtures=2, shrinkage=5.0)
    model = model if family == "plain" else mr.add_regression(model, data, columns=[0], ridge=1.0)
    model = mr.add_affine(model, data, column=1, ignored=[0]) if family == "fmllr" else model
    quick = fit_to_labels(model, data, labels, 3)
    monkeypatch.setattr(training, "has_shortcut", lambda *_: False)
    engine = fit_to_labels(model, data, labels, 3)
    assert quick.skipped == engine.skipped == (data.names[2],)
    assert_allclose(quick.objectives, engine.objectives, rtol=1e-5)
    assert_allclose(*(mr.ravel(each.model)[0] for each in (quick, engine)), atol=2e-3)


def test_regression_on_labels_is_least_squares_in_each_state():
    random = np.random.default_rng(1)
    labels, aux = random.integers(4, size=400), random.normal(size=400)
    frames = CENTRES[labels] + np.outer(aux * labels, [1, -2]) + random.normal(size=(400, 2))
    data = mr.sequences([frames], aux=[aux])
    fitted = fit_to_labels(mr.add_regression(start(data, labels), data), data, labels, 1).model
    for state, found in enumerate(mr.parameters(fitted).coefficients):
        own = labels == state
        assert_allclose(found.ravel(), np.polyfit(aux[own], frames[own], 1)[0], atol=1e-3)


def test_speaker_warps_undo_a_planted_map():
    random = np.random.default_rng(2)
    labels = random.integers(4, size=600)
    frames = CENTRES[labels] + random.normal(size=(600, 2)) * [0.3, 0.5]
    spoken = [frames, frames @ np.array([[1.2, 0.3], [-0.2, 0.9]]) + [1, -0.5]]
    data, labels = mr.sequences(spoken, aux=[np.zeros(600), np.ones(600)]), np.tile(labels, 2)
    model = mr.add_affine(start(data, labels), data, column=0, prior=0.1)
    result = fit_to_labels(model, data, labels, 8)
    assert_allclose(
        *np.split(
            result.model.output_units.to_standard(adapted_data(result.model, data).all_outputs), 2
        ),
        atol=0.02,
    )
    assert (np.diff(result.log_likelihoods) > -0.01).all()
