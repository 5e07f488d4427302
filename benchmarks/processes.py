"""Run and time processes, all in the same environment."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent

# The first three slow NumPy peers, and the rest would change or skip our compilations.
_UNSET = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS", "JAX_", "XLA_"

# A child starts from its parent's peak memory, so a small process stands in between.
_METER = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\\n{time.perf_counter() - began} {usage.ru_maxrss}")
sys.exit(os.waitstatus_to_exitcode(status))
"""

Command = Sequence[object]


class BenchmarkError(Exception):
    """A workload cannot be measured."""


class Finished(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def environment(**extra: str) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_UNSET)}
    return kept | {"JAX_PLATFORMS": "cpu"} | extra


def on_one_core(command: Command) -> Command:
    return ["taskset", "-c", min(os.sched_getaffinity(0)), *command]


def run(command: Command, folder: Path = ROOT, **variables: str) -> Finished:
    words = [str(word) for word in command]
    done = subprocess.run(
        [sys.executable, "-S", "-c", _METER, *words],
        cwd=folder,
        env=environment(**variables),
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise BenchmarkError(f"{' '.join(words)} failed:\n{(done.stdout + done.stderr)[-2000:]}")
    output, _, usage = done.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, usage.split())
    return Finished(seconds, peak / 2 ** (20 if sys.platform == "darwin" else 10), output)


class Trainer:
    """A contender that has made its `first` fit, and waits for each round."""

    def __init__(self, command: Command) -> None:
        self.process = subprocess.Popen(
            [str(word) for word in command],
            cwd=ROOT,
            env=environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.first = self._answer()

    def _answer(self) -> float:
        if not (line := self.process.stdout.readline()):
            raise BenchmarkError(f"{' '.join(self.process.args)} stopped early")
        return float(line)

    def round(self) -> float:
        print(file=self.process.stdin, flush=True)
        return self._answer()

    def close(self) -> None:
        self.process.communicate()
