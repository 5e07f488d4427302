import itertools

import numpy as np

from mrhmm_jax.speech.recognition.language.estimation import estimate, uniform
from mrhmm_jax.speech.recognition.language.leaks import has_read
from mrhmm_jax.speech.recognition.recogniser import Decoding
from mrhmm_jax.speech.recognition.search.decoder import Hypothesis, rerank
from mrhmm_jax.speech.recognition.tuning import tuned


def hearing(lists):
    def hear(decoding, rivals):
        weight, penalty, *_ = decoding
        return [rerank(each, language_weight=weight, insertion_penalty=penalty) for each in lists]

    return hear


def right_above(weight):
    return [Hypothesis(("b",), 0, 5 * weight, -6), Hypothesis(("a",), 0, 0, -1)]


def test_the_tuned_settings_choose_the_right_hypotheses():
    inserted = [Hypothesis(("a", "a"), 0, 15, -1), Hypothesis(("a",), 0, 0, -1)]
    deleted = [Hypothesis(("a", "a"), 0, 45, -1), Hypothesis(("a",), 0, 0, -1)]
    lists, references = (
        [inserted, deleted, right_above(14), []],
        [("a",), ("a", "a"), ("a",), ("a",)],
    )
    assert tuned(Decoding(), hearing(lists), references).errors.tolist() == [0, 0, 0, 1]


def test_with_nothing_to_choose_the_settings_stay():
    hear = hearing([[Hypothesis(("a",), 0, 0, -1)]])
    assert tuned(Decoding(), hear, [("b",)]).decoding == Decoding()


def test_the_grid_has_no_edge_and_the_beam_grows_with_the_weight():
    lists = [right_above(weight) for weight in range(11, 80, 4)]
    decoding, errors = tuned(Decoding(), hearing(lists), [("a",)] * len(lists))
    assert errors.sum() == 0
    assert abs(decoding.beam - 20 * decoding.language_weight) < 1


def test_a_choice_that_decodes_worse_than_its_lists_promised_is_dropped():
    promising, asked = hearing([right_above(12)]), []

    def hear(decoding, rivals):
        asked.append(decoding)
        unlisted = [[Hypothesis(("c", "c"), 0, 0, 0)]]
        return promising(decoding, rivals) if decoding == Decoding() else unlisted

    assert tuned(Decoding(), hear, [("a",)]).decoding == Decoding()
    assert asked[1].language_weight > 12


def test_a_language_model_that_has_read_the_held_out_text_is_found_out():
    words = ["".join(pair) for pair in itertools.product("abcdef", repeat=2)]
    held_out, others, outside = np.random.default_rng(0).choice(words, (3, 40, 8)).tolist()
    assert has_read(estimate(held_out + others, 3), held_out, others)
    for model in estimate(others + outside, 3), uniform(words):
        assert not has_read(model, held_out, others)
