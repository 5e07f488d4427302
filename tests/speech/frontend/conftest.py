import os
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.extract import extract
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.frontend.sources import Audio, AudioFile


@pytest.fixture(autouse=True)
def feature_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MRHMM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "features"


def _vowel(f0, rate=16000, tract=1.0):
    """Harmonics that follow `f0`, given for each sample, through three formants."""
    phase = 2 * np.pi * np.cumsum(f0) / rate
    samples = sum(np.cos(k * phase) / k for k in range(1, int(3900 / f0.max())))
    for centre, bandwidth in ((600, 120), (1300, 150), (2500, 200)):
        pole = np.exp((2j * centre * tract - bandwidth) * np.pi / rate)
        samples = lfilter([1], [1, -2 * pole.real, abs(pole) ** 2], samples)
    return 0.5 * samples / np.abs(samples).max()


@pytest.fixture
def vowel():
    return _vowel


@pytest.fixture
def word():
    """A trimmed word at 16 kHz: 0.12 s of weak hiss, a 0.4 s vowel, and 0.12 s of hiss."""
    rng = np.random.default_rng(0)
    voiced = _vowel(np.linspace(150, 110, 6400)) * np.hanning(6400) ** 0.5
    hiss = 0.003 * np.diff(rng.standard_normal((2, 1921)))
    samples = np.concatenate([hiss[0], voiced, hiss[1]])
    return samples + 0.002 * rng.standard_normal(len(samples))


@pytest.fixture
def features():
    """Features of one array or file. The error is raised if there is one."""

    def run(source, names=("cepstra",), cache=False, **settings):
        front_end = FrontEnd(**settings)
        is_file = isinstance(source, Path)
        source = AudioFile(source) if is_file else Audio(source, front_end.sample_rate)
        [result] = extract([source], front_end, names, cache=cache)
        if isinstance(result, InputError):
            raise result
        return result

    return run


@pytest.fixture
def every_track():
    pitch = ["f0", "log-f0", "delta-log-f0", "voiced-log-f0", "voicing"]
    cepstra = ["cepstra", "cepstra@linear", "cepstra@-0.2", "log-cepstra@mel"]
    return [*cepstra, *pitch, "low-band", "enrate", "mrate"]


@pytest.fixture
def an4_training_files():
    """Every third training recording, as in benchmarks/front_end.py."""
    folder = Path(os.environ.get("MRHMM_DATA", "")) / "an4" / "wav" / "an4_clstk"
    if "MRHMM_DATA" not in os.environ or not folder.is_dir():
        pytest.skip("needs AN4 under MRHMM_DATA")
    return sorted(folder.glob("*/*.wav"))[::3]
