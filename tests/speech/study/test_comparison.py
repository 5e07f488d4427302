import dataclasses

import numpy as np
import pytest

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.letters import LetterLexicon
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.frontend.sources import Audio
from mrhmm_jax.speech.recipes import stages
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.study.comparison import Study, System
from mrhmm_jax.speech.study.phones import classify_phones
from mrhmm_jax.speech.study.splits import make_folds
from tests.contract import compilations
from tests.speech.study import tiny

CORPUS = tiny.corpus()


def means(recogniser, *_):
    return np.asarray(recogniser.model.emission.means).ravel().tolist()


def trained_means(results):
    return [fold["measured"] for row in results["rows"] for fold in row["folds"]]


def systems(**settings):
    recipe = tiny.RECIPE.but(**settings)
    return [System("hmm", recipe, probe=means)] + [
        System(f"mr {ridge}", recipe.but(family="mr", ridge=ridge), probe=means)
        for ridge in (1, 50)
    ]


def test_test_audio_never_moves_a_trained_parameter():
    def noisy(each):
        noise = np.random.default_rng(0).normal(0, 0.1, 9000).astype(np.float32)
        return (
            dataclasses.replace(each, audio=Audio(noise, 16000)) if each.split == "test" else each
        )

    other = dataclasses.replace(CORPUS, utterances=list(map(noisy, CORPUS.utterances)))
    by_speaker = systems(
        front_end={"cepstra": 4, "normalise": "speaker", "normalise_aux": "speaker"}
    )
    clean, spoilt = (
        Study(each).compare(by_speaker, make_folds(each, "official")) for each in (CORPUS, other)
    )
    assert trained_means(clean) == trained_means(spoilt)
    assert clean["rows"][0]["errors"] < spoilt["rows"][0]["errors"]


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    folds, calls, original = make_folds(CORPUS, "official"), [], stages.training.reestimate
    whole = Study(CORPUS).compare(systems(), folds)

    def reestimate(*arguments, **options):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    monkeypatch.setattr(stages.training, "reestimate", reestimate)
    with pytest.raises(KeyboardInterrupt):
        Study(CORPUS, folder=tmp_path).compare(systems(), folds)
    assert Study(CORPUS, folder=tmp_path).compare(systems(), folds) == whole
    assert len(calls) == 6


def test_viterbi_training_stops_at_the_tolerance(monkeypatch):
    fits, original = [], stages.viterbi.fit_to_labels
    monkeypatch.setattr(
        stages.viterbi,
        "fit_to_labels",
        lambda *given, **more: fits.append(original(*given, **more)) or fits[-1],
    )
    Study(CORPUS).train(tiny.RECIPE.but(realign=1, tolerance=1e-3, shrinkage=0.0))
    fit = fits[-1]
    *earlier, last = np.abs(np.diff(fit.log_likelihoods) / fit.log_likelihoods[:-1])
    assert fit.converged and last <= 1e-3 < min(earlier)


def test_training_together_equals_training_apart(float64):
    folds = make_folds(CORPUS, "official")
    apart, together = (
        Study(CORPUS).compare(systems(), folds, together=each) for each in (False, True)
    )
    np.testing.assert_allclose(trained_means(together), trained_means(apart), atol=1e-8)
    assert trained_means(apart)[1] != trained_means(apart)[2]


def test_a_member_with_no_baseline_is_flagged_and_the_rest_go_on():
    members = [*systems(), System("huge", tiny.RECIPE.but(states=200))]
    rows = Study(CORPUS).compare(
        members, make_folds(CORPUS, "official"), together=True, tolerant=True
    )["rows"]
    assert ["failure" in row for row in rows] == [False, False, False, True]


