"""How long a user waits: whole commands, with their compilations and peak memory.

python -m benchmarks.waiting
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.study.tables import Table

FIRST_FIT = """
import jax, numpy as np, mrhmm_jax as mr
data = mr.sequences(np.random.default_rng(0).normal(size=(1000, 2)))
mr.fit(mr.regression_hmm(jax.random.key(0), data, states=3), data)
"""


def timed(title: str, folder: Path, cache: str, *arguments: str) -> list[str]:
    caches = folder / cache
    before = len(list(caches.glob("compiled/*")))
    with (folder / "log").open("w+") as log:
        started = time.perf_counter()
        environment = {**os.environ, "MRHMM_CACHE": str(caches)}
        process = subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, status
        log.seek(0)
        if status:
            sys.exit(log.read())
        print(log.read(), file=sys.stderr)
    compilations = len(list(caches.glob("compiled/*"))) - before
    return [
        title,
        f"{seconds:.2f}",
        "" if arguments[0] == "-c" else str(compilations),
        f"{usage.ru_maxrss / 1e6:.2f}",
    ]


def main() -> None:
    mrhmm, corpus = ("-m", "mrhmm_jax"), load_corpus("an4")
    decode = *mrhmm, "decode", "model", corpus.test[0].audio.name
    compare = *mrhmm, "compare", "fsdd", "--split", "speakers", "--families", "hmm,appended,mr"
    with tempfile.TemporaryDirectory() as name:
        steps = [
            ("mrhmm --help", "a", *mrhmm, "--help"),
            ("a first mr.fit of 1,000 frames", "a", "-c", FIRST_FIT),
            ("mrhmm compare", "a", *mrhmm, "compare"),
            ("mrhmm compare fsdd --split speakers", "b", *compare),
            ("mrhmm train an4", "c", *mrhmm, "train", "an4", "--out", "model"),
            ("then evaluate", "c", *mrhmm, "evaluate", "model", "an4"),
            ("evaluate, warm cache", "c", *mrhmm, "evaluate", "model", "an4"),
            ("decode one file", "d", *decode),
            ("decode one file, warm cache", "d", *decode),
        ]
        rows = [timed(title, Path(name), *rest) for title, *rest in steps]
    print(Table(["command", "seconds", "compilations", "peak GB"], rows).markdown())


if __name__ == "__main__":
    main()
