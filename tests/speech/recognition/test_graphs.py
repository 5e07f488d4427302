import itertools
import math

import numpy as np
import pytest
from scipy.special import logsumexp

import mrhmm_jax as mr
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.recognition.acoustics import hypothesis_scores, long_list_scores, state_scores
from mrhmm_jax.speech.recognition.alignment import Alignment, align, transcribed
from mrhmm_jax.speech.recognition.graphs import hypothesis_tree, transcript_graphs
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.language.estimation import uniform
from mrhmm_jax.speech.recognition.search.decoder import Search
from mrhmm_jax.speech.recognition.training import model_from_labels, reestimate

INVENTORY = Inventory.untied(Lexicon({"up": ["a b", "c"], "on": ["b a"]}), 1, 1)
TRANSCRIPTS = [("up", "on"), ("on",), ("up", "up"), ("on", "on")]


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    return mr.sequences([random.normal(size=(length, 2)) for length in (7, 6, 8, 3)])


@pytest.fixture(scope="module")
def model(data):
    labels = np.arange(len(data.all_outputs)) // 2 % INVENTORY.states
    return model_from_labels(np.random.default_rng(0), data, labels, INVENTORY.states)


def every_path(words, scores, stay, leave):
    """The log weight and the states of each way to spread the words over the frames."""
    variants, pauses = INVENTORY.pronunciations(), [[], [0]]
    options = [pauses] + [each for word in words for each in (variants[word], pauses)]
    for parts in itertools.product(*options):
        chain = [state for part in parts for state in part]
        for cuts in itertools.combinations(range(1, len(scores)), len(chain) - 1) if chain else ():
            states = np.repeat(chain, np.diff([0, *cuts, len(scores)]))
            arcs = [(leave if t + 1 in cuts else stay)[states[t]] for t in range(len(scores) - 1)]
            emitted = scores[np.arange(len(scores)), states].sum()
            yield emitted + sum(arcs) - (len(words) + 1) * math.log(2), states


def test_likelihoods_and_alignments_equal_enumeration(model, data):
    following = transcribed(data, INVENTORY, TRANSCRIPTS)
    totals = (
        mr.log_likelihood(model, following) + data.lengths * np.log(model.output_units.spread).sum()
    )
    found = zip(
        TRANSCRIPTS, state_scores(model, data), totals, align(model, following), strict=True
    )
    for words, tables, total, alignment in found:
        if paths := list(every_path(words, *tables)):
            assert total == pytest.approx(logsumexp([weight for weight, _ in paths]), abs=1e-3)
            assert alignment.states.tolist() == max(paths, key=lambda path: path[0])[1].tolist()
            edges = np.arange(len(alignment.nodes) + 1.0)
            assert tuple(label.name for label in alignment.words(edges)) == words
        else:
            assert words == ("on", "on") and total == -np.inf and alignment is None


@pytest.mark.parametrize("arcs_vary", [False, True])
def test_rescoring_gives_the_scores_of_the_search(model, data, arcs_vary):
    if arcs_vary:
        model = reestimate(
            mr.add_history(model, data, lag=2), transcribed(data, INVENTORY, TRANSCRIPTS), 1
        ).model
    search = Search(INVENTORY.pronunciations(), [0], uniform(["up", "on"]), states=model.states)
    options = {"language_weight": 1, "insertion_penalty": 0, "beam": math.inf, "nbest": 5}
    rankings = [search.decode(*tables, **options) for tables in state_scores(model, data)]
    lists = [tuple(entry.words for entry in ranking) for ranking in rankings]
    for ranking, scores in zip(
        rankings, hypothesis_scores(model, INVENTORY, data, lists), strict=True
    ):
        assert len(ranking) == 5
        np.testing.assert_allclose(scores, [entry.acoustic for entry in ranking], atol=1e-3)


@pytest.mark.parametrize("score", [hypothesis_scores, long_list_scores])
def test_hypotheses_share_their_first_words_and_keep_their_own_best_paths(model, data, score):
    listed = ("up", "on"), ("up",), (), ("up", "up"), ("on",), ("up", "on"), ("up", "on", "on")
    apart = transcript_graphs(INVENTORY, set(listed))
    assert len(hypothesis_tree(INVENTORY, listed)) < 0.6 * sum(map(len, apart))
    found = score(model, INVENTORY, data, [listed] * len(data))
    for scores, tables in zip(found, state_scores(model, data), strict=True):
        paths = (every_path(words, *tables) for words in listed)
        best = [max((weight for weight, _ in own), default=-np.inf) for own in paths]
        np.testing.assert_allclose(scores, best, atol=1e-3)


@pytest.mark.parametrize("arcs_vary", [False, True])
def test_long_lists_get_the_engines_scores_with_hidden_modes(model, data, arcs_vary):
    rated = mr.sequences(list(data.outputs), aux=[each[:, :1] ** 2 for each in data.outputs])
    model = mr.add_history(model, data, lag=2) if arcs_vary else model
    model = mr.add_modes(model, rated, 2)
    model = reestimate(model, transcribed(rated, INVENTORY, TRANSCRIPTS), 2).model
    given = model, INVENTORY, rated, [(*TRANSCRIPTS, ())] * len(data)
    np.testing.assert_allclose(list(long_list_scores(*given)), hypothesis_scores(*given), rtol=1e-4)


def test_the_aligned_rate_is_the_smoothed_inverse_holding_time():
    holding = np.random.default_rng(0).integers(1, 9, 20)
    rate = Alignment(None, np.repeat(np.arange(20), holding)).rate()[:, 0]
    inverse = np.repeat(1 / holding, holding)
    for time in range(20, len(rate) - 20):
        printed = sum(inverse[time + s] * (20 - abs(s)) for s in range(-20, 21))
        assert rate[time] == pytest.approx(printed / 400, rel=1e-5)
    np.testing.assert_allclose(Alignment(None, np.repeat([0, 1], 4)).rate(), np.full((8, 1), 0.25))


def test_a_recording_too_long_to_align_is_refused():
    with pytest.raises(mr.InputError, match="hour: 360000 frames with 900 words"):
        transcribed(mr.sequences([np.zeros(360_000)], names=["hour"]), INVENTORY, [("on",) * 900])
