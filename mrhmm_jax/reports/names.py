"""Single values of a model by name: the `parameter` and `state` of a row of `estimates`."""

import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.namespaces import numbers
from mrhmm_jax.reports.described import Described, with_tables

Name = str | tuple[str, int | str | None]  # Without a state, it stands for every state's.


class ParameterEntry(NamedTuple):
    """One value: its table and place there, and what the user calls it."""

    table: str
    place: tuple[int, ...]
    label: str
    state: int | None


class Constraints(NamedTuple):
    """Values that are fixed, pairs that are equal, and how many parameters that takes away."""

    fixed: tuple[tuple[ParameterEntry, float], ...]
    tied: tuple[tuple[ParameterEntry, ParameterEntry], ...]
    rank: int = 0

    def violations(self, model: HMM) -> np.ndarray:
        described = Described(model)

        def value(entry: ParameterEntry) -> float:
            return float(described.table(entry.table)[entry.place])

        apart = [value(entry) - wanted for entry, wanted in self.fixed]
        return np.array(apart + [value(first) - value(second) for first, second in self.tied])


def entries(described: Described, tables: Mapping[str, np.ndarray]) -> list[ParameterEntry]:
    """Those of one output stand together."""
    found, groups = [], list[str]()
    for number, (name, table) in enumerate(tables.items()):
        own, words = described.parameters[name], described.labels(name, table.shape)
        groups += [own.prefix] * (own.prefix not in groups)
        for place in np.ndindex(table.shape) if own.label != "" else ():
            at = dict(zip(words, place, strict=True))
            is_repeat = at.get("other", np.inf) <= at.get("output", 0)  # The matrix is symmetric.
            if is_repeat or not np.isfinite(table[place]):
                continue
            state, said = at.pop("state", None), {axis: words[axis][at[axis]] for axis in at}
            numbered = name.removeprefix("emission.") + f"[{', '.join(said.values())}]" * bool(said)
            label = own.prefix + (numbered if own.label is None else own.label.format(**said))
            for axis in said if own.label is not None else ():
                if f"{{{axis}}}" not in str(own.label) and len(words[axis]) > 1:
                    label += f", {axis} {at[axis]}"
            output = at.get("output", np.inf), at.get("component", 0) if "output" in at else 0
            order = (
                not name.startswith("emission."),
                groups.index(own.prefix),
                *output,
                number,
                *at.values(),
            )
            found.append((order, ParameterEntry(name, place, label, state)))
    return [entry for _, entry in sorted(found, key=lambda pair: pair[0])]


def named(model: HMM, name: Name) -> list[ParameterEntry]:
    described = Described(model)
    every = entries(described, described.tables())
    label, *states = name if isinstance(name, tuple) and len(name) == 2 else (name,)
    if not (found := [entry for entry in every if entry.label == label]):
        labels = list(dict.fromkeys(entry.label for entry in every))
        like = ", ".join(map(repr, difflib.get_close_matches(str(label), labels, 4, 0)))
        raise InputError(f"the model has no value called {label!r}; the nearest are {like}")
    for state in states:
        number = model.state_names.index(state) if state in model.state_names else state
        if not (found := [entry for entry in found if entry.state == number]):
            raise InputError(f"{label!r} has no value in the state {state!r}")
    return found


def with_values(model: HMM, values: Mapping[Name, Any]) -> HMM:
    """The other probabilities in a row make room for those that are set, in proportion."""
    described = Described(model)
    tables: dict[str, np.ndarray] = {}
    are_set: dict[str, np.ndarray] = {}
    for name, value in values.items():
        own = named(model, name)
        if (given := numbers(str(name), value)).shape not in ((), (len(own),)):
            raise InputError(f"{name!r} takes one number, or {len(own)}")
        for entry, number in zip(own, np.broadcast_to(given, len(own)), strict=True):
            table = tables.setdefault(entry.table, described.table(entry.table).copy())
            table[entry.place] = number
            are_set.setdefault(entry.table, np.zeros(table.shape, bool))[entry.place] = True
            if "other" in described.axes(entry.table, table.shape):
                table.mT[entry.place] = number
    for name, table in tables.items():
        if described.parameters[name].constraint == "simplex":
            taken, rest = (
                np.sum(table, -1, keepdims=True, where=own)
                for own in (are_set[name], ~are_set[name])
            )
            tables[name] = np.where(
                are_set[name], table, table * (1 - taken) / np.where(rest > 0, rest, 1)
            )
    return with_tables(model, tables)
