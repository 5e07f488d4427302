"""The front end beside kaldi-native-fbank and Praat: speed, agreement and memory.

Run `MRHMM_DATA=... python benchmarks/front_end.py`, with AN4 and FSDD in that folder.
"""

import argparse
import os
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import kaldi_native_fbank as kaldi
import numpy as np
import parselmouth
import soundfile

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.frontend.extract import Features, extract
from mrhmm_jax.speech.frontend.settings import PITCH_METHODS, FrontEnd
from mrhmm_jax.speech.frontend.sources import AudioFile, Source

EVERYTHING = ["cepstra", "f0", "log-f0", "delta-log-f0", "low-band", "enrate", "mrate"]


def ours(
    sources: list[Source], names: list[str], cache: bool = False, **settings: Any
) -> list[Features]:
    results = extract(sources, FrontEnd(**settings), names, cache=cache)
    for result in results:
        if isinstance(result, InputError):
            raise result
    return results


def kaldi_cepstra(samples: np.ndarray) -> np.ndarray:
    options = kaldi.MfccOptions()
    options.use_energy, options.frame_opts.dither = False, 0
    computer = kaldi.OnlineMfcc(options)
    computer.accept_waveform(16000, (samples * 32768).tolist())
    computer.input_finished()
    cepstra = np.array([computer.get_frame(at) for at in range(computer.num_frames_ready)])
    cepstra[:, 0] -= cepstra[:, 0].max()
    return cepstra


def praat_pitch(samples: np.ndarray, rate: int) -> parselmouth.Pitch:
    return parselmouth.Sound(samples, rate).to_pitch_ac(0.01, 60, pitch_ceiling=600)


def nearest(pitch: parselmouth.Pitch, times: np.ndarray) -> np.ndarray:
    frames = np.rint((times - pitch.x1) / pitch.dx).astype(int).clip(0, pitch.nx - 1)
    return pitch.selected_array["frequency"][frames]


def peers(sources: list[AudioFile]) -> list[tuple[np.ndarray, parselmouth.Pitch]]:
    sounds = (soundfile.read(source.path) for source in sources)
    return [(kaldi_cepstra(samples), praat_pitch(samples, rate)) for samples, rate in sounds]


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def spread(values: np.ndarray, digits: int = 0) -> str:
    low, middle, high = np.percentile(values, [0, 50, 100])
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def print_pitch_errors(label: str, pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
    found, reference = np.concatenate(pairs, axis=1)
    both = (found > 0) & (reference > 0)
    relative = np.abs(found[both] / reference[both] - 1)
    print(
        f"  {label:24} voicing {np.mean((found > 0) != (reference > 0)):5.1%}  "
        f"gross {np.mean(relative > 0.2):5.1%}  median {np.median(relative):.2%}"
    )


def speed(sources: list[AudioFile], repeats: int) -> None:
    duration = sum(each.duration for each in ours(sources, EVERYTHING))
    runs = {
        "every kind of track": lambda: ours(sources, EVERYTHING),
        "cepstra and F0": lambda: ours(sources, ["cepstra", "f0"]),
        "Kaldi + Praat": lambda: peers(sources),
    }
    times = np.array([[seconds(run) for run in runs.values()] for _ in range(repeats)]).T
    print(f"Seconds of audio per CPU second, {len(sources)} AN4 files, {duration:.0f} s")
    for label, row in zip(runs, times, strict=True):
        print(
            f"  {label:24} {spread(duration / row)}, {spread(times[-1] / row, 1)} times the peers"
        )


def agreement(sources: list[AudioFile]) -> None:
    cepstra, pitches = zip(*peers(sources), strict=True)
    statics = [each.tracks["cepstra"] for each in ours(sources, ["cepstra"], deltas=0, trim=False)]
    difference = np.abs(np.concatenate(statics) - np.concatenate(cepstra)).max()
    print(f"Largest difference from Kaldi's cepstra: {difference:.2g}\nF0 against Praat on AN4")
    for method in PITCH_METHODS:
        found = ours(sources, ["f0"], pitch=method)
        for group, letter in (("men", "m"), ("women", "f")):
            pairs = [
                (each.tracks["f0"][:, 0], nearest(pitch, each.times))
                for source, each, pitch in zip(sources, found, pitches, strict=True)
                if source.path.parent.name.startswith(letter)
            ]
            print_pitch_errors(f"{method}, {group}", pairs)


def known_pitch() -> None:
    print("F0 against the truth on synthetic speech")
    utterances = synthetic_corpus(connected=True, seed=1).utterances
    for group in ("man", "woman", "child"):
        audio = [each.audio for each in utterances if each.speaker.startswith(group)]
        for method in PITCH_METHODS:
            found = ours(audio, ["f0"], pitch=method, sample_rate=audio[0].sample_rate)
            rows = list(zip(audio, found, strict=True))
            pairs = [(each.tracks["f0"][:, 0], sound.f0(each.times)) for sound, each in rows]
            print_pitch_errors(f"{method}, {group}", pairs)
        pairs = [
            (
                nearest(praat_pitch(sound.samples, sound.sample_rate), each.times),
                sound.f0(each.times),
            )
            for sound, each in rows
        ]
        print_pitch_errors(f"Praat, {group}", pairs)


def known_rate() -> None:
    audio = [each.audio for each in synthetic_corpus(connected=True, seed=1).utterances]
    found = ours(audio, ["enrate", "mrate"], sample_rate=audio[0].sample_rate)
    truth = [sound.rate(each.times).mean() for sound, each in zip(audio, found, strict=True)]
    print(f"Correlation with the true tempo of {len(audio)} synthetic utterances")
    for name in ("enrate", "mrate"):
        means = [each.tracks[name].mean() for each in found]
        print(f"  {name:24} {np.corrcoef(truth, means)[0, 1]:.2f}")


def short_files(sources: list[AudioFile], scratch: Path) -> None:
    os.environ["MRHMM_CACHE"] = str(scratch)
    print(f"Cepstra and low band of {len(sources)} FSDD files")
    for label, cache in (("no cache", False), ("empty cache", True), ("full cache", True)):
        taken = seconds(partial(ours, sources, ["cepstra", "low-band"], cache, sample_rate=8000))
        print(f"  {label:24} {taken:.1f} s of CPU time")


def one_hour(sources: list[AudioFile], scratch: Path) -> None:
    speech = np.concatenate([soundfile.read(source.path, dtype="int16")[0] for source in sources])
    soundfile.write(scratch / "hour.wav", np.resize(speech, 3600 * 16000), 16000)
    tracemalloc.start()
    ours([AudioFile(scratch / "hour.wav")], EVERYTHING)
    print(
        f"One hour at 16 kHz: at most {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB allocated"
    )
    tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=3, help="take every Nth AN4 training file")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--hour", action="store_true", help="also measure an hour's memory")
    arguments = parser.parse_args()
    data = Path(os.environ.get("MRHMM_DATA", ""))
    an4 = [AudioFile(path) for path in sorted(data.glob("an4/wav/an4_clstk/*/*.wav"))]
    fsdd = [AudioFile(path) for path in sorted(data.glob("fsdd/recordings/*.wav"))]
    if not an4 or not fsdd:
        sys.exit("Set MRHMM_DATA to a folder that holds an4/ and fsdd/.")
    an4 = an4[:: arguments.every]
    with tempfile.TemporaryDirectory() as scratch:
        speed(an4, arguments.repeats)
        short_files(fsdd, Path(scratch))
        agreement(an4)
        known_pitch()
        known_rate()
        if arguments.hour:
            one_hour(an4, Path(scratch))


if __name__ == "__main__":
    main()
