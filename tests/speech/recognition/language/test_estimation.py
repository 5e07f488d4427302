import math
from collections import Counter
from functools import cache

import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.language.estimation import estimate, uniform


def kneser_ney(sentences, order, vocabulary):
    """p(word | history) with dictionaries and loops."""
    padded = [("<s>", *words, "</s>") for words in sentences]
    raw = Counter(
        s[i : i + n] for s in padded for n in range(1, order + 1) for i in range(len(s) - n + 1)
    )
    del raw["<s>",]
    preceded = Counter(gram[1:] for gram in raw)
    counts = {g: c if len(g) == order or g[0] == "<s>" else preceded[g] for g, c in raw.items()}

    @cache
    def discounts(n):
        tally = Counter(count for gram, count in counts.items() if len(gram) == n)
        if all(tally[k] for k in (1, 2, 3, 4)):
            ratio = tally[1] / (tally[1] + 2 * tally[2])
            amounts = [k - (k + 1) * ratio * tally[k + 1] / tally[k] for k in (1, 2, 3)]
            if min(amounts) > 0:
                return [0, *amounts]
        return [0, 0.5, 1, 1.5]

    def probability(history, word):
        lower = probability(history[1:], word) if history else 1 / (len(vocabulary) + 1)
        seen = {w: counts.get((*history, w), 0) for w in [*vocabulary, "</s>"]}
        if not any(seen.values()):
            return lower
        given_up = {w: discounts(len(history) + 1)[min(count, 3)] for w, count in seen.items()}
        return (seen[word] - given_up[word] + sum(given_up.values()) * lower) / sum(seen.values())

    return probability


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [2, 300])
def test_estimates_equal_a_plain_loop_and_sum_to_one(order, size):
    random = np.random.default_rng(order)
    vocabulary = [f"w{n}" for n in range(62)]
    sentences = [
        [vocabulary[n % 60] for n in random.zipf(1.5, random.integers(7))] for _ in range(size + 10)
    ]
    model = estimate(sentences[:size], order, vocabulary)
    probability = kneser_ney(sentences[:size], order, vocabulary)
    for words in [*sentences[-12:], ["w61", "w1"]]:
        padded = ("<s>", *words, "</s>")
        expected = sum(
            math.log(probability(padded[max(0, i - order + 1) : i], padded[i]))
            for i in range(1, len(padded))
        )
        assert model.log_probability(words) == pytest.approx(expected)
    symbols = np.arange(len(model.symbols))
    for history in model.contexts():
        weights, _ = model.look_up(np.full_like(symbols, history), symbols)
        assert np.exp(weights).sum() == pytest.approx(1.0)


def test_case_and_sentence_markers_make_no_difference():
    model = estimate([["<s>", "Go", "on", "</s>"], "GO"], 2)
    assert model.words == ("Go", "on")
    assert model.log_probability("go ON") == estimate(["a b", "a"], 2).log_probability("a b")


def test_words_outside_the_vocabulary_count_as_unknown():
    model, expected = estimate(["a x y"], 2, ["a"]), estimate(["a b b"], 2)
    assert model.words == ("a",)
    assert model.log_probability("z a") == expected.log_probability("b a")
    assert expected.log_probability("z a") == -math.inf


def test_uniform_shares_its_mass_with_the_sentence_end():
    assert uniform(["a", "b", "A", "c"]).log_probability("c a") == pytest.approx(
        3 * math.log(1 / 4)
    )


@pytest.mark.parametrize(
    "arguments", [([],), ([[]],), (["a"], 0), (["a"], 2, []), ([["two words"]],), ([[""]],)]
)
def test_nothing_to_estimate_from_is_refused(arguments):
    with pytest.raises(InputError):
        estimate(*arguments)
