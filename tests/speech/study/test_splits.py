import dataclasses
from collections import Counter

import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.study.splits import hold_out, make_folds, usual_split

CORPUS = synthetic_corpus(voices=3, takes=3)
UNSPLIT = dataclasses.replace(
    CORPUS, utterances=[dataclasses.replace(each, split=None) for each in CORPUS.utterances]
)


def speakers(utterances):
    return {each.speaker for each in utterances}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("split", ["speakers", "within"])
def test_cross_validation_tests_everything_once_and_never_on_training_data(split, seed):
    folds = make_folds(UNSPLIT, split, 3, seed=seed)
    assert Counter(each.id for fold in folds for each in fold.test) == Counter(
        e.id for e in CORPUS.utterances
    )
    for train, test in folds:
        assert not {each.id for each in train} & {each.id for each in test}
        if split == "speakers":
            assert not speakers(train) & speakers(test)
        else:
            assert len(speakers(train + test)) == 1
            assert {each.words for each in train} == {each.words for each in test}


def relabelled(label):
    said = [dataclasses.replace(each, **label(each, n)) for n, each in enumerate(CORPUS.utterances)]
    return dataclasses.replace(CORPUS, utterances=said)


def test_a_seed_deals_speakers_into_other_folds_of_the_same_sizes():
    corpus = relabelled(lambda _, n: {"speaker": str(n % 9)})
    dealt = [make_folds(corpus, "speakers", 3, seed=seed) for seed in (0, 1, 2, 2)]
    groups = [frozenset(frozenset(speakers(fold.test)) for fold in folds) for folds in dealt]
    assert len(set(groups)) == 3 and dealt[2] == dealt[3]
    assert {len(group) for own in groups for group in own} == {3}


def test_a_seed_gives_one_speaker_other_unseen_words():
    corpus = relabelled(lambda _, n: {"speaker": "one", "words": (str(n),)})
    [first], [other] = (make_folds(corpus, "official", seed=seed) for seed in (0, 1))
    assert list(map(len, first)) == list(map(len, other))
    assert len({each.id for each in other.train + other.test}) == len(corpus.utterances)
    assert {each.id for each in other.test} & {each.id for each in first.train}


def test_a_seed_keeps_official_test_speakers_and_thins_the_training():
    corpus = relabelled(lambda each, _: {"speaker": each.split + each.speaker})
    [first], [other] = (make_folds(corpus, "official", seed=seed) for seed in (0, 1))
    assert other.test == first.test
    assert {each.id for each in other.train} < {each.id for each in first.train}
    assert len(other.train) == len(first.train) - len(first.train) // 20


def test_few_takes_leave_the_others_for_testing():
    for train, test in make_folds(CORPUS, "within", takes=1):
        assert set(Counter(each.words for each in train).values()) == {1}
        assert set(Counter(each.words for each in test).values()) == {2}


def test_a_split_that_the_corpus_cannot_give_is_refused():
    assert (usual_split(CORPUS), usual_split(UNSPLIT)) == ("official", "speakers")
    with pytest.raises(InputError, match="no official split"):
        make_folds(UNSPLIT, "official")
    with pytest.raises(InputError, match="fewer than two speakers"):
        make_folds(synthetic_corpus(voices=1, takes=2), "speakers")


def test_tuning_holds_out_whole_speakers():
    fitting, held = hold_out([Recording(each, {}, [0, 1], 1) for each in CORPUS.utterances])
    assert held and len(fitting) + len(held) == len(CORPUS.utterances)
    assert not speakers(e.utterance for e in fitting) & speakers(e.utterance for e in held)


def test_several_small_speakers_are_held_out_in_place_of_one_large_one():
    names = "a" * 20 + "b" * 3 + "c" * 20 + "d" * 2 + "e" * 4 + "f" * 20
    said = (dataclasses.replace(CORPUS.utterances[0], speaker=name) for name in names)
    fitting, held = hold_out([Recording(each, {}, None, 1.0) for each in said])
    assert speakers(each.utterance for each in held) == set("bde")
    assert speakers(each.utterance for each in fitting) == set("acf")
