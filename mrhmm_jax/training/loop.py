"""The one loop of all training: iterate the runs that have not stopped, save them, and report."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.training.history import Fit, Run
from mrhmm_jax.training.requests import perform

if TYPE_CHECKING:
    from mrhmm_jax.training.checkpoints import Checkpoint
    from mrhmm_jax.training.streams import Source

PathLike = str | os.PathLike[str]
Progress = Callable[[int, float], None] | bool | None

_SECONDS_BETWEEN_LINES = 5.0
_SECONDS_BETWEEN_REDRAWS = 0.1


class Display:
    """One line on standard error: redrawn on a terminal, and repeated now and then in a log."""

    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._due, self._waiting, self._width = 0.0, "", 0

    def show(self, line: str) -> None:
        self._waiting = line
        if time.monotonic() >= self._due:
            self._draw()

    def close(self) -> None:
        if self._waiting:
            self._draw()
        if self._on_terminal and self._width:
            print(file=sys.stderr)

    def _draw(self) -> None:
        line, self._waiting = self._waiting, ""
        text = f"\r{line:<{self._width}}" if self._on_terminal else f"{line}\n"
        print(text, end="", file=sys.stderr, flush=True)
        pause = _SECONDS_BETWEEN_REDRAWS if self._on_terminal else _SECONDS_BETWEEN_LINES
        self._due, self._width = time.monotonic() + pause, len(line)


@dataclass(frozen=True)
class Schedule:
    iterations: int
    progress: Progress
    checkpoint: PathLike | None

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        if not (isinstance(self.progress, bool | None) or callable(self.progress)):
            raise InputError(f"progress must be True or a function, not {self.progress!r}")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a file, not {self.checkpoint!r}")


def train(
    runs: Sequence[Run],
    advance: Callable[[], None],
    status: Callable[[], tuple[str, float]],
    schedule: Schedule,
    checkpoint: "Checkpoint | None",
) -> list[Fit]:
    """`advance` iterates every running run once. `status` gives a named number to report."""
    iterations, progress = schedule.iterations, schedule.progress
    done = 0 if checkpoint is None else checkpoint.restore(iterations)
    display = Display()
    try:
        while done < iterations and any(run.running for run in runs):
            advance()
            done += 1
            if checkpoint is not None and checkpoint.is_due():
                checkpoint.save(done)
            if callable(progress):
                progress(done - 1, status()[1])
            elif progress:
                display.show("iteration {}/{}: {} {:.8g}".format(done, iterations, *status()))
    finally:
        display.close()
    if checkpoint is not None:
        checkpoint.save(done)
    return [run.result() for run in runs]


def train_alone(run: Run, source: "Source", schedule: Schedule, settings: Any) -> Fit:
    """`settings` is all else that decides the result, so that a checkpoint can be recognised."""
    checkpoint = None
    if schedule.checkpoint is not None:
        from mrhmm_jax.training.checkpoints import Checkpoint

        checkpoint = Checkpoint(schedule.checkpoint, [run], source.digest(), settings, source)
    if schedule.progress is True and not source.leads:
        schedule = replace(schedule, progress=False)
    return train(
        [run],
        lambda: perform(run.iterate(), source.run_pass),
        lambda: ("log-likelihood", run.history.likelihoods[-1]),
        schedule,
        checkpoint,
    )[0]
