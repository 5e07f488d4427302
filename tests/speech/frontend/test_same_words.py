"""However a recording is stored, the nearest template to its features is the same one."""

import numpy as np
import pytest
import soundfile
import soxr

from mrhmm_jax.errors import DataWarning
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus


def padded(samples, size):
    silence = size * np.random.default_rng(0).standard_normal((2, 8000))
    return np.r_[silence[0], samples, silence[1]]


COPIES = {
    "8-bit": (lambda x: x, 8000, "PCM_U8", "WAV"),
    "24-bit": (lambda x: x, 8000, "PCM_24", "WAV"),
    "float": (lambda x: x, 8000, "FLOAT", "WAV"),
    "mu-law": (lambda x: x, 8000, "ULAW", "WAV"),
    "flac": (lambda x: x, 8000, "PCM_16", "FLAC"),
    "sphere": (lambda x: x, 8000, "PCM_16", "NIST"),
    "stereo": (lambda x: np.c_[x, x / 2], 8000, "PCM_16", "WAV"),
    "quiet": (lambda x: x / 20, 8000, "PCM_16", "WAV"),
    "digital silence": (lambda x: padded(x, 0), 8000, "PCM_16", "WAV"),
    "quiet room": (lambda x: padded(x, 2e-4), 8000, "PCM_16", "WAV"),
    "44.1 kHz": (lambda x: soxr.resample(x, 8000, 44100), 44100, "PCM_16", "WAV"),
}


def outline(result):
    """The cepstra at twenty even steps through the recording."""
    track = result.tracks["cepstra"]
    return track[np.linspace(0, len(track) - 1, 20).round().astype(int)].ravel()


@pytest.mark.parametrize("copy", COPIES)
def test_a_copy_is_nearest_to_its_own_word(tmp_path, features, copy):
    change, rate, subtype, kind = COPIES[copy]
    words = [each.audio.samples for each in synthetic_corpus(voices=1, takes=2).train]
    templates = np.array([outline(features(word, sample_rate=8000)) for word in words])
    for index, word in enumerate(words):
        soundfile.write(tmp_path / "copy", change(word), rate, subtype, format=kind)
        heard = outline(features(tmp_path / "copy", sample_rate=8000))
        assert np.linalg.norm(templates - heard, axis=1).argmin() == index


def test_a_lower_rate_gives_the_same_frames_and_pitch(tmp_path, word, features):
    soundfile.write(tmp_path / "a.wav", soxr.resample(word, 16000, 8000), 8000)
    with pytest.warns(DataWarning, match="missing"):
        narrow = features(tmp_path / "a.wav", ["f0"])
    np.testing.assert_allclose(narrow.tracks["f0"], features(word, ["f0"]).tracks["f0"], rtol=0.01)
