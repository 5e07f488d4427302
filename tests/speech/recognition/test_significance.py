import numpy as np
import pytest
from scipy import stats

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition import significance
from mrhmm_jax.speech.recognition.significance import error_interval, paired_test


def test_few_speakers_give_scipys_exact_test():
    first, second = np.random.default_rng(0).poisson([[[2.0]], [[1.4]]], (2, 7, 5))
    peer = stats.permutation_test(
        (first.sum(1) - second.sum(1),), np.sum, permutation_type="samples"
    )
    speakers = np.arange(7).repeat(5)
    assert paired_test(first.ravel(), second.ravel(), speakers) == pytest.approx(peer.pvalue)


def test_six_speakers_cannot_go_below_one_in_32():
    assert paired_test([1] * 600, [0] * 600, list("abcdef") * 100) == 1 / 32


@pytest.mark.parametrize("speakers", [None, ["one"] * 100])
def test_without_speakers_it_is_the_sign_test_on_utterances(speakers):
    first, second = [1] * 38 + [0] * 62, [0] * 38 + [1] * 22 + [0] * 40
    expected = stats.binomtest(38, 60).pvalue
    assert paired_test(first, second, speakers) == pytest.approx(expected, abs=0.003)


def test_equal_systems_do_not_differ():
    assert paired_test([1, 2], [1, 2], ["a", "b"]) == 1.0


def test_the_interval_covers_the_truth_with_six_unlike_speakers(monkeypatch):
    monkeypatch.setattr(significance, "RESAMPLES", 200)
    random, speakers, covered = np.random.default_rng(0), np.arange(6).repeat(30), 0
    for _ in range(200):
        errors = random.binomial(10, random.beta(4, 16, 6)[speakers])
        low, high = error_interval(errors, np.full(180, 10), speakers)
        covered += low <= 0.2 <= high
    assert 0.9 <= covered / 200 <= 0.99


@pytest.mark.parametrize("wrong", [0, 60, 300])
def test_independent_words_give_about_wilsons_interval(wrong):
    peer = stats.binomtest(wrong, 300).proportion_ci(method="wilson")
    interval = error_interval(np.arange(300) < wrong, np.ones(300), ["one"] * 300)
    assert interval == pytest.approx(tuple(peer), abs=0.008)


def test_the_interval_holds_the_rate_for_one_utterance_and_for_rates_above_one():
    low, high = error_interval([1], [4], None)
    assert 0 < low < 0.25 < high < 1
    low, high = error_interval([5, 9, 1], [2, 2, 0], None)
    assert 0 <= low < 15 / 4 < high < np.inf


@pytest.mark.parametrize("function", [error_interval, paired_test])
@pytest.mark.parametrize(
    "arguments", [([], [], None), ([1], [1, 2], None), ([1], [2], "ab"), ([np.nan], [1], None)]
)
def test_bad_counts_are_refused(function, arguments):
    with pytest.raises(InputError):
        function(*arguments)


@pytest.mark.parametrize("speakers", [6, 60])
def test_the_interval_of_a_change_covers_the_true_one(monkeypatch, speakers):
    monkeypatch.setattr(significance, "RESAMPLES", 400)
    random, covered = np.random.default_rng(0), []
    for _ in range(300):
        hardness = random.gamma(2, 10, speakers)
        new, old = random.poisson([0.8 * hardness * random.gamma(20, 1 / 20, speakers), hardness])
        low, high = significance.change_interval(new, old, range(speakers))
        covered.append(low < -0.2 < high)
    assert 0.91 < np.mean(covered) < 0.99


def test_systems_that_never_differ_could_still_differ_by_three_errors():
    low, high = significance.change_interval([5] * 6, [5] * 6, range(6))
    assert (low, high) == pytest.approx((-3 / 30.5, 3 / 30.5))


def test_holm_equals_statsmodels():
    from statsmodels.stats.multitest import multipletests

    given = [0.04, 0.001, 0.6, 0.013, 0.012, 0.9]
    assert significance.holm(given) == pytest.approx(multipletests(given, method="holm")[1])
