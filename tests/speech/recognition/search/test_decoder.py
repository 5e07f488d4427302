import math

import arpa
import numpy as np
import pytest

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.recognition.language.arpa import read_arpa
from mrhmm_jax.speech.recognition.language.estimation import estimate, uniform
from mrhmm_jax.speech.recognition.search import decoder, grammar, tokens
from mrhmm_jax.speech.recognition.search.decoder import Search, rerank
from tests.speech.recognition.language.random_models import random_arpa

STATES = 5
# Homophones, a prefix, a repeated state, a one-state word, and a variant given twice.
LEXICON = {"a": [[0], [1, 2], [0]], "b": [[1, 2]], "c": [[1, 2, 2], [3, 4]]}
SETTINGS = {"language_weight": 1.0, "insertion_penalty": 0.0, "beam": 50.0}


@pytest.fixture
def beam_pass(monkeypatch):
    monkeypatch.setattr(decoder, "_LARGEST_FULL_PASS", 0)


@pytest.fixture(params=[0, math.inf], ids=["beam", "full"])
def each_pass(request, monkeypatch):
    monkeypatch.setattr(decoder, "_LARGEST_FULL_PASS", request.param)


def every_path(lexicon, silence, probability, scores, stay, leave):
    """The best acoustic score of every word sequence, by walking every path."""
    best, length = {}, len(scores)

    def walk(chain, time, score, then):
        if not chain:
            return then(time, score)
        for now in range(time, length - len(chain) + 1):
            score += float(scores[now, chain[0]])
            exit_weight = float(leave[now, chain[0]]) if now + 1 < length else 0.0
            walk(chain[1:], now + 1, score + exit_weight, then)
            score += float(stay[now, chain[0]])

    def gap(words, time, score):
        def speak(time, score):
            if time == length and score > best.get(words, -math.inf):
                best[words] = score
            for word, variants in lexicon.items():
                for chain in variants:
                    walk(chain, time, score, lambda t, s, word=word: gap((*words, word), t, s))

        if silence and probability > 0:
            walk(silence, time, score + math.log(probability), speak)
        if not silence or probability < 1:
            speak(time, score + (math.log(1 - probability) if silence else 0.0))

    gap((), 0, 0.0)
    return best


def spoken(lexicon, words, random, states, silence=(), margin=8.0):
    chains = [part for word in words for part in (silence, lexicon[word][0])]
    path = np.concatenate([*chains, silence]).astype(int)
    path = path.repeat(random.integers(1, 4, len(path)))
    scores = random.normal(-margin, 1.0, (len(path), states)).astype(np.float32)
    scores[np.arange(len(path)), path] += margin
    return scores, np.full(states, -0.7), np.full(states, -0.7)


@pytest.mark.parametrize("seed", range(60))
def test_open_beam_equals_enumeration(seed, tmp_path, each_pass):
    random = np.random.default_rng(seed)
    order = seed % 5
    silence = [[], [4], [4, 0]][seed % 3]
    probability = random.choice([0.5, 0.2, 0.9, 0.0, 1.0])
    length = int(random.choice([1, 3, 5, 6, 6]))
    scores = random.normal(0, 2, (length, STATES)).astype(np.float32)
    stay, leave = np.log(random.uniform(0.1, 1, (2, *scores.shape[seed % 2 :])))
    if seed % 4 == 3:
        for array in (scores, stay, leave):
            array[random.random(array.shape) < 0.1] = -np.inf
    weight, penalty = random.choice([0.0, 0.7, 4.0]), random.normal()
    arcs = [np.broadcast_to(array, scores.shape) for array in (stay, leave)]
    acoustic = every_path(LEXICON, silence, probability, scores, *arcs)
    if order:
        text = random_arpa(random, list(LEXICON), order)
        (tmp_path / "lm").write_text(text)
        model, peer = read_arpa(tmp_path / "lm"), arpa.loads(text)[0]
        language = {
            words: math.log(10) * (peer.log_s(words) if words else peer.log_p("<s> </s>"))
            for words in acoustic
        }
    else:
        model, language = None, {words: 0.0 for words in acoustic if len(words) == 1}
    totals = {w: acoustic[w] + weight * language[w] - penalty * len(w) for w in language}
    search = Search(LEXICON, silence, model, states=STATES, silence_probability=probability)
    settings = {"language_weight": weight, "insertion_penalty": penalty}
    if not totals:
        with pytest.raises(InputError, match="no word sequence fits"):
            search.decode(scores, stay, leave, **settings, beam=math.inf)
        return
    for nbest, beam in ((1, math.inf), (7, 1e6), (10_000, math.inf)):
        found = search.decode(scores, stay, leave, **settings, beam=beam, nbest=nbest)
        assert len({entry.words for entry in found}) == len(found)
        expected = [(totals[e.words], acoustic[e.words], language[e.words]) for e in found]
        np.testing.assert_allclose(
            [(e.score, e.acoustic, e.language) for e in found], expected, atol=1e-9
        )
        best = sorted(totals.values(), reverse=True)[:nbest]
        np.testing.assert_allclose([entry.score for entry in found], best, atol=1e-9)


