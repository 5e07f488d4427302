import dataclasses

import pytest

from mrhmm_jax.speech.recognition.decoding import best_words, recognise
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from mrhmm_jax.speech.recognition.recordings import measure
from mrhmm_jax.speech.study.comparison import Study
from tests.speech.study import tiny


@pytest.fixture(scope="module")
def study():
    return Study(tiny.corpus())


def heard(recogniser, utterances):
    recordings, failures = measure(utterances, recogniser.front_end, recogniser.tracks)
    assert not failures
    return recognise(recogniser, recordings, 3)


@pytest.mark.parametrize("name", tiny.VARIANTS)
def test_a_family_trains_saves_loads_and_decodes_without_the_transcript(study, name, tmp_path):
    trained, test = study.train(tiny.VARIANTS[name]), study.corpus.test
    save_recogniser(tmp_path / "model", trained)
    untranscribed = [dataclasses.replace(each, words=()) for each in test]
    rankings = heard(load_recogniser(tmp_path / "model"), untranscribed)
    assert rankings == heard(trained, test)
    assert list(map(best_words, rankings)) == [each.words for each in test]
    assert not trained.inputs.aux or name != "aux-hidden"


def test_only_the_oracle_rate_sees_the_transcript(study):
    hyp, oracle = (
        study.train(tiny.RECIPE.but(family="rate-reg", rate=r)) for r in ("hyp", "oracle")
    )
    assert hyp.model is oracle.model and oracle.decoding.oracle and not hyp.decoding.oracle
    test = study.corpus.test
    mislabelled = [dataclasses.replace(each, words=("see", "moon")) for each in test]
    assert heard(hyp, mislabelled) == heard(hyp, test) == heard(oracle, test)
    assert heard(oracle, mislabelled) != heard(oracle, test)
