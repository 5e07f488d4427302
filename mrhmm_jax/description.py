"""How a part of a model describes its parameters, which is all that reports know of it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from mrhmm_jax.constraints import CONSTRAINTS
from mrhmm_jax.namespaces import Values, namespace
from mrhmm_jax.pytrees import replace

Numbering = Int[np.ndarray, "..."]
Labels = Mapping[str, Sequence[str]]


class Scale(NamedTuple):
    """Some columns, whose standard values are (value - centre) / spread."""

    centre: Values
    spread: Values
    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...] = ()  # Of each column, if any holds categories.

    def columns(self, chosen: Sequence[int]) -> "Scale":
        places = np.array(chosen, int)
        return Scale(self.centre[places], self.spread[places], tuple(self.names[n] for n in chosen))

    def joined(self, other: "Scale") -> "Scale":
        centre, spread = map(
            namespace(self, other).concatenate, zip(self[:2], other[:2], strict=True)
        )
        return Scale(centre, spread, self.names + other.names)


class UserUnits(NamedTuple):
    """Of what a part is shown. Beneath a warp, the `outputs` differ from the `earlier` frames."""

    outputs: Scale
    aux: Scale
    earlier: Scale


class Free(NamedTuple):
    """The entries of one array of a part that training moves, for a `Parameter`.

    Attributes:
        leaf: The array itself, as the part holds it.
        numbering: A function of no arguments that numbers the free entries from 0, in a shape that
            broadcasts to the leaf. Entries with one number are tied, and -1 marks those that stay.
            By default every finite entry is free.
        copies: Other leaves that are kept equal to this one.
        projection: Projects a step orthogonally onto a linear constraint; by default, the identity.
        is_standard: Whether a step of one is a long one, as it is in standard units.
    """

    leaf: Any
    numbering: Callable[[], Numbering] | None = None
    copies: tuple[Any, ...] = ()  # Other leaves that are kept equal to this one.
    projection: Callable[[Values], Values] = lambda step: step  # Orthogonal, onto a constraint.
    is_standard: bool = True  # Whether a step of one is a long one, as it is in standard units.

    def numbers(self) -> Numbering:
        return numbered(np.isfinite(self.leaf)) if self.numbering is None else self.numbering()

    def count(self) -> int:  # type: ignore[override]
        return int(self.numbers().max(initial=-1)) + 1


def numbered(is_free: Any) -> Numbering:
    """A number of its own for each entry that is free."""
    is_free = np.asarray(is_free, bool)
    return np.where(is_free, np.cumsum(is_free).reshape(is_free.shape) - 1, -1)


def rivals(log_weights: Values, axis: int = -1) -> np.ndarray:
    """Which log weights are free. They count against the largest, and a zero stays zero."""
    logs = np.moveaxis(np.asarray(log_weights), axis, -1)
    is_largest = np.arange(logs.shape[-1]) == logs.argmax(-1)[..., None]
    return np.moveaxis(np.isfinite(logs) & ~is_largest, -1, axis)


def _column_labels(units: UserUnits) -> Labels:
    return {"output": units.outputs.names, "other": units.outputs.names, "aux": units.aux.names}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One named parameter of a part: how to read, set and print it in the user's units.

    A part's `describe` returns a dict of these. When `read` and `write` are called, the part's
    arrays are NumPy's float64 or JAX's tracers.

    Args:
        part: The part that holds it.
        read: Gives its value in the user's units, from the `UserUnits`.
        write: Gives the part with a new value, from that and the units. None if it is derived.
        free: The leaves behind it, and which of their entries are free.
        axes: A name for each axis. One that begins with "?" is left out if its length is one.
        constraint: "real", "positive", "probability" or "simplex", which is over the last axis.
        label: Names an entry among the estimates, with `{axis}` for its place. "" leaves it out.
        title: Heads its table in a summary, with one table for each `{axis}`. "" leaves it out.
        labels: Gives the names of the places along some axes, from the units.
        prefix: Put before its label and title.
        restriction: In words, any ties or masks of the part that rule some values out.
        check: Raises for a value that is not allowed, in place of the check of `constraint`.
        is_listed: If false, it is another view of what a listed parameter holds.
        is_set_last: Whether it is set after the others, since it is measured from their values.
        remark: Put after its label in a summary.
        is_printed: If false, a summary's table of estimates leaves it out for a more usual form.
        redundant: Gives the number of free entries that collinear data leave undetermined.
    """

    part: Any
    read: Callable[[UserUnits], Values]
    write: Callable[[Values, UserUnits], Any] | None = None
    free: tuple[Free, ...] = ()
    axes: tuple[str, ...] | None = None
    constraint: str = "real"
    label: str | None = None
    title: str | None = None
    _: dataclasses.KW_ONLY
    labels: Callable[[UserUnits], Labels] = _column_labels  # Of the places along some axes.
    prefix: str = ""  # Put before its label and title.
    restriction: str = ""  # In words, if the part's ties or masks rule some values out.
    check: Callable[[np.ndarray], None] | None = None  # Refuses a value, in place of `constraint`.
    is_listed: bool = True  # If not, it is another view of what a listed parameter holds.
    is_set_last: bool = False  # If it is measured from the values of others.
    remark: str = ""  # Put after its label in a summary.
    is_printed: bool = True  # If not, a summary has a more usual form of it.
    redundant: Callable[[], int] = int  # How many free entries the data's collinearity wastes.

    def count(self) -> int:
        return sum(each.count() for each in self.free) - self.redundant()


