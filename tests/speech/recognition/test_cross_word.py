"""Contexts across words and learnt habits, against a walk along every path of every sentence."""

import itertools
import math

import numpy as np
import pytest

from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.recognition.alignment import Alignment
from mrhmm_jax.speech.recognition.graphs import transcript_graphs
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.language.estimation import estimate
from mrhmm_jax.speech.recognition.phrases import cuts_of
from mrhmm_jax.speech.recognition.pronunciation_probabilities import PronunciationProbabilities
from mrhmm_jax.speech.recognition.search.decoder import Search
from mrhmm_jax.speech.recognition.tying import Split, Tying
from mrhmm_jax.speech.recognition.viterbi.pruned import best_path

SPELLINGS = {"a": ["a", "c a"], "ab": ["a b"], "abc": ["a b c"], "cab": ["c a b", "c a"]}
HABITS = PronunciationProbabilities({"a": {("a",): 1, ("c", "a"): 2}}, {"a": -1, "cab": 1}, 0)
FRAMES = 5


def random_tying(random, silence):
    splits = []
    for new in range(3 + silence, 20):
        factor = int(random.choice([0, 0, 2, 2, 3]))
        names = ["first", "inner", "last", "only"] if factor == 3 else ["", "a", "b", "c"]
        chosen = tuple(random.choice(names, 2, replace=False).tolist())
        state = int(random.integers(silence, new))
        splits.append(Split(state) if new == 15 else Split(state, factor, chosen))
    return Tying(Tying.separate("abc", 1, silence).roots, tuple(splits))


def states_of(tying, context):
    path = list(tying.roots[context[1]])
    for new, (state, factor, phones) in enumerate(tying.splits, tying.states - len(tying.splits)):
        if state in path and factor is None:
            path.insert(path.index(state) + 1, new)
        elif state in path and context[factor] in phones:
            path[path.index(state)] = new
    return path


def chains(inventory, words):
    """The log weight and the states of each way to say the words."""
    habits, silence = inventory.habits, inventory.silence_states
    for said in itertools.product(*([tuple(v.split()) for v in SPELLINGS[w]] for w in words)):
        for pauses in itertools.product(range(silence + 1), repeat=len(words) + 1):
            weight, states = -math.log(2) * silence, [0] * pauses[0]
            for n, (word, phones) in enumerate(zip(words, said, strict=True)):
                left = said[n - 1][-1] if n and not pauses[n] else ""
                right = said[n + 1][0] if n + 1 < len(words) and not pauses[n + 1] else ""
                padded = [left * inventory.cross_word, *phones, right * inventory.cross_word]
                for k in range(len(phones)):
                    place = ["inner", "first", "last", "only"][
                        (k == 0) + 2 * (k == len(phones) - 1)
                    ]
                    states += states_of(inventory.tying, (*padded[k : k + 3], place))
                states += [0] * pauses[n + 1]
                weight += (
                    habits.weight(word, phones) + habits.pause(word)[1 - pauses[n + 1]] * silence
                )
            if 0 < len(states) <= FRAMES:
                yield weight, states


def path_weight(states, leaves, scores, stay, leave):
    arcs = np.where(leaves, leave[states[:-1]], stay[states[:-1]])
    return scores[np.arange(len(states)), states].sum() + arcs.sum()


def every_sentence(inventory, *tables):
    best = {}
    for length in range(FRAMES + 1):
        for words in itertools.product(SPELLINGS, repeat=length):
            if sum(len(SPELLINGS[w][0].split()) if w != "cab" else 2 for w in words) > FRAMES:
                continue
            for weight, chain in chains(inventory, words):
                for cuts in itertools.combinations(range(1, FRAMES), len(chain) - 1):
                    states = np.repeat(chain, np.diff([0, *cuts, FRAMES]))
                    total = weight + path_weight(states, np.isin(range(1, FRAMES), cuts), *tables)
                    best[words] = max(best.get(words, -math.inf), total)
    return best


