import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.frontend import frames
from mrhmm_jax.speech.frontend.extract import Features, extract
from mrhmm_jax.speech.frontend.settings import NORMALISATIONS, PITCH_METHODS, FrontEnd
from mrhmm_jax.speech.frontend.sources import Audio

pytestmark = pytest.mark.filterwarnings("error")


def assert_finite_on_one_grid(result):
    for name, track in result.tracks.items():
        assert track.dtype == np.float32
        assert track.shape == (len(result.times), 26 if "cepstra" in name else 1)
        assert name == "voiced-log-f0" or np.isfinite(track).all(), name


@pytest.mark.parametrize("pitch", PITCH_METHODS)
@pytest.mark.parametrize("length", [400, 401, 559, 560, 799, 1001, 4321])
def test_any_length_gives_one_grid(word, features, every_track, pitch, length):
    result = features(word[3000 : 3000 + length], every_track, pitch=pitch)
    np.testing.assert_allclose(result.times, np.arange(200, length - 199, 160) / 16000)
    assert result.duration == length / 16000
    assert_finite_on_one_grid(result)


@pytest.mark.parametrize(("pitch", "mode"), list(zip(PITCH_METHODS, NORMALISATIONS, strict=True)))
def test_awkward_signals_give_finite_features(word, features, every_track, pitch, mode):
    signals = [
        np.zeros(8000),
        np.full(8000, 0.3),
        np.eye(1, 16000, 8000)[0],
        np.eye(1, 8050, 8049)[0],
        np.clip(100 * word, -1, 1),
        np.r_[word, np.zeros(16000), word],
        np.resize([1.0, -1.0], 8000),
        (word * 65000).astype(np.int16),
        word * 1e-25,
        word * 1e-42,
        word * 1e11,
    ]
    for samples in signals:
        settings = {"pitch": pitch, "normalise": mode, "normalise_aux": mode}
        assert_finite_on_one_grid(features(samples, every_track, **settings))


def test_any_valid_settings_give_finite_features_or_a_message(word, features, every_track):
    rng, succeeded = np.random.default_rng(0), 0
    choices = {
        "sample_rate": [2000, 8000, 11025, 48000],
        "window": [0.005, 0.025, 0.2],
        "shift": [0.001, 0.01, 0.1],
        "min_f0": [30, 60, 400],
        "max_f0": [100, 600, 800],
        "pitch": PITCH_METHODS,
    }
    for _ in range(40):
        settings = {name: rng.choice(values).item() for name, values in choices.items()}
        try:
            result = features(np.r_[word, word[:3000] / 1000], every_track, **settings)
        except InputError:
            continue
        assert_finite_on_one_grid(result)
        succeeded += 1
    assert succeeded >= 20


def test_a_batch_goes_on_past_a_bad_recording_and_warns_once(word):
    sources = [Audio(word, 8000, "a"), Audio(word[:9], 16000, "b"), Audio(word, 8000, "c")]
    calls = []
    with pytest.warns(DataWarning, match="a and 1 more") as caught:
        results = extract(sources, FrontEnd(), ["f0"], progress=lambda *call: calls.append(call))
    assert [type(result) for result in results] == [Features, InputError, Features]
    assert (calls, len(caught)) == ([(1, 3), (2, 3), (3, 3)], 1)


def test_a_speaker_shares_one_mean(vowel):
    sources = [Audio(vowel(np.full(8000, f0)), 16000) for f0 in (100.0, 200.0, 300.0)]

    def means(mode, speakers=None):
        front_end = FrontEnd(normalise=mode, normalise_aux=mode)
        found = extract(sources, front_end, ["log-f0", "cepstra"], speakers=speakers)
        return np.array([np.hstack(list(each.tracks.values()))[:, :14].mean(0) for each in found])

    raw, shared = means("peak"), means("speaker", ["a", "a", "b"])
    np.testing.assert_allclose(raw[:, 0], np.log([100, 200, 300]), atol=0.005)
    np.testing.assert_allclose(shared[:, 0], np.log(2) * np.array([-0.5, 0.5, 0]), atol=0.005)
    np.testing.assert_allclose(shared[0, 2:], (raw[0, 2:] - raw[1, 2:]) / 2, atol=1e-3)
    np.testing.assert_allclose([means("utterance", "aab"), means("speaker")], 0, atol=1e-3)
    with pytest.raises(InputError, match="3 recordings but 1 speakers"):
        means("speaker", ["a"])


def test_block_boundaries_leave_no_trace(word, features, every_track, monkeypatch):
    whole = features(word, every_track).tracks
    monkeypatch.setattr(frames, "BLOCK_FRAMES", 7)
    for name, track in features(word, every_track).tracks.items():
        np.testing.assert_allclose(track, whole[name], atol=1e-3)


def test_memory_grows_by_little_more_than_the_samples(word, features):
    peaks = []
    for repeats in (100, 200):
        samples = np.tile(word.astype(np.float32), repeats)
        tracemalloc.start()
        features(samples, ["cepstra", "f0", "low-band", "enrate", "mrate"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2**24 + 2 * samples.nbytes
    assert peaks[1] - peaks[0] < samples.nbytes


def test_nothing_slow_is_imported():
    script = """
import sys
import mrhmm_jax.speech.frontend.settings, mrhmm_jax.speech.frontend.names
assert "numpy" not in sys.modules
import mrhmm_jax.speech.corpus.load
from mrhmm_jax.speech.frontend.extract import Audio, FrontEnd, extract
extract([Audio([0.0, 1.0, 0.0, 0.0] * 999, 8000)], FrontEnd(8000), ["cepstra", "f0"], cache=False)
assert not {"jax", "scipy"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
