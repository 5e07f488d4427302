"""The names of columns, and the levels of those that hold categories.

As an output, a category is one column of level numbers. As aux, it is a column of zeros and ones
for each level but the first, which is the reference.
"""

import numpy as np
from jaxtyping import Float

from mrhmm_jax.errors import InputError

Heading = tuple[str, tuple[str, ...]]  # A name, and the levels if there are any.
Headings = tuple[Heading, ...]
Table = Float[np.ndarray, "frames columns"]


def column_names(headings: Headings, what: str, count: int) -> tuple[str, ...]:
    """A name for each of `count` columns. `what` is "output" or "aux"."""
    names = [own for heading in headings for own in _names(heading, what)]
    return tuple(names if len(names) == count else (f"{what} {n}" for n in range(count)))


def fitting(headings: Headings, what: str, count: int) -> Headings:
    """The headings, unless the columns that they described have been replaced."""
    return headings if sum(len(_names(heading, what)) for heading in headings) == count else ()


def _names(heading: Heading, what: str) -> list[str]:
    name, levels = heading
    return [f"{name}={level}" for level in levels[1:]] if levels and what == "aux" else [name]


def coded(numbers: Float[np.ndarray, " frames"], heading: Heading, what: str) -> Table:
    """The columns for some values or level numbers."""
    if what != "aux" or not heading[1]:
        return numbers[:, None]
    indicators = numbers[:, None] == np.arange(1, len(heading[1]))
    return np.where(np.isnan(numbers)[:, None], np.nan, indicators)


def rearranged(table: Table, given: Headings, wanted: Headings, what: str) -> Table:
    """The columns that a model wants, by name, with categories coded as it has them."""
    widths = [len(_names(heading, what)) for heading in given]
    pieces = np.split(table, np.cumsum(widths)[:-1], 1)
    found = {name: (levels, piece) for (name, levels), piece in zip(given, pieces, strict=True)}
    columns = []
    for name, levels in wanted:
        if name not in found:
            raise InputError(f"the model's {what} {name!r} is not among the data's {list(found)}")
        own, piece = found[name]
        if bool(own) != bool(levels):
            kinds = ("numbers", "categories")[:: 1 if levels else -1]
            raise InputError(
                "the {} {!r} holds {}, but the model has {}".format(what, name, *kinds)
            )
        numbers = piece @ np.arange(1.0, len(own)) if own and what == "aux" else piece[:, 0]
        if own:
            seen = np.unique(numbers[~np.isnan(numbers)]).astype(int)
            for level in {own[number] for number in seen} - set(levels):
                raise InputError(f"the {what} {name!r} holds {level!r}, which the model never saw")
            places = np.array([*(levels.index(n) if n in levels else np.nan for n in own), np.nan])
            numbers = places[np.nan_to_num(numbers, nan=-1).astype(int)]
        columns.append(coded(numbers, (name, levels), what))
    return np.hstack(columns)
