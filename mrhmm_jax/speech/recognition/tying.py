"""Which states a phone passes through in a given context."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

Triphone = tuple[str, ...]  # Left, centre and right phones, and then perhaps the place in the word.
WORD_EDGE = ""  # Stands for a pause, and for any other word unless contexts cross words.
FIRST, INNER, LAST, ONLY = "first", "inner", "last", "only"


class Split(NamedTuple):
    """The new state replaces `state` where `context[factor]` is one of the `phones`.

    With no factor the split is temporal: the new state follows `state` in every context.
    """

    state: int
    factor: int | None = None
    phones: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Tying:
    """A starting path for each phone, and splits applied in order, each adding one state.

    A context that no split names keeps the older state, so every context has a path.
    """

    roots: Mapping[str, tuple[int, ...]]
    splits: tuple[Split, ...] = ()

    def stored(self) -> dict[str, list[Any]]:
        """As a model file has it."""
        return {
            "roots": [[phone, *path] for phone, path in self.roots.items()],
            "splits": [list(split) for split in self.splits],
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Tying":
        roots = {phone: tuple(states) for phone, *states in stored["roots"]}
        return cls(roots, tuple(Split(*split) for split in stored["splits"]))

    def __post_init__(self) -> None:
        named = [state for path in self.roots.values() for state in path]
        named += [split.state for split in self.splits]
        known = range(self.states)
        if any(
            each.state >= new for new, each in enumerate(self.splits, known.stop - len(self.splits))
        ):
            raise ValueError("a split names a state that comes after it")
        if not all(isinstance(state, int) and state in known for state in named):
            raise ValueError("a phone or a split names no state")
        factors = {split.factor for split in self.splits}
        if not all(self.roots.values()) or factors - {None, 0, 1, 2, 3}:
            raise ValueError("a phone has no states, or a split no context")

    @classmethod
    def separate(cls, phones: Iterable[str], length: int, first: int = 0) -> "Tying":
        """`length` states for each phone, numbered from `first`."""
        starts = {phone: first + number * length for number, phone in enumerate(phones)}
        return cls({phone: tuple(range(start, start + length)) for phone, start in starts.items()})

    @cached_property
    def states(self) -> int:
        return max(max(path) for path in self.roots.values()) + 1 + len(self.splits)

    @cached_property
    def _splits_of(self) -> dict[int, list[tuple[int, int | None, frozenset[str]]]]:
        by_state = defaultdict(list)
        for new, (state, factor, phones) in enumerate(self.splits, self.states - len(self.splits)):
            by_state[state].append((new, factor, frozenset(phones)))
        return by_state

    def path(self, context: Triphone) -> tuple[int, ...]:
        path, pending = [], list(self.roots[context[1]])[::-1]
        while pending:
            state = pending.pop()
            for new, factor, phones in self._splits_of.get(state, ()):
                if factor is None:
                    pending.append(new)
                elif context[factor] in phones:
                    pending.append(new)
                    break
            else:
                path.append(state)
        return tuple(path)

    def origins(self) -> list[int]:
        """For each state, the starting state from which it descends."""
        origins = list(range(self.states - len(self.splits)))
        for split in self.splits:
            origins.append(origins[split.state])
        return origins
