import os

import numpy as np
import pytest
import soundfile

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.frontend import extract
from mrhmm_jax.speech.frontend.measurements import Meter


@pytest.fixture
def measured(monkeypatch):
    """What each call of the meter was asked for."""
    calls, measure = [], Meter.measure

    def spy(self, samples, names):
        calls.append(set(names))
        return measure(self, samples, names)

    monkeypatch.setattr(Meter, "measure", spy)
    return calls


def test_only_what_is_missing_is_measured(word, features, measured, every_track):
    features(word, ["cepstra"], cache=True)
    features(word, ["cepstra", "log-f0"], cache=True)
    features(word.copy(), ["voicing", "cepstra"], cache=True, normalise="speaker", deltas=2)
    assert measured == [{"cepstra"}, {"f0"}]
    fresh = features(word, every_track)
    for _ in range(2):
        cached = features(word, every_track, cache=True)
        np.testing.assert_equal((cached.tracks, cached.times), (fresh.tracks, fresh.times))


def test_the_key_is_the_content_and_the_settings(tmp_path, word, features, measured):
    steps = [("a", word, 23, 1), ("b", word, 23, 1), ("a", word[::-1], 23, 2), ("b", word, 24, 3)]
    for name, samples, filters, calls in steps:
        soundfile.write(tmp_path / f"{name}.wav", samples, 16000)
        features(tmp_path / f"{name}.wav", cache=True, filters=filters)
        assert len(measured) == calls


def test_a_file_is_decoded_again_only_if_it_changed_or_more_is_asked(
    tmp_path, word, features, monkeypatch
):
    reads, read = [], extract.read_audio
    monkeypatch.setattr(extract, "read_audio", lambda *given: reads.append(1) or read(*given))
    soundfile.write(path := tmp_path / "a.flac", word, 22050)
    first, again = (features(path, ["cepstra"], cache=True) for _ in range(2))
    np.testing.assert_equal(vars(again), vars(first))
    assert len(reads) == 1
    features(path, ["log-f0"], cache=True)
    soundfile.write(path, word[::-1], 22050)
    changed = features(path, ["cepstra"], cache=True)
    assert len(reads) == 3
    np.testing.assert_equal(changed.tracks, features(path, ["cepstra"]).tracks)


def test_a_damaged_entry_is_recomputed(word, features, feature_cache):
    expected = features(word, cache=True).tracks
    [entry] = feature_cache.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:100], whole[:-300] + bytes(8) + whole[-292:]):
        entry.write_bytes(damaged)
        np.testing.assert_equal(features(word, cache=True).tracks, expected)
        assert entry.read_bytes() == whole


def test_a_cache_that_is_off_or_cannot_be_written_stops_nothing(word, features, feature_cache):
    expected = features(word).tracks
    assert not feature_cache.parent.exists()
    feature_cache.parent.touch()
    with pytest.warns(DataWarning, match="not being cached"):
        np.testing.assert_equal(features(word, cache=True).tracks, expected)


def test_the_cache_keeps_to_its_size_and_evicts_what_was_used_longest_ago(
    word, features, feature_cache, measured, monkeypatch
):
    features(word, cache=True)
    [first] = feature_cache.iterdir()
    size = first.stat().st_size
    monkeypatch.setenv("MRHMM_FEATURE_CACHE_MB", str(4.5 * size / 1e6))
    (feature_cache / "notes").touch()
    for gain in range(2, 12):
        os.utime(first, (0, 0))
        features(word, cache=True)
        features(word / gain, cache=True)
        assert sum(entry.stat().st_size for entry in feature_cache.iterdir()) <= 4.5 * size
    assert len(measured) == 11 and (feature_cache / "notes").exists()
    monkeypatch.setenv("MRHMM_FEATURE_CACHE_MB", "2 GB")
    with pytest.raises(InputError, match="MRHMM_FEATURE_CACHE_MB must be a number"):
        features(word, cache=True)
