"""Boundaries against planted ones, and against the synthesiser's own."""

import dataclasses

import numpy as np
import pytest

from mrhmm_jax.speech import FrontEnd, Lexicon, Recipe, Study, synthetic_corpus
from mrhmm_jax.speech.corpus.corpus import Label, Utterance
from mrhmm_jax.speech.frontend.sources import Audio
from mrhmm_jax.speech.recognition.alignment import Alignment
from mrhmm_jax.speech.recognition.boundaries import by_kind, compare, manner, summarise
from mrhmm_jax.speech.recognition.forced_alignment import force_align
from mrhmm_jax.speech.recognition.graphs import transcript_graphs
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.timing import at_labels, evenly_divided, refined

SILENT = Audio(np.zeros(1), 16000)


def labels(*rows):
    return tuple(Label(*row) for row in rows)


def test_errors_are_those_of_each_phones_start_and_each_words_end():
    truth = labels((0, 0.1, "sil"), (0.1, 0.2, "t\u02b0"), (0.2, 0.25, "w"), (0.25, 0.4, "\u00e1"))
    ours, word = labels((0.13, 0.245, "t"), (0.245, 0.52, "a")), labels((0.13, 0.52, "ta"))
    found, unmatched = compare(Utterance("u", SILENT, (), "", phones=truth), ours, word)
    row, kinds = summarise(found), by_kind(found)
    assert unmatched == 1 and row["mean_error"] == pytest.approx((30 + 5 + 120) / 3)
    assert row["median_error"] == 30 and row["within"] == {
        "10": 1 / 3,
        "20": 1 / 3,
        "50": 2 / 3,
        "100": 2 / 3,
    }
    biases = {kind: own["bias"] for kind, own in kinds.items()}
    assert biases == {"after a pause": 30, "stop to vowel": -5, "before a pause": 120}


def test_labels_of_words_are_compared_with_words():
    phones, words = labels((0, 1, "a"), (1, 2, "b"), (2, 3, "c")), labels((0, 3, "abc"))
    for field in "phones", "timed_words":
        utterance = Utterance("u", SILENT, (), "", **{field: labels((0.5, 2.75, "ABC"))})
        assert [each.labelled for each in compare(utterance, phones, words)[0]] == [0.5, 2.75]


def test_manners_are_known_in_the_ipa_and_in_arpabet():
    named = {"AH0": "vowel", "Y": "approximant", "y": "vowel", "TH": "fricative", "t\u02b0": "stop"}
    assert {name: manner(name) for name in named} == named


@pytest.fixture
def alignment():
    """No silence, and two words whose phones have two states each."""
    inventory = Inventory.untied(Lexicon({"one": "a b", "two": "c"}), 2, 1)
    (graph,) = transcript_graphs(inventory, [("one", "two")])
    spoken = np.flatnonzero(graph.states > 0)
    return Alignment(graph, np.repeat(spoken, [1, 9, 5, 5, 19, 1]))


def timed(alignment, **fields):
    edges = np.arange(41) / 100
    moved = at_labels(
        alignment, Recording(Utterance("u", SILENT, (), "", **fields), {}, edges, 0.4)
    )
    return [(round(100 * e.start), round(100 * e.end)) for e in moved.phones(edges)]


def test_states_share_their_phone_evenly(alignment):
    assert (
        np.unique(evenly_divided(alignment).nodes, return_counts=True)[1].tolist()
        == [5] * 4 + [10] * 2
    )


def test_labels_move_boundaries_and_open_pauses(alignment):
    phones = labels((0.04, 0.1, "a"), (0.1, 0.16, "B"), (0.16, 0.3, "sil"), (0.3, 0.36, "other"))
    assert timed(alignment, phones=phones) == [(4, 10), (10, 16), (30, 36)]
    words = labels((0.02, 0.12, "one"), (0.12, 0.4, "two"))
    assert timed(alignment, timed_words=words) == [(2, 7), (7, 12), (12, 40)]
    assert timed(alignment) == [(0, 10), (10, 20), (20, 40)]


def test_refining_finds_planted_changes_and_keeps_words_on_their_phones():
    random, time = np.random.default_rng(0), np.arange(16000) / 16000
    pitch = np.select([time < 0.2, time < 0.5, time < 0.8], [0, 500, 2500], 0)
    sound = Audio(
        np.float32(0.3 * np.sin(2 * np.pi * pitch * time) + random.normal(0, 0.02, 16000)), 16000
    )
    rough = labels((0.17, 0.53, "a"), (0.53, 0.775, "i"))
    phones, (word,) = refined(sound, FrontEnd(), rough, labels((0.17, 0.775, "ai")))
    assert [phones[0].start, phones[1].start, phones[1].end] == pytest.approx(
        [0.2, 0.5, 0.8], abs=0.008
    )
    assert (word.start, phones[0].end, word.end) == (
        phones[0].start,
        phones[1].start,
        phones[1].end,
    )


@pytest.fixture(scope="module")
def corpus():
    return dataclasses.replace(synthetic_corpus(voices=3, takes=4), use_lexicon=True)


def scored(corpus, recipe, training=None):
    recogniser = Study(training or corpus).train(recipe)
    recordings, _ = measure(corpus.test, recogniser.front_end, recogniser.tracks)
    aligned = force_align(recogniser, recordings)
    compared = (compare(e.utterance, e.labels["phones"], e.labels["words"]) for e in aligned)
    return summarise([boundary for own, _ in compared for boundary in own])


def test_the_aligner_places_boundaries_better_than_the_plain_model(corpus):
    plain, ours = (scored(corpus, Recipe(name))["within"]["20"] for name in ("hmm", "aligner"))
    assert ours > max(plain, 0.7)


def test_training_from_boundaries_learns_the_labellers_habit(corpus):
    """These labels are all 30 ms late."""

    def late(each):
        phones = tuple(Label(e.start + 0.03, e.end + 0.03, e.name) for e in each.phones)
        return dataclasses.replace(each, phones=phones)

    delayed = dataclasses.replace(corpus, utterances=list(map(late, corpus.utterances)))
    recipe = Recipe("aligner", from_boundaries=True, refine=False)
    true, taught = (scored(corpus, recipe, each)["bias"] for each in (corpus, delayed))
    assert abs(true) < 6 and taught > true + 10