def test_a_speaker_with_no_readable_audio_is_left_out():
    def emptied(each):
        return (
            dataclasses.replace(each, audio=Audio(np.zeros(0), 16000))
            if each.speaker == "man1"
            else each
        )

    corpus = dataclasses.replace(CORPUS, utterances=list(map(emptied, CORPUS.utterances)))
    results = Study(corpus).compare(systems()[:1], make_folds(corpus, "speakers"))
    assert (len(results["unreadable"]), results["rows"][0]["total"]) == (9, 18)


def test_another_lexicon_or_speaker_finds_no_stored_stage(tmp_path):
    Study(CORPUS, folder=tmp_path).cache.get("stage", lambda: 1)
    renamed = [dataclasses.replace(each, speaker="one") for each in CORPUS.utterances]
    for changes in {}, {"lexicon": Lexicon({"see": "s"})}, {"utterances": renamed}:
        study = Study(dataclasses.replace(CORPUS, **changes), folder=tmp_path)
        assert ("stage" in study.cache) == (not changes)


def test_a_test_transcript_chooses_no_setting():
    longer = [
        dataclasses.replace(e, words=e.words * (1 + (e.split == "test"))) for e in CORPUS.utterances
    ]
    assert for_corpus(tiny.RECIPE, dataclasses.replace(CORPUS, utterances=longer)) == for_corpus(
        tiny.RECIPE, CORPUS
    )


def test_other_folds_compile_nothing_new():
    first, *others = make_folds(CORPUS, "speakers")
    Study(CORPUS).compare(systems(), [first])
    with compilations() as compiled:
        Study(CORPUS).compare(systems(), others)
    assert compiled == []


def test_labelled_phones_are_classified_by_class():
    plain, vowels = System("hmm", tiny.RECIPE), {"iy", "uw", "aa"}
    classes = {"vowels": vowels, "absent": {"zh"}}
    results = classify_phones(
        Study(CORPUS), [plain], make_folds(CORPUS, "official"), classes, plain
    )
    labels = [label.name for each in CORPUS.test for label in each.phones if label.name != "sil"]
    assert list(results) == ["vowels", "all"]
    (row,), (whole,) = results["vowels"]["rows"], results["all"]["rows"]
    assert row["total"] == sum(name in vowels for name in labels)
    assert whole["total"] + results["all"]["too_short"] == len(labels)
    assert whole["error_rate"] < 0.4


def sentences():
    """Spelt by letter. One test sentence has a letter that training never met."""
    whole = synthetic_corpus(connected=True)
    said = [*whole.train[:24], *whole.test[:3]]
    said[-1] = dataclasses.replace(said[-1], words=(*said[-1].words[:-1], "\u0436"))
    lexicon = LetterLexicon(word for each in said for word in each.words)
    return dataclasses.replace(whole, utterances=said, lexicon=lexicon, use_lexicon=True)


def test_rows_share_a_tuning_and_training_afresh_is_training_with_no_tuning():
    corpus, recipe = sentences(), tiny.RECIPE.but(states=1, mixtures=None, afresh=True, nbest=3)
    rows = [
        System("tuned", recipe, probe=means, among=("mixtures", [2, 3])),
        System("follower", recipe, probe=means, tuned_as="tuned"),
        System("oracle", recipe.but(family="rate-reg", rate="oracle"), tuned_as="tuned"),
    ]
    with pytest.warns(DataWarning, match="unknown speech.*\u0436"):
        results = Study(corpus).compare(rows, make_folds(corpus, "official"))
    tuned, *followers = (row["folds"][0] for row in results["rows"])
    for name in "mixtures", "language_weight", "insertion_penalty":
        assert {each[name] for each in followers} == {tuned[name]}
    assert tuned["mixtures"] > 1 and followers[0]["measured"] == tuned["measured"]


def test_a_row_is_tuned_as_an_earlier_one():
    rows = [System("a", tiny.RECIPE, tuned_as="b"), System("b", tiny.RECIPE)]
    with pytest.raises(InputError, match="a: tuned_as must name an earlier row"):
        Study(CORPUS).compare(rows, make_folds(CORPUS, "official"))
