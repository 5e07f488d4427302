from mrhmm_jax.speech.recognition.recogniser import Decoding
from mrhmm_jax.speech.recognition.search.decoder import Hypothesis, rerank
from mrhmm_jax.speech.recognition.tuning import tuned


def test_the_tuned_settings_choose_the_right_hypotheses():
    inserted = [Hypothesis(("a", "a"), 0, 25, -1), Hypothesis(("a",), 0, 0, -1)]
    deleted = [Hypothesis(("a", "a"), 0, 45, -1), Hypothesis(("a",), 0, 0, -1)]
    unlikely = [Hypothesis(("b",), 0, 70, -6), Hypothesis(("a",), 0, 0, -1)]
    rankings, references = [inserted, deleted, unlikely, []], [("a",), ("a", "a"), ("a",), ("a",)]
    weight, penalty, *_ = tuned(Decoding(), rankings, references)
    for ranking, words in zip(rankings[:3], references, strict=False):
        assert rerank(ranking, language_weight=weight, insertion_penalty=penalty)[0].words == words


def test_with_nothing_to_choose_the_settings_stay():
    assert tuned(Decoding(), [[Hypothesis(("a",), 0, 0, -1)]], [("b",)]) == Decoding()