Description = dict[str, Parameter]


def of_field(
    part: Any,
    field: str,
    axes: tuple[str, ...] | None = None,
    constraint: str = "real",
    order: tuple[int, ...] | None = None,
    **details: Any,
) -> Parameter:
    """A parameter with no units, which a field holds unconstrained, with its axes in `order`."""
    leaf, maps = getattr(part, field), CONSTRAINTS[constraint]
    order = tuple(range(np.ndim(leaf))) if order is None else order

    def write(value: Values, _: UserUnits) -> Any:
        return replace(part, **{field: maps.unconstrain(value).transpose(np.argsort(order))})

    free = Free(
        leaf, (lambda: numbered(rivals(leaf, order[-1]))) if constraint == "simplex" else None
    )
    details = {"free": (free,)} | details
    return Parameter(
        part,
        lambda _: maps.constrain(leaf.transpose(order)),
        write,
        axes=axes,
        constraint=constraint,
        **details,
    )


def nested(
    description: Description,
    name: str = "",
    prefix: str = "",
    units: Callable[[UserUnits], UserUnits] = lambda same: same,
) -> Description:
    """A child's description within its parent's, with `name` and `prefix` put before its own.

    `units` gives those that the child is shown.
    """

    def within(own: Parameter) -> Parameter:
        write = own.write
        return dataclasses.replace(
            own,
            read=lambda outer: own.read(units(outer)),
            write=write and (lambda value, outer: write(value, units(outer))),
            labels=lambda outer: own.labels(units(outer)),
            prefix=prefix + own.prefix,
        )

    return {name + key: within(own) for key, own in description.items()}


def in_rows(description: Description, used: Callable[[], np.ndarray]) -> Description:
    """With only the `used` rows of each leaf free, since no score reads the rest."""

    def restricted(free: Free) -> Free:
        def numbering() -> Numbering:
            numbers, rows = np.broadcast_to(free.numbers(), np.shape(free.leaf)), used()
            if len(numbers) == len(rows):
                numbers = np.where(rows, numbers.T, -1).T
            return (
                np.unique(np.append(numbers, -1), return_inverse=True)[1][:-1].reshape(
                    numbers.shape
                )
                - 1
            )

        return free._replace(numbering=numbering)

    return {
        name: dataclasses.replace(own, free=tuple(map(restricted, own.free)))
        for name, own in description.items()
    }
