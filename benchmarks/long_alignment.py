"""Align AN4's utterances joined into one long recording, against aligning each alone.

    python -m benchmarks.long_alignment MODEL [--minutes 15 30 60]

MODEL is from `mrhmm train an4`. Every other gap is of zeros, and the rest are of room noise.
"""

import argparse
import csv
import sys
import tempfile
from collections import defaultdict
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.processes import on_one_core, run
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.load import load_corpus

RATE = 16000
GAP_SECONDS = 0.3, 2.0
WITHIN_SECONDS = 0.030


def room_noise(random: np.random.Generator, samples: np.ndarray, length: int) -> np.ndarray:
    """Noise with the spectrum, level and offset of the recording's quietest tenth of a second."""
    blocks = samples[: len(samples) // 1600 * 1600].reshape(-1, 1600)
    quiet = blocks[blocks.std(axis=1).argmin()]
    spectrum = np.abs(np.fft.rfft((quiet - quiet.mean()) * np.hanning(1600), length))
    noise = np.fft.irfft(spectrum * np.exp(2j * np.pi * random.random(len(spectrum))), length)
    return noise * quiet.std() / noise.std() + quiet.mean()


def join(utterances: list[Utterance], minutes: float, path: Path) -> list[tuple[Utterance, float]]:
    """Write the long recording, and give each utterance in it with its start."""
    random, placed = np.random.default_rng(0), []
    with soundfile.SoundFile(path, "w", RATE, 1, "PCM_16") as joined:
        for number, utterance in enumerate(cycle(utterances)):
            if joined.frames >= minutes * 60 * RATE:
                break
            samples = soundfile.read(utterance.audio.path)[0]
            placed.append((utterance, joined.frames / RATE))
            length = int(random.uniform(*GAP_SECONDS) * RATE)
            joined.write(samples)
            joined.write(room_noise(random, samples, length) if number % 2 else np.zeros(length))
    return placed


def align(model: Path, folder: Path, rows: list[tuple]) -> tuple[dict[str, list], float, float]:
    """The start and end of each word by id, the seconds taken and the peak in megabytes."""
    with (folder / "list.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "audio", "text", "speaker"), *rows])
    command = [Path(sys.executable).with_name("mrhmm"), "align", model, "list.csv", "--out", "."]
    # No features are cached, so the time is that of a first run.
    done = run(on_one_core(command), folder, MRHMM_FEATURE_CACHE_MB="0")
    times = defaultdict(list)
    for id, _, start, length, _ in map(str.split, (folder / "words.ctm").read_text().splitlines()):
        times[id].append((float(start), float(start) + float(length)))
    return times, done.seconds, done.megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", type=Path)
    parser.add_argument("--minutes", type=float, nargs="+", default=[15, 30, 60])
    options = parser.parse_args()
    model, utterances = options.model.absolute(), list(load_corpus("an4").utterances)
    with tempfile.TemporaryDirectory() as scratch:
        folder, references = Path(scratch), {}
        for name, speaker in ("as one speaker", "all"), ("by speaker", None):
            rows = [
                (e.id, e.audio.path, " ".join(e.words), speaker or e.speaker) for e in utterances
            ]
            references[name] = align(model, folder, rows)[0]
        for minutes in options.minutes:
            placed = join(utterances, minutes, folder / "long.wav")
            text = " ".join(word for each, _ in placed for word in each.words)
            times, seconds, peak = align(model, folder, [("long", "long.wav", text, "all")])
            print(
                f"{minutes:g} minutes, {len(times['long'])} words: {seconds:.1f} s, {peak:.0f} MB"
            )
            for name, alone in references.items():
                expected = np.vstack([np.array(alone[each.id]) + start for each, start in placed])
                near = np.abs(np.array(times["long"]) - expected) <= WITHIN_SECONDS + 1e-6
                print(f"  {near.mean():.2%} of boundaries within 30 ms of each alone, {name}")


if __name__ == "__main__":
    main()
