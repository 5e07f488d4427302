from itertools import pairwise

import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus


@pytest.mark.parametrize("connected", [False, True])
def test_the_labels_tile_the_audio_and_spell_the_words(connected):
    corpus = synthetic_corpus(connected, voices=2, takes=3)
    assert corpus.synthetic
    assert (corpus.isolated, corpus.use_lexicon) == (not connected, connected)
    assert len(corpus.train) == 2 * len(corpus.test)
    for each in corpus.utterances:
        audio, phones = each.audio, each.phones
        assert all(one.end == two.start for one, two in pairwise(phones))
        assert (phones[0].start, phones[-1].end) == (0, len(audio.samples) / audio.sample_rate)
        assert tuple(word.name for word in audio.words) == each.words
        for word in audio.words:
            said = tuple(phone.name for phone in phones if word.start <= phone.start < word.end)
            assert said in corpus.lexicon.pronunciations[word.name]


def test_the_sound_follows_the_labels():
    for each in synthetic_corpus(voices=2, takes=3).utterances:
        samples, silence = each.audio.samples, each.phones[0]
        vowel = next(p for p in each.phones if p.name in ("iy", "eh", "aa", "uw"))
        quiet, loud = (
            samples[round(p.start * 8000) : round(p.end * 8000)] for p in (silence, vowel)
        )
        assert loud.std() > 4 * quiet.std()
        f0 = each.audio.f0(np.array([silence.end, vowel.start + vowel.end]) / 2)
        assert f0[0] == 0
        assert 60 < f0[1] < 400


def test_a_seed_fixes_each_recording_whatever_the_size():
    small, large = (synthetic_corpus(True, voices=n, takes=n + 1) for n in (1, 2))
    for one, two in zip(small.utterances, large.utterances[:2], strict=True):
        np.testing.assert_array_equal(one.audio.samples, two.audio.samples)
    assert synthetic_corpus(True, 1, voices=1, takes=2).digest() != small.digest()


@pytest.mark.parametrize("settings", [{"voices": 0}, {"voices": 9}, {"takes": 1}, {"seed": -1}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match="synthetic corpus needs"):
        synthetic_corpus(**settings)
