import numpy as np
import parselmouth
import pytest
import soundfile
from scipy.linalg import solve_toeplitz

from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.frontend.periodicity import durbin
from mrhmm_jax.speech.frontend.settings import PITCH_METHODS


def praat(samples, rate, times):
    pitch = parselmouth.Sound(samples, rate).to_pitch_ac(0.01, 60, pitch_ceiling=600)
    nearest = np.rint((times - pitch.x1) / pitch.dx).astype(int).clip(0, pitch.nx - 1)
    return pitch.selected_array["frequency"][nearest]


def errors(pairs):
    """The shares of wrong voicing and of errors over 20%, and the median relative error."""
    found, truth = np.concatenate(pairs, axis=1)
    both = (found > 0) & (truth > 0)
    relative = np.abs(found[both] / truth[both] - 1)
    return np.mean((found > 0) != (truth > 0)), np.mean(relative > 0.2), np.median(relative)


@pytest.mark.parametrize("method", PITCH_METHODS)
@pytest.mark.parametrize(("f0", "tract"), [(80, 0.95), (120, 1.0), (210, 1.15), (330, 1.3)])
def test_a_known_glide_is_followed_in_noise(vowel, features, method, f0, tract):
    truth = f0 * np.exp(0.15 * np.sin(2 * np.pi * np.arange(16000) / 16000))
    samples = vowel(truth, tract=tract) + 0.01 * np.random.default_rng(0).standard_normal(16000)
    result = features(samples, ["f0"], pitch=method)
    expected = truth[np.rint(result.times * 16000).astype(int)]
    np.testing.assert_allclose(result.tracks["f0"][:, 0], expected, rtol=0.03)


@pytest.mark.parametrize("rate", [8000, 22050, 44100])
@pytest.mark.parametrize("f0", [63, 97, 251, 440, 580])
def test_the_default_tracker_covers_its_range_at_any_rate(vowel, features, rate, f0):
    found = features(vowel(np.full(rate // 4, f0), rate), ["f0"], sample_rate=rate, shift=0.005)
    np.testing.assert_allclose(found.tracks["f0"], f0, rtol=0.005)


@pytest.mark.parametrize("method", PITCH_METHODS)
def test_noise_is_unvoiced(features, method):
    noise = np.random.default_rng(0).standard_normal(48000)
    assert features(noise, ["voicing"], pitch=method).tracks["voicing"].mean() < 0.02


@pytest.mark.parametrize("method", PITCH_METHODS)
def test_the_synthetic_corpus_is_tracked_as_well_as_praat_tracks_it(features, method):
    utterances = synthetic_corpus(connected=True, takes=4).utterances
    for kind in ("man", "woman", "child"):
        ours, peer = [], []
        for audio in (each.audio for each in utterances if each.speaker.startswith(kind)):
            found = features(audio.samples, ["f0"], sample_rate=audio.sample_rate, pitch=method)
            truth = audio.f0(found.times)
            ours.append((found.tracks["f0"][:, 0], truth))
            peer.append((praat(audio.samples, audio.sample_rate, found.times), truth))
        assert (np.array(errors(ours)) < np.add(errors(peer), [0.02, 0.005, 0.002])).all(), kind


def test_the_default_tracker_agrees_with_praat_on_real_speech(an4_training_files, features):
    pairs = {"f": [], "m": []}
    for path in an4_training_files:
        found = features(path, ["f0"])
        peer = praat(*soundfile.read(path), found.times)
        pairs[path.parent.name[0]].append((found.tracks["f0"][:, 0], peer))
    for group in pairs.values():
        assert (np.array(errors(group)) < [0.05, 0.015, 0.005]).all()


def test_durbin_solves_the_normal_equations():
    signal = np.random.default_rng(0).standard_normal(200).cumsum()
    lags = np.correlate(signal, signal, "full")[199:204]
    expected = np.r_[1, -solve_toeplitz(lags[:-1], lags[1:])]
    np.testing.assert_allclose(durbin(lags[None])[0], expected, atol=1e-9)


def test_log_f0_is_a_straight_line_across_a_pause(vowel, features):
    samples = np.r_[vowel(np.full(4000, 100.0)), np.zeros(4000), vowel(np.full(4000, 200.0))]
    names = ["f0", "log-f0", "voiced-log-f0", "delta-log-f0", "voicing"]
    f0, log_f0, voiced, slope, voicing = (t[:, 0] for t in features(samples, names).tracks.values())
    gap = np.flatnonzero(f0 == 0)
    assert 18 <= len(gap) <= 28
    np.testing.assert_array_equal(np.isnan(voiced), voicing == 0)
    np.testing.assert_allclose(np.exp(log_f0[f0 > 0]), f0[f0 > 0], rtol=1e-5)
    np.testing.assert_allclose(slope[gap[2:-2]], np.log(2) / (len(gap) + 1), rtol=0.1)
