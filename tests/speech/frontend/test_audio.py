import struct

import numpy as np
import pytest
import soundfile
import soxr

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.frontend.audio import load_audio, native_rate
from mrhmm_jax.speech.frontend.plain_wav import read_plain_wav
from mrhmm_jax.speech.frontend.sources import Audio, AudioFile


def written(folder, samples, rate=16000, subtype=None, kind="WAV"):
    path = folder / f"my wörd.{kind.lower()}"
    soundfile.write(path, samples, rate, subtype, format=kind)
    return AudioFile(path)


@pytest.mark.parametrize(
    ("kind", "subtype", "step"),
    [
        ("WAV", "PCM_U8", 2**-7),
        ("WAV", "PCM_16", 2**-15),
        ("WAV", "PCM_24", 2**-22),
        ("WAV", "FLOAT", 1e-7),
        ("WAV", "ULAW", 2**-5),
        ("FLAC", "PCM_16", 2**-15),
        ("NIST", "PCM_16", 2**-15),
        ("NIST", "ULAW", 2**-5),
    ],
)
@pytest.mark.parametrize("channels", [1, 2])
def test_every_format_gives_the_samples(tmp_path, word, kind, subtype, step, channels):
    source = written(tmp_path, np.tile(word[:, None], channels), 16000, subtype, kind)
    np.testing.assert_allclose(load_audio(source, 16000).samples, word, atol=step)


def test_channels_in_opposite_phase_do_not_cancel(tmp_path, word):
    for other, expected in ((-word, word), (0 * word, word / 2)):
        source = written(tmp_path, np.c_[word, other])
        np.testing.assert_allclose(load_audio(source, 16000).samples, expected, atol=1e-4)


def test_a_higher_rate_is_resampled_without_seams_or_aliases(tmp_path):
    time = np.arange(44100 * 13) / 44100
    tones = 0.4 * np.sin(2 * np.pi * 440 * time) + 0.4 * np.sin(2 * np.pi * 12000 * time)
    source = written(tmp_path, tones, 44100)
    expected = 0.4 * np.sin(2 * np.pi * 440 * np.arange(16000 * 13) / 16000)
    assert native_rate(source) == 44100
    samples = load_audio(source, 16000).samples
    np.testing.assert_allclose(samples[200:-200], expected[200:-200], atol=1e-3)


def test_a_lower_rate_warns_even_from_the_cache(tmp_path, word, features):
    source = written(tmp_path, soxr.resample(word, 16000, 8000), 8000)
    with pytest.warns(DataWarning, match="4000 to 8000 Hz is missing"):
        load_audio(source, 16000)
    for _ in range(2):
        with pytest.warns(DataWarning, match="my wörd.*4000 to 8000 Hz is missing"):
            features(source.path, cache=True)


def test_segments(tmp_path, word):
    path = written(tmp_path, word, subtype="FLOAT").path
    for end, expected in ((0.3, word[1600:4800]), (0.7, word[1600:])):
        samples = load_audio(AudioFile(path, 0.1, end), 16000).samples
        np.testing.assert_allclose(samples, expected, atol=1e-7)
    for start, end in ((0.7, None), (0.3, 0.2), (-1, 0.2), (0, 9), (np.nan, 0.2), (0, np.inf)):
        with pytest.raises(InputError, match="has no segment"):
            load_audio(AudioFile(path, start, end), 16000)


@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "FLAC", "NIST", "AIFF", "AU", "W64", "RF64"])
@pytest.mark.parametrize("share", [0.001, 0.5, 0.99])
def test_a_truncated_file_is_named(tmp_path, word, kind, share):
    source = written(tmp_path, word, kind=kind)
    whole = source.path.read_bytes()
    source.path.write_bytes(whole[: int(len(whole) * share)])
    with pytest.raises(InputError, match=r"my wörd.*truncated"):
        load_audio(source, 16000)


@pytest.mark.parametrize("length", [0xFFFFFFFF, 0x7FFFF000])
def test_a_wav_written_to_a_pipe_is_not_called_truncated(tmp_path, word, length):
    source = written(tmp_path, word)
    data = bytearray(source.path.read_bytes())
    data[4:8] = data[40:44] = struct.pack("<I", length)
    source.path.write_bytes(data)
    assert len(load_audio(source, 16000).samples) == len(word)


def test_other_bad_files_are_named(tmp_path, features):
    (tmp_path / "nothing.wav").touch()
    (tmp_path / "text.raw").write_text("not a sound")
    (tmp_path / "folder.wav").mkdir()
    soundfile.write(tmp_path / "header.wav", np.zeros(0), 16000)
    soundfile.write(tmp_path / "short.wav", np.ones(399) / 2, 16000)
    soundfile.write(tmp_path / "nan.wav", np.r_[np.zeros(800), np.nan], 16000, "FLOAT")
    soundfile.write(tmp_path / "inf.wav", np.full((800, 2), np.inf), 16000, "FLOAT")
    causes = {
        "absent.wav": "cannot be read",
        "nothing.wav": "empty",
        "text.raw": "not audio",
        "folder.wav": "not a file",
        "header.wav": "empty",
        "short.wav": "shorter than one window",
        "nan.wav": "0.0500 s is not finite",
        "inf.wav": "not finite",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            features(tmp_path / name)


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [
        (np.zeros((800, 2)), 16000, "one channel"),
        (np.zeros(800), 16, "sample rate"),
        (np.full(800, 1e300), 16000, "beyond full scale"),
        (np.broadcast_to(0.0, 16000 * 3600 * 7), 16000, "7 hours, and the limit is 6"),
    ],
)
def test_bad_arrays_are_named(samples, rate, cause):
    with pytest.raises(InputError, match=f"take 3: .*{cause}"):
        load_audio(Audio(samples, rate, "take 3"), 16000)


def test_a_damaged_header_gives_features_or_a_message(tmp_path, word, features, recwarn):
    rng, refused = np.random.default_rng(0), 0
    for kind, header in (("WAV", 44), ("FLAC", 42), ("NIST", 180)):
        path = written(tmp_path, word[:2000], kind=kind).path
        whole = np.frombuffer(path.read_bytes(), np.uint8)
        for _ in range(60):
            damaged = whole.copy()
            damaged[rng.integers(header, size=2)] = rng.integers(256, size=2)
            path.write_bytes(damaged.tobytes())
            try:
                assert np.isfinite(features(path).tracks["cepstra"]).all()
            except InputError as error:
                assert str(error).startswith(str(path))
                refused += 1
    assert 0 < refused < 180


def test_the_short_cut_reads_what_libsndfile_reads_or_nothing(tmp_path, word):
    source = written(tmp_path, np.r_[word, -1, 1], 22050)
    audio, whole = read_plain_wav(source), source.path.read_bytes()
    np.testing.assert_equal(
        (audio.samples, audio.sample_rate), soundfile.read(source.path, dtype="float32")
    )
    for at in range(44):
        source.path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert read_plain_wav(source) is None