def test_backing_off_never_undercuts_a_listed_ngram(tmp_path, each_pass):
    (tmp_path / "lm").write_text(
        "\\data\\\nngram 1=4\nngram 2=1\n\\1-grams:\n-99 <s> 0\n-1 </s>\n-0.1 to\n-1 two\n"
        "\\2-grams:\n-5 <s> to\n\\end\\\n"
    )
    search = Search({"to": [[0]], "two": [[0]]}, [], read_arpa(tmp_path / "lm"), states=1)
    found = search.decode(np.zeros((1, 1)), [0.0], [0.0], **SETTINGS, nbest=5)
    assert [entry.words for entry in found] == [("two",), ("to",)]
    assert found[1].language == pytest.approx(-6 * math.log(10))


@pytest.fixture(scope="module")
def task():
    random = np.random.default_rng(0)
    lexicon = {
        f"w{n}": [random.integers(1, 40, random.integers(4, 9)).tolist()] for n in range(300)
    }
    model = estimate(random.choice(list(lexicon), (400, 6)).tolist(), 3, lexicon)
    return lexicon, model, Search(lexicon, [0], model, states=40)


def test_a_pruned_search_finds_what_was_said_and_scores_it_exactly(task):
    lexicon, model, search = task
    words = ("w3", "w250", "w3", "w77")
    arrays = spoken(lexicon, words, np.random.default_rng(1), 40, [0])
    found = search.decode(*arrays, **SETTINGS, nbest=10, max_active=500)
    assert found[0].words == words
    assert len(found) == 10
    for entry in found:
        assert entry.language == pytest.approx(model.log_probability(entry.words))


def test_reranking_equals_decoding_again():
    scores = np.random.default_rng(0).normal(size=(4, STATES))
    arrays = scores, np.zeros(STATES), np.zeros(STATES)
    search = Search(LEXICON, [4], estimate([["a", "b"], ["c"]]), states=STATES)
    other = {"language_weight": 3.0, "insertion_penalty": -2.0}
    reranked = rerank(search.decode(*arrays, **SETTINGS, nbest=1000), **other)
    decoded = search.decode(*arrays, **other, beam=math.inf, nbest=1000)
    assert [entry.score for entry in reranked] == pytest.approx([entry.score for entry in decoded])


def test_running_out_of_room_changes_nothing(task, monkeypatch):
    lexicon, _, search = task
    words = tuple(f"w{n}" for n in range(8))
    arrays = spoken(lexicon, words, np.random.default_rng(2), 40, [0] * 12, margin=4.0)
    roomy = search.decode(*arrays, **SETTINGS, nbest=8)
    for name, value in (("_BLOCK", 7), ("_FIRST_TOKENS", 2), ("_FIRST_RECORDS", 4)):
        monkeypatch.setattr(tokens, name, value)
    assert search.decode(*arrays, **SETTINGS, nbest=8) == roomy
    assert roomy[0].words == words


def test_rivals_are_what_decoding_with_their_weights_finds():
    arrays = np.random.default_rng(0).normal(-3, 2, (3, 40, STATES))
    search = Search(LEXICON, [4], estimate([["a", "b"], ["c", "a"]], 2), states=STATES)
    rivals = [(0.05, -4.0), (0.3, 0.0), (3.0, 1.0), (1.0, 9.0)]
    found = search.decode(*arrays, **SETTINGS | {"beam": math.inf}, rivals=rivals)
    assert len(found) == 5
    for weight, penalty in rivals:
        other = {"language_weight": weight, "insertion_penalty": penalty}
        (decoded,) = search.decode(*arrays, **other, beam=math.inf)
        assert rerank(found, **other)[0][1:] == pytest.approx(decoded[1:])


def test_a_bound_on_the_paths_loses_one_that_starts_badly(beam_pass):
    lexicon = {"late": [[0, 1]], **{f"early{n}": [[n, 2]] for n in range(3, 8)}}
    scores = np.array([[-9.0, -99, -99, 0, -1, -2, -3, -4], [-99, 0, -30, *[-99] * 5]])
    search, arcs = Search(lexicon, [], None, states=8), np.zeros((2, 8))
    heard = [search.decode(scores, *arcs, **SETTINGS, max_active=n)[0].words for n in (5, 6)]
    assert heard == [("early3",), ("late",)]


def test_an_unknown_symbol_of_very_many_words_scores_exactly(monkeypatch):
    monkeypatch.setattr(grammar, "_MOST_VARIANTS_LISTED", 1)
    model = estimate([["a", "<unk>", "a"], ["a", "a"], ["<unk>"]], 3)
    arrays = np.random.default_rng(0).normal(-3, 2, (3, 8, STATES))
    found = Search(LEXICON, [], model, states=STATES).decode(*arrays, **SETTINGS, nbest=50)
    assert [e.language for e in found] == pytest.approx(
        [model.log_probability(e.words) for e in found]
    )


