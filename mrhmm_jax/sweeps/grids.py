"""What a sweep varies: combinations of settings, and folds of the data."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.sweeps.results import COLUMNS

Settings = dict[str, Any]
Grid = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]] | None


def combinations(grid: Grid) -> list[Settings]:
    """Every combination of a mapping's values, the last varying fastest; or a list as it is."""
    if grid is None or isinstance(grid, Mapping):
        choices = {name: _choices(name, values) for name, values in (grid or {}).items()}
        products = itertools.product(*choices.values())
        combined = [dict(zip(choices, values, strict=True)) for values in products]
    elif isinstance(grid, Sequence) and grid and all(isinstance(each, Mapping) for each in grid):
        combined = [dict(each) for each in grid]
    else:
        raise InputError("the grid must be a dict of lists of values, or a list of dicts")
    for name in itertools.chain(*combined):
        if not isinstance(name, str):
            raise InputError(f"the name of a setting must be text, not {name!r}")
        if name in COLUMNS:
            raise InputError(f"a setting cannot be called {name!r}, which is a column of the table")
    return combined


def _choices(name: str, values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"the grid's {name} must be a list of values, such as [{values!r}]")
    if not (choices := list(values)):
        raise InputError(f"the grid's {name} has no values")
    return choices


def assign_folds(
    random: np.random.Generator, sequences: int, folds: int | None, groups: Iterable[Any] | None
) -> Int[np.ndarray, " sequences"]:
    """The fold of each sequence. A group stays whole, and by default is a fold of its own."""
    labels = list(range(sequences) if groups is None else groups)
    if len(labels) != sequences:
        raise InputError(f"groups has {len(labels)} labels for {sequences} sequences")
    numbers: dict[Any, int] = {}
    plain = (label.item() if hasattr(label, "item") else label for label in labels)
    group_of = np.array([numbers.setdefault(label, len(numbers)) for label in plain])
    if folds is not None:
        check_count("folds", folds, least=2)
    if len(numbers) < (folds or 2):
        unit = "sequences" if groups is None else "groups"
        raise InputError(f"{folds or 2} folds need as many {unit}, but there are {len(numbers)}")
    if folds is None:
        return group_of
    sizes, shuffled = np.bincount(group_of), random.permutation(len(numbers))
    filled, fold_of = np.zeros(folds, int), np.zeros(len(numbers), int)
    for group in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold_of[group] = filled.argmin()
        filled[fold_of[group]] += sizes[group]
    return fold_of[group_of]
