import kaldi_native_fbank as kaldi
import numpy as np
import pytest
from scipy.signal import freqz

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.filter_banks import all_pass_warp, cepstral_matrix, filter_bank
from mrhmm_jax.speech.frontend.settings import FrontEnd


def below_peak(statics):
    return statics - np.eye(statics.shape[1])[0] * statics[:, 0].max()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"sample_rate": 8000},
        {"window": 0.032, "shift": 0.005, "filters": 40, "cepstra": 20, "high_hz": 7000},
    ],
)
def test_statics_agree_with_kaldi(word, features, settings):
    front_end, options = FrontEnd(**settings), kaldi.MfccOptions()
    options.use_energy, options.num_ceps = False, front_end.cepstra
    options.frame_opts.dither, options.frame_opts.samp_freq = 0, front_end.sample_rate
    options.frame_opts.frame_length_ms = 1000 * front_end.window
    options.frame_opts.frame_shift_ms = 1000 * front_end.shift
    options.mel_opts.num_bins, options.mel_opts.high_freq = front_end.filters, front_end.top_hz
    peer = kaldi.OnlineMfcc(options)
    samples = np.tile(word, 5)
    peer.accept_waveform(front_end.sample_rate, (samples * 32768).tolist())
    peer.input_finished()
    expected = np.array([peer.get_frame(at) for at in range(peer.num_frames_ready)])
    ours = features(samples, deltas=0, trim=False, **settings).tracks["cepstra"]
    np.testing.assert_allclose(ours, below_peak(expected), atol=5e-3)


def test_deltas_are_least_squares_slopes(word, features):
    statics, first, second = np.split(features(word, deltas=2).tracks["cepstra"], 3, axis=1)
    for track, slopes in ((statics, first), (first, second)):
        for at in (0, 1, 30, len(track) - 1):
            near = track[np.clip(np.arange(at - 2, at + 3), 0, len(track) - 1)]
            np.testing.assert_allclose(slopes[at], np.polyfit(range(5), near, 1)[0], atol=1e-4)


@pytest.mark.parametrize("alpha", [-0.6, 0.0, 0.42, 0.9])
def test_the_warp_is_the_phase_of_the_all_pass_filter(alpha):
    omega, response = freqz([-alpha, 1], [1, -alpha])
    np.testing.assert_allclose(
        all_pass_warp(omega, alpha), -np.unwrap(np.angle(response)), atol=1e-9
    )


@pytest.mark.parametrize("alpha", [-0.3, 0.0, 0.42])
def test_filters_peak_at_even_steps_on_the_warped_scale(alpha):
    bank = filter_bank(FrontEnd(low_hz=0), alpha)
    # The opposite alpha undoes a warp.
    centres = all_pass_warp(np.pi * np.arange(1, 24) / 24, -alpha) / np.pi * 256
    np.testing.assert_allclose(bank.argmax(axis=1), centres, atol=0.6)


@pytest.mark.parametrize("name", ["log-cepstra@mel", "log-cepstra@linear", "log-cepstra@0.42"])
def test_the_cepstral_matrix_maps_the_log_spectrum_to_the_track(word, features, name):
    frames = np.array([word[at : at + 400] for at in range(0, len(word) - 399, 160)])
    frames -= frames.mean(axis=1, keepdims=True)
    frames -= 0.97 * np.concatenate([frames[:, :1], frames[:, :-1]], axis=1)
    log_spectra = np.log(np.abs(np.fft.rfft(frames * np.hanning(400) ** 0.85, 512)) ** 2)
    expected = below_peak(log_spectra @ cepstral_matrix(FrontEnd(), name).T)
    np.testing.assert_allclose(features(word, [name], deltas=0).tracks[name], expected, atol=0.01)


def test_impossible_filter_banks_and_matrices_are_refused(word, features):
    with pytest.raises(InputError, match="not a linear map"):
        cepstral_matrix(FrontEnd(), "cepstra")
    with pytest.raises(InputError, match=r"alpha 0\.99"):
        features(word, ["cepstra@0.99"])


def test_the_low_band_is_the_log_power_within_the_band(features):
    time = np.arange(8000) / 16000
    tones = [(200, 0.5), (500, 0.5), (200, 0.05), (1500, 0.5)]
    samples = np.concatenate([size * np.sin(2 * np.pi * hertz * time) for hertz, size in tones])
    low_band = features(samples, ["low-band"], trim=False).tracks["low-band"][25::50, 0]
    np.testing.assert_allclose(low_band[1:3] - low_band[0], [0, np.log(0.01)], atol=0.03)
    assert low_band[3] < low_band[0] - 10