def test_the_two_passes_agree_on_a_long_utterance_with_varying_arcs(monkeypatch):
    random, found = np.random.default_rng(0), []
    arrays = random.normal(-3, 2, (3, 300, STATES))
    model = estimate([["a", "b"], ["c", "a"]], 2)
    for limit in (0, math.inf):
        monkeypatch.setattr(decoder, "_LARGEST_FULL_PASS", limit)
        search = Search(LEXICON, [4, 0], model, states=STATES)
        found.append([entry.score for entry in search.decode(*arrays, **SETTINGS, nbest=3)])
    assert found[0] == pytest.approx(found[1], abs=1e-8)


def test_ties_among_homophones_do_not_multiply(each_pass):
    lexicon = {"o": [[0, 1]], "oh": [[0, 1]]}
    arrays = spoken(lexicon, ["o"] * 80, np.random.default_rng(0), 2, margin=30.0)
    found = Search(lexicon, [], uniform(lexicon), states=2).decode(*arrays, **SETTINGS, nbest=20)
    assert len({entry.words for entry in found}) == 20
    assert {len(entry.words) for entry in found} == {80}


def test_a_beam_that_loses_every_path_is_widened_and_then_reported(beam_pass):
    search = Search({"long": [[0] * 5], "short": [[1]]}, [], None, states=2)
    arrays = np.tile([0.0, -10.0], (3, 1)), np.zeros(2), np.zeros(2)
    assert search.decode(*arrays, **SETTINGS | {"beam": 10.0})[0].words == ("short",)
    with pytest.raises(InputError, match="no word sequence fits these 3 frames"):
        search.decode(*arrays, **SETTINGS | {"beam": 0.1})


def test_a_second_word_cannot_crowd_out_an_isolated_one(each_pass):
    lexicon = {"a": [[0]], "b": [[1]]}
    scores = np.array([[0.0, -999.0]] * 3 + [[-900.0, 0.0]] * 2)
    found = Search(lexicon, [], None, states=2).decode(scores, [0, 0], [0, 0], **SETTINGS)
    assert (found[0].words, found[0].score) == (("a",), -1800.0)


def test_huge_negative_scores_cost_no_precision(each_pass):
    scores = np.array([[0.25, -1e30], [0.25, -1e30], [-1e30, 0.5], [-1e30, 0.5]], np.float32)
    found = Search({"a": [[0, 1]]}, [], None, states=2).decode(scores, [0, 0], [0, 0], **SETTINGS)
    assert found[0].acoustic == 1.5


def test_words_are_matched_by_key_and_those_the_model_lacks_are_left_out():
    lexicon = {"CAFE\u0301": [[0]], "tea": [[1]], "milk": [[2]], "</s>": [[2]]}
    with pytest.warns(DataWarning, match="lacks 2 .* tea, milk") as caught:
        search = Search(lexicon, [], uniform(["caf\u00e9", "water"]), states=3)
    assert len(caught) == 1
    assert search.words == ("CAFE\u0301",)
    with pytest.raises(InputError, match="none of the lexicon's words"):
        Search(lexicon, [], uniform(["water"]), states=3)


def test_words_the_model_lacks_score_as_unknown():
    model = estimate([["a", "<UNK>"], ["a"]], 2)
    search = Search({"a": [[0]], "new": [[1]]}, [], model, states=2)
    best = search.decode(np.eye(2) * 20, [0, 0], [0, 0], **SETTINGS)[0]
    assert best.words == ("a", "new")
    assert best.language == pytest.approx(model.log_probability(["a", "<UNK>"]))


@pytest.mark.parametrize("variants", [[], [[]], [[2]], [[-1]], [[0.5]], [0, 1]])
def test_bad_pronunciations_are_named(variants):
    with pytest.raises(InputError, match="'odd'"):
        Search({"odd": variants}, [], None, states=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scores": np.zeros((0, 2))}, "a frame or more"),
        ({"scores": np.zeros((3, 4))}, r"\[time, 2\]"),
        ({"scores": [[0, 0], [0, np.nan]]}, "nan at frame 1, state 1"),
        ({"stay": [0, np.inf]}, "stay is inf"),
        ({"leave": np.zeros((2, 2))}, "leave must have shape"),
        ({"language_weight": -1}, "language_weight"),
        ({"insertion_penalty": np.nan}, "insertion_penalty"),
        *(({name: 0}, name) for name in ("beam", "nbest", "max_active")),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"scores": np.zeros((3, 2)), "stay": [0, 0], "leave": [0, 0], **SETTINGS}
    with pytest.raises(InputError, match=message):
        Search({"a": [[0]]}, [], None, states=2).decode(**arguments | change)


def test_max_active_bounds_a_small_network_too():
    lexicon = {"early": [[0, 1]], "late": [[2, 3]]}
    scores = np.full((8, 4), -200.0)
    scores[:4, 0], scores[:4, 2], scores[4:, 1], scores[4:, 3] = 0.0, -5.0, -50.0, 0.0
    search, arcs = Search(lexicon, [], None, states=4), np.zeros(4)
    assert search.decode(scores, arcs, arcs, **SETTINGS)[0].words == ("late",)
    assert search.decode(scores, arcs, arcs, **SETTINGS, max_active=1)[0].words == ("early",)
