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


@pytest.mark.parametrize("split", ["speakers", "within"])
def test_cross_validation_tests_everything_once_and_never_on_training_data(split):
    folds = make_folds(UNSPLIT, split, 3)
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
