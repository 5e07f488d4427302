import numpy as np
import pytest
import soundfile
import soxr


def noise(seconds, size, seed=1):
    return size * np.random.default_rng(seed).standard_normal(round(seconds * 16000))


def test_digital_silence_gain_and_offset_change_nothing(word, features, every_track):
    plain = features(word, every_track)
    changed = features(0.1 * np.pad(word, (12345, 777)) + 0.01, every_track)
    np.testing.assert_allclose(changed.times, plain.times + 12345 / 16000)
    for name in every_track:
        np.testing.assert_allclose(
            changed.tracks[name], plain.tracks[name], atol=0.02, err_msg=name
        )


def test_silence_with_an_offset_is_cut_after_resampling(word, features, tmp_path):
    samples = soxr.resample(np.pad(word, 8000), 16000, 44100) + 0.1
    soundfile.write(tmp_path / "a.wav", samples, 44100)
    times = features(tmp_path / "a.wav").times
    np.testing.assert_allclose(times[[0, -1]], features(word).times[[0, -1]] + 0.5, atol=0.02)


@pytest.mark.parametrize("size", [1e-5, 3e-4, 2e-3])
@pytest.mark.parametrize("seconds", [0.4, 3.0])
def test_noise_is_cut_to_a_margin_and_weak_fricatives_stay(word, features, size, seconds):
    padded = features(np.r_[noise(seconds, size), word, noise(seconds, size, 2)])
    plain, times = features(word), padded.times - seconds
    assert -0.08 < times[0] <= plain.times[0] + 1e-9
    assert plain.times[-1] - 1e-9 <= times[-1] < 0.72
    first = np.abs(times - plain.times[0]).argmin()
    statics = padded.tracks["cepstra"][first : first + len(plain.times), :13]
    np.testing.assert_allclose(statics, plain.tracks["cepstra"][:, :13], atol=0.01)


def test_a_lone_click_and_a_second_background_are_cut(word, features):
    samples = np.r_[noise(1, 1e-4), noise(1, 1e-3), word, noise(1, 1e-3)]
    samples[-2000] = 0.3
    np.testing.assert_allclose(features(samples).times[[0, -1]], [2, 2.64], atol=0.08)


def test_a_stop_released_after_its_closure_is_kept(word, features):
    samples = np.r_[word[:-1920], noise(0.12, 1e-3), noise(0.01, 0.03), noise(1, 1e-3)]
    assert 0.65 < features(samples).times[-1] < 0.75


@pytest.mark.parametrize("after", [0.0, 1.0])
def test_a_long_weak_hiss_is_not_background(word, features, after):
    samples = np.r_[word[:-1920], np.diff(noise(0.4, 1e-3)), noise(after, 3e-5)]
    assert features(samples).times[-1] > 0.89


def test_nothing_is_cut_from_a_trimmed_word_or_when_trimming_is_off(word, features):
    assert len(features(word).times) == 1 + (len(word) - 400) // 160
    assert len(features(np.pad(word, 8000), trim=False).times) == 1 + (len(word) + 15600) // 160


def test_the_mean_does_not_depend_on_the_amount_of_silence(word, features):
    settings = {"names": ["cepstra", "low-band"], "trim": False, "deltas": 0}
    settings |= {"normalise": "utterance", "normalise_aux": "utterance"}
    short, long = (features(np.r_[word, noise(s, 1e-3)], **settings).tracks for s in (0.1, 5))
    for name, track in short.items():
        np.testing.assert_allclose(long[name][:60], track[:60], atol=0.01)


@pytest.mark.parametrize("before", [0, 8000, 8079, 8159])
@pytest.mark.parametrize(("after", "size"), [(0, 0), (8000, 0), (8000, 1e-3)])
def test_frames_says_which_untrimmed_frames_are_kept(word, features, before, after, size):
    samples = np.r_[noise(before / 16000, size), word[:10160], noise(after / 16000, size)]
    trimmed, whole = features(samples), features(samples, trim=False)
    assert trimmed.total == whole.total == len(whole.times)
    assert whole.frames == slice(0, whole.total)
    np.testing.assert_allclose(whole.times[trimmed.frames], trimmed.times, atol=0.01)
