import numpy as np
import pytest

from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.frontend.extract import extract
from mrhmm_jax.speech.frontend.settings import FrontEnd


@pytest.mark.parametrize("syllables", [3, 5, 8])
def test_both_measures_find_the_rate_of_a_modulated_vowel(vowel, features, syllables):
    envelope = 1 - np.cos(2 * np.pi * syllables * np.arange(32000) / 16000)
    tracks = features(vowel(np.full(32000, 200.0)) * envelope, ["enrate", "mrate"]).tracks
    assert np.median(tracks["enrate"]) == pytest.approx(syllables, rel=0.15)
    assert np.unique(tracks["mrate"]).item() == pytest.approx(syllables, rel=0.1)


def test_mrate_ignores_the_silence_around_the_speech(word, features):
    speech = np.tile(word, 3)
    plain, padded = (features(x, ["mrate"], trim=False) for x in (speech, np.pad(speech, 16000)))
    assert padded.tracks["mrate"][0] == pytest.approx(plain.tracks["mrate"][0], rel=0.03)


def test_both_measures_rise_with_the_synthetic_corpus_rate():
    audio = [each.audio for each in synthetic_corpus(connected=True, takes=12).utterances]
    found = extract(audio, FrontEnd(audio[0].sample_rate), ["enrate", "mrate"], cache=False)
    truth = [each.rate(result.times).mean() for each, result in zip(audio, found, strict=True)]
    # Over 96 utterances, a correlation of 0.25 has a chance under 1% of arising from nothing.
    for name, least in (("enrate", 0.25), ("mrate", 0.5)):
        assert np.corrcoef(truth, [result.tracks[name].mean() for result in found])[0, 1] > least
