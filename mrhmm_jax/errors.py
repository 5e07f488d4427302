"""The one error and the one warning that the package raises on purpose, and checks of settings."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

ALL_IMPOSSIBLE = "the model cannot produce any of the sequences; are they all too short?"


class InputError(ValueError):
    """The error for a mistake in data, files or settings. Its message names the cause."""


class DataWarning(UserWarning):
    """The warning that something was left out, floored or assumed, and the work went on."""


def listed(noun: str, items: Iterable[object]) -> str:
    """Words for a message: "state 3", or "states 3, 5"."""
    names = [str(item) for item in items]
    return f"{noun}{'s' * (len(names) != 1)} {', '.join(names)}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if value not in (options := list(choices)):
        close = difflib.get_close_matches(str(value), options, 1) if len(options) > 10 else []
        hint = "".join(f"; did you mean {each}?" for each in close)
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}{hint}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_number(
    name: str, value: Any, *, above: float | None = None, most: float = math.inf
) -> None:
    """Refuse a value that is negative (or not `above` a bound), too large, or no number at all."""
    try:
        valid = (
            math.isfinite(value)
            and value <= most
            and (value >= 0 if above is None else value > above)
        )
    except TypeError:
        valid = False
    if not valid:
        low = "of at least 0" if above is None else f"above {above:g}"
        high = f" and at most {most:g}" if math.isfinite(most) else ""
        raise InputError(f"{name} must be a number {low}{high}, not {value!r}")
