"""Progress, warnings and errors, all on standard error."""

import sys
import time
from collections.abc import Iterable
from typing import Any


class Console:
    def __init__(self, quiet: bool) -> None:
        self._quiet, self._started, self._warned = quiet, time.monotonic(), set[str]()
        self._open_line = False

    def progress(self, message: str) -> None:
        if self._quiet:
            return
        self.clear()
        self._open_line = sys.stderr.isatty()
        line = f"[{time.monotonic() - self._started:5.0f} s] {message}"
        print(
            line[:79] if self._open_line else line,
            end="" if self._open_line else "\n",
            file=sys.stderr,
        )
        sys.stderr.flush()

    def clear(self) -> None:
        """Take the progress line off a terminal."""
        if self._open_line:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._open_line = False

    def say(self, message: str) -> None:
        self.clear()
        print(message, file=sys.stderr)

    def result(self, text: str) -> None:
        self.clear()
        print(text)

    def warn(self, message: object, *_: Any, **__: Any) -> None:
        if str(message) not in self._warned:
            self._warned.add(str(message))
            self.say(f"mrhmm: warning: {message}")

    def fail(self, errors: Iterable[object]) -> int:
        """Report the errors, and give the exit status."""
        status = 0
        for error in errors:
            self.say(f"mrhmm: error: {error}")
            status = 1
        return status