@pytest.mark.parametrize("seed", range(12))
def test_the_search_and_the_transcripts_equal_enumeration(seed):
    random, silence = np.random.default_rng(seed), int(seed % 4 > 0)
    tying, habits = (
        random_tying(random, silence),
        HABITS if seed % 2 else PronunciationProbabilities(),
    )
    inventory = Inventory(Lexicon(SPELLINGS), tying, silence, seed < 10, habits)
    tables = random.normal(0, 3, (FRAMES, 20)), *np.log(random.uniform(0.1, 1, (2, 20)))
    model = estimate(random.choice(list(SPELLINGS), (3, 3)).tolist(), 1 + seed % 3, SPELLINGS)
    acoustic = every_sentence(inventory, *tables)

    search = Search(inventory.searchable(), inventory.silence, model, states=20)
    settings = {"language_weight": 2.0, "insertion_penalty": -1.0, "beam": math.inf}
    found = search.decode(*tables, **settings, nbest=10_000)
    assert {entry.words: entry.acoustic for entry in found} == pytest.approx(acoustic)
    totals = {w: own + 2 * model.log_probability(w) + len(w) for w, own in acoustic.items()}
    assert {entry.words: entry.score for entry in found} == pytest.approx(totals)
    assert search.decode(*tables, **settings)[0].score == pytest.approx(max(totals.values()))

    rows = tables[0], tables[1][None], tables[2][None]
    for words, graph in zip(acoustic, transcript_graphs(inventory, acoustic), strict=True):
        nodes = best_path(graph, FRAMES, lambda a, b: (rows[0][a:b], *rows[1:]), whole=True).nodes
        total = path_weight(graph.states[nodes], np.diff(nodes) > 0, *tables)
        for source, node in itertools.pairwise(nodes):
            total += graph.branching[graph.sources[:, node] == source, node].sum()
        total += graph.initial[nodes[0]] + graph.final[nodes[-1]]
        assert total == pytest.approx(acoustic[words])


def aligned(words, said, frames):
    """An alignment in which each of the phones, or `_` for silence, lasts so many frames."""
    inventory = Inventory.untied(Lexicon(SPELLINGS), 1, 1)
    (graph,), states = transcript_graphs(inventory, [words]), np.repeat(list(said), frames)
    scores = np.where(states[:, None] == np.array(list("_abc")), 0.0, -99.0)
    arcs = np.zeros((2, 1, 4))
    path = best_path(graph, len(scores), lambda a, b: (scores[a:b], *arcs), whole=True)
    return Alignment(graph, path.nodes)


def test_an_alignment_gives_each_phone_the_neighbours_that_it_had():
    alignment = aligned(("ab", "a", "cab"), "aba_ca", 2)
    assert alignment.contexts(cross_word=True)[0] == [
        ("", "a", "b", "first"),
        ("a", "b", "a", "last"),
        ("b", "a", "", "only"),
        None,
        ("", "c", "a", "first"),
        ("c", "a", "", "last"),
    ]
    assert alignment.contexts(cross_word=False)[0][1] == ("a", "b", "", "last")
    assert list(alignment.uses()) == [
        ("ab", ("a", "b"), False),
        ("a", ("a",), True),
        ("cab", ("c", "a"), None),
    ]


def test_only_a_clear_pause_between_long_phrases_is_cut():
    said, frames = "_ab_ab_ab_ab_", [200, 60, 60, 20, 60, 60, 5, 60, 60, 20, 20, 20, 5]
    assert cuts_of(aligned(("ab",) * 4, said, frames)) == [(330, 1)]


def test_habits_favour_what_was_said_and_survive_storage():
    uses = [("a", ("x",), False)] * 39 + [("a", ("y",), False)] * 3 + [("b", ("z",), True)] * 30
    habits = PronunciationProbabilities.restored(PronunciationProbabilities.learn(uses).stored())
    assert [habits.weight("a", (p,)) for p in "xyz"] == pytest.approx(10 * np.log([1, 0.1, 0.025]))
    take, skip = np.array([habits.pause(word) for word in ("a", "b", "new")]).T
    assert (take - skip).tolist() == pytest.approx([-30, 30, 0])
    assert habits.weight("new", ("x",)) == 0
