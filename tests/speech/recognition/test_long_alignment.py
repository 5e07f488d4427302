import dataclasses
from pathlib import Path

import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.frontend.sources import Audio
from mrhmm_jax.speech.recognition import aligners, long_alignment
from mrhmm_jax.speech.recognition.decoding import align_recordings
from mrhmm_jax.speech.recognition.forced_alignment import force_align
from mrhmm_jax.speech.recognition.graphs import transcript_graphs
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import load_recogniser
from mrhmm_jax.speech.recognition.viterbi import pruned
from tests.speech.study import tiny

MODELS = Path(__file__).parents[2] / "fixtures" / "format-1"
INVENTORY = Inventory.untied(Lexicon({"a": ["x y", "z"], "b": "y z x", "c": ["z z", "x"]}), 2, 2)


def plain_viterbi(graph, scores, stay, leave):
    """The weight of the best path, with no window."""
    best = graph.initial + scores[0, graph.states]
    for frame in range(1, len(scores)):
        going = best + leave[frame - 1, graph.states]
        entering = (going[graph.sources] + graph.branching).max(0)
        best = (
            np.maximum(best + stay[frame - 1, graph.states], entering) + scores[frame, graph.states]
        )
    return (best + graph.final).max()


def weight_of(graph, nodes, scores, stay, leave):
    before, after, steps = nodes[:-1], nodes[1:], np.arange(len(nodes) - 1)
    links = np.where(graph.sources[:, after] == before, graph.branching[:, after], -np.inf).max(0)
    arcs = np.where(
        before == after,
        stay[steps, graph.states[before]],
        leave[steps, graph.states[before]] + links,
    )
    emitted = scores[np.arange(len(nodes)), graph.states[nodes]].sum()
    return graph.initial[nodes[0]] + emitted + arcs.sum() + graph.final[nodes[-1]]


def searched(words, said, frames_a_state):
    """A search for `words` in scores that favour `said`: its path, its weight and the best one."""
    random, (graph,) = np.random.default_rng(0), transcript_graphs(INVENTORY, [words])
    states = np.repeat([s for word in said for s in INVENTORY.paths(word)[-1]], frames_a_state)
    tables = random.normal(-1, 1, (3, len(states), INVENTORY.states))
    tables[0, np.arange(len(states)), states] += 6
    path = pruned.best_path(graph, len(states), lambda a, b: tables[:, a:b], whole=False)
    return path, path and weight_of(graph, path.nodes, *tables), plain_viterbi(graph, *tables)


@pytest.fixture
def words(monkeypatch):
    monkeypatch.setattr(pruned, "BLOCK", 16)
    monkeypatch.setattr(pruned, "REACHES", (40,))
    return np.random.default_rng(1).choice(list("abc"), 120).tolist()


@pytest.mark.parametrize("frames_a_state", [1, 3])
@pytest.mark.parametrize("links_kept", [0, 10**7])
def test_a_narrow_window_finds_the_best_path(words, frames_a_state, links_kept, monkeypatch):
    monkeypatch.setattr(pruned, "_MOST_LINKS_KEPT", links_kept)
    path, weight, best = searched(words, words, frames_a_state)
    assert weight == pytest.approx(best) and path.doubt is None


def test_a_transcript_with_too_few_frames_has_no_path(words):
    assert searched(words, words[:20], 1) == (None, None, -np.inf)


def test_a_lost_path_is_sought_in_a_wider_window_and_else_reported(words, monkeypatch):
    said = words[:40] + words[70:]
    path, weight, best = searched(words, said, 3)
    assert -np.inf < weight < best - 1 and path.doubt is not None
    monkeypatch.setattr(pruned, "REACHES", (40, 640))
    path, weight, best = searched(words, said, 3)
    assert weight == pytest.approx(best) and path.doubt is None


def joined(recogniser, utterances, gap=0.0):
    rate = utterances[0].audio.sample_rate
    parts = [
        part for each in utterances for part in (each.audio.samples, np.zeros(int(gap * rate)))
    ]
    words = tuple(word for each in utterances for word in each.words)
    whole = Utterance("long", Audio(np.concatenate(parts[:-1]), rate), words, "one")
    return measure([whole], recogniser.front_end, recogniser.tracks)[0]


@pytest.mark.parametrize("family", ["phones", "sphmm", "hm-hmm", "adapted"])
def test_a_family_aligns_in_pieces_as_the_engine_does_at_once(family, monkeypatch):
    recogniser = load_recogniser(MODELS / f"{family}.mrhmm")
    recordings = joined(recogniser, tiny.corpus().utterances[:11])
    (exact,) = align_recordings(recogniser, recordings)
    for module, name, value in (
        (aligners, "_MOST_CELLS_IN_A_BATCH", 0),
        (aligners, "MAX_CELLS", 0),
        (long_alignment, "MAX_CELLS", 0),
        (long_alignment, "PIECE", 256),
    ):
        monkeypatch.setattr(module, name, value)
    assert len(recordings[0]) > 2 * long_alignment.PIECE
    np.testing.assert_array_equal(align_recordings(recogniser, recordings)[0].nodes, exact.nodes)


@pytest.mark.parametrize("family", ["phones", "hm-hmm"])
def test_no_word_covers_a_gap_of_zeros(family, monkeypatch):
    monkeypatch.setattr(long_alignment, "PIECE", 256)
    recogniser, said = load_recogniser(MODELS / f"{family}.mrhmm"), tiny.corpus().utterances[:11]
    (recording,) = joined(recogniser, said, gap=2)
    found = align_recordings(recogniser, [recording])[0].words(recording.edges)
    starts = np.cumsum(
        [0] + [len(each.audio.samples) / each.audio.sample_rate + 2 for each in said]
    )
    assert [label.name for label in found] == [each.words[0] for each in said]
    for label, start, following in zip(found, starts, starts[1:], strict=False):
        assert start - 0.006 <= label.start < label.end <= following - 2 + 0.006


def test_a_recording_that_the_model_refuses_costs_only_itself():
    recogniser = load_recogniser(MODELS / "phones.mrhmm")
    (good,) = joined(recogniser, tiny.corpus().utterances[:11])
    bad = dataclasses.replace(good, utterance=dataclasses.replace(good.utterance, words=("sun",)))
    first, second = force_align(recogniser, [bad, good])
    assert isinstance(first, InputError) and "sun" in str(first)
    assert len(second.labels["words"]) == 11
