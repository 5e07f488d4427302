"""The starting values of a density's parameters, and what may become of each."""

import dataclasses
from typing import Any

from mrhmm_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class StartingValue:
    """A starting value for `from_density`. Its first axis is the state, unless it is shared."""

    value: Any
    constraint: str = "real"
    is_shared: bool = False
    is_fixed: bool = False


def as_start(value: Any) -> StartingValue:
    return value if isinstance(value, StartingValue) else StartingValue(value)


def _constrained(value: Any, constraint: str) -> StartingValue:
    if (start := as_start(value)).constraint != "real":
        raise InputError(f"a parameter cannot be both {start.constraint} and {constraint}")
    return dataclasses.replace(start, constraint=constraint)


def positive(value: Any) -> StartingValue:
    """Mark a parameter of `from_density` that stays above zero.

    Args:
        value: Its starting value, which may be marked `shared` or `fixed`.

    Returns:
        The marked value.
    """
    return _constrained(value, "positive")


def probability(value: Any) -> StartingValue:
    """Mark a parameter of `from_density` that stays between zero and one.

    Args:
        value: Its starting value, which may be marked `shared` or `fixed`.

    Returns:
        The marked value.
    """
    return _constrained(value, "probability")


def simplex(value: Any) -> StartingValue:
    """Mark a parameter of `from_density` whose last axis holds probabilities that add up to one.

    Args:
        value: Its starting value, `[states, ..., choices]` unless it is `shared`. Zeros stay zero.

    Returns:
        The marked value.
    """
    return _constrained(value, "simplex")


def shared(value: Any) -> StartingValue:
    """Mark a parameter of `from_density` that is tied across all the states.

    Args:
        value: Its starting value, with no axis for the states. It may have other marks.

    Returns:
        The marked value.
    """
    return dataclasses.replace(as_start(value), is_shared=True)


def fixed(value: Any) -> StartingValue:
    """Mark a parameter of `from_density` that is not trained. It can be read, set and mapped over.

    Args:
        value: Its value, which may have other marks.

    Returns:
        The marked value.
    """
    return dataclasses.replace(as_start(value), is_fixed=True)
