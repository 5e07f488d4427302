"""How the time of an EM iteration grows with the frames, and the memory of a streamed fit.

Run `python benchmarks/scaling.py`. It needs Linux or macOS, to read the peak memory.
"""

import functools
import resource
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

import mrhmm_jax as mr

DIM, STATES, LENGTH = 26, 8, 250
PART_FRAMES, STREAMED_FRAMES, ITERATIONS = 100_000, 10_000_000, 2
MEANS = np.random.default_rng(0).normal(size=(STATES, DIM)).astype(np.float32)


def planted(frames: int, seed: int) -> mr.Sequences:
    random = np.random.default_rng(seed)
    path = np.repeat(random.integers(STATES, size=frames // 10), 10)
    outputs = MEANS[path] + random.standard_normal((frames, DIM), np.float32)
    return mr.sequences(outputs, lengths=[LENGTH] * (frames // LENGTH))


def parts(frames: int) -> Iterator[mr.Sequences]:
    return (planted(PART_FRAMES, seed) for seed in range(frames // PART_FRAMES))


def iteration_seconds(model: mr.HMM, data: object, iterations: int) -> np.ndarray:
    """Clock and CPU time of the quickest iteration after the first, which compiles and packs."""
    ticks = []

    def tick(iteration: int, log_likelihood: float) -> None:
        ticks.append((time.perf_counter(), time.process_time()))

    mr.fit(model, data, iterations, None, progress=tick)
    return np.diff(ticks, axis=0).min(0)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    model = mr.regression_hmm(jax.random.key(0), planted(PART_FRAMES, 0), STATES)
    print("| Data | Frames | One iteration | Its CPU time | Peak memory so far |")
    print("| --- | --- | --- | --- | --- |")
    # The streams go first, since a process's peak memory never falls.
    for kind, most in ("streamed", STREAMED_FRAMES), ("in memory", 1_000_000):
        before = None
        for frames in most // 10, most:
            if kind == "streamed":
                seconds = iteration_seconds(model, functools.partial(parts, frames), ITERATIONS)
            else:
                seconds = iteration_seconds(model, planted(frames, 0), 10)
            ratios = [""] * 2 if before is None else [f" ({r:.1f}x)" for r in seconds / before]
            times = [f"{s:.3f} s{ratio}" for s, ratio in zip(seconds, ratios, strict=True)]
            cells = kind, f"{frames:,}", *times, f"{peak_gigabytes():.2f} GB"
            print(f"| {' | '.join(cells)} |", flush=True)
            before = seconds


if __name__ == "__main__":
    main()
