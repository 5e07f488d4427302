import dataclasses

import pytest

from mrhmm_jax.speech.frontend.sources import Audio
from mrhmm_jax.speech.recognition.decoding import best_words, recognise
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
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


def test_a_recording_too_short_for_the_first_pass_leaves_the_others_alone(study):
    recogniser = study.train(tiny.RECIPE.but(family="rate-reg", silence_states=0))
    first = study.corpus.test[0]
    click = dataclasses.replace(
        first, id="click", audio=Audio(first.audio.samples[3000:3500], 16000)
    )
    assert list(map(best_words, heard(recogniser, [click, first]))) == [(), first.words]


def test_auxiliary_variables_take_over_a_regression(study):
    model = study.train(tiny.RECIPE.but(family="mr+aux-joint", aux=("log-f0",))).model
    assert model.needs().modelled_columns == (0,)


def test_only_the_oracle_rate_sees_the_transcript(study):
    hyp, oracle = (
        study.train(tiny.RECIPE.but(family="rate-reg", rate=r)) for r in ("hyp", "oracle")
    )
    assert hyp.model is oracle.model and oracle.decoding.oracle and not hyp.decoding.oracle
    test = study.corpus.test
    mislabelled = [dataclasses.replace(each, words=("see", "moon")) for each in test]
    assert heard(hyp, mislabelled) == heard(hyp, test) == heard(oracle, test)
    assert heard(oracle, mislabelled) != heard(oracle, test)
