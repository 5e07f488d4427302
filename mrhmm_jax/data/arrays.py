"""Turn the arrays that users have into `Sequences`, or say what is wrong with them."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence, Set
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mrhmm_jax.data.data_frames import aligned, headings_of, opened, read_columns
from mrhmm_jax.data.headings import Headings
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.times import index_times, warn_if_backwards
from mrhmm_jax.data.units import column_range
from mrhmm_jax.errors import InputError
from mrhmm_jax.namespaces import is_traced
from mrhmm_jax.pytrees import as_float

_LARGEST = 1e36
_MOST_STATES = 2**31
_ROUNDED_VALUES = 64


def sequences(
    outputs: Any,
    aux: Any = None,
    *,
    lengths: Any = None,
    states: Any = None,
    names: Sequence[str] | None = None,
) -> Sequences:
    """Make a data set from arrays: sequences of any lengths, with optional auxiliary features.

    Args:
        outputs: A list of `[time, dim]` (or `[time]`) arrays, lists or data frames; one such array
            alone; or a `[sequences, time, dim]` array. NaN marks a missing value. Without
            `lengths`, a list of lists of numbers is so many sequences of one column.
        aux: Auxiliary features (covariates), in the same form and with the same lengths. A data
            frame's columns of text are coded against their first level.
        lengths: Cuts one long array into sequences, as in hmmlearn; or gives the true lengths of
            the rows of a padded `[sequences, time, dim]` array.
        states: In the same form, either the known state of each frame (-1 where it is unknown) or a
            `[time, states]` mask of those allowed.
        names: What messages call the sequences.

    Returns:
        The `Sequences`.

    Examples:
        >>> mr.sequences([np.zeros((5, 2)), np.ones((3, 2))], aux=[np.arange(5), np.arange(3)])
        Sequences(2 sequences, 8 frames, dim=2, aux=1)
        >>> mr.sequences(np.zeros((8, 2)), lengths=[5, 3]).lengths.tolist()
        [5, 3]
    """
    aux, states = aligned(aux, outputs, "aux"), aligned(states, outputs, "states")
    aux, aux_headings = _with_levels(aux)
    parts = _pieces(outputs, "outputs", lengths)
    if isinstance(names, str):
        names = [names]
    labels = tuple(map(str, range(len(parts)) if names is None else names))
    if len(labels) != len(parts):
        raise InputError(f"there are {len(labels)} names for {len(parts)} sequences")
    values = _stacked(parts, "outputs", labels)
    if not values.shape[1]:
        raise InputError("the outputs have no columns")
    sizes = np.array([len(part) for part in parts])

    def beside(track: Any, what: str) -> np.ndarray:
        # Beside several sequences, the rows of a `[sequences, time]` array are sequences too.
        by_row = np.ndim(outputs) == 3 if hasattr(outputs, "shape") else lengths is None
        shape: Any = getattr(track, "shape", ())
        if by_row and len(shape) == 2 and shape[0] == len(parts) and shape[1] >= sizes.max() > 1:
            track = np.asanyarray(track)[..., None]
        pieces = _pieces(track, what, lengths)
        if len(pieces) != len(parts):
            raise InputError(
                f"{what} has {len(pieces)} sequences, but the outputs have {len(parts)}"
            )
        stacked = _stacked(pieces, what, labels)
        for name, piece, size in zip(labels, pieces, sizes, strict=True):
            if len(piece) != size:
                raise InputError(
                    f"sequence {name} has {size} frames but its {what} has {len(piece)}, "
                    f"so they differ from frame {min(size, len(piece))} on"
                )
        return stacked

    tracks = values[:, :0] if aux is None else beside(aux, "aux")
    headings: Any = {"output_headings": headings_of(_first(outputs)), "aux_headings": aux_headings}
    dates: Any = [*map(index_times, outputs if isinstance(outputs, list | tuple) else [outputs])]
    if all(own is not None for own in dates) and sum(map(len, dates)) == len(values):
        headings["times"] = np.concatenate(dates)
        warn_if_backwards(headings["times"], sizes, labels)
    data = Sequences(_snapped(values), _snapped(tracks), sizes, labels, **headings)
    _check_range(data, data.all_outputs, "outputs")
    _check_range(data, data.all_aux, "aux")
    return data if states is None else _restricted(data, beside(states, "states"))


def aux_tracks(aux: Any, lengths: Any = None) -> Sequences:
    """Aux tracks with no outputs yet, on which new frames are to be conditioned."""
    aux, headings = _with_levels(aux)
    pieces = _pieces(aux, "aux", lengths)
    names = tuple(map(str, range(len(pieces))))
    tracks = _stacked(pieces, "aux", names).astype(np.float64)
    data = Sequences(
        tracks[:, :0],
        tracks,
        np.array([len(piece) for piece in pieces]),
        names,
        aux_headings=headings,
    )
    _check_range(data, tracks, "aux")
    return data


def split_tracks(aux: Any, lengths: Any) -> list[Float[Array, "time aux"]]:
    """`aux_tracks` for values that may be tracers, and so cannot be checked."""
    if not is_traced(aux):
        return list(map(as_float, aux_tracks(aux, lengths).aux))
    pieces = list(aux) if isinstance(aux, list | tuple) or aux.ndim == 3 else [aux]
    pieces = [jnp.asarray(piece, float).reshape(len(piece), -1) for piece in pieces]
    if lengths is None:
        return pieces
    sizes = checked_lengths(lengths)
    if len(pieces) == 1 and len(pieces[0]) == sizes.sum():
        return jnp.split(pieces[0], np.cumsum(sizes)[:-1])
    if len(pieces) != len(sizes) or any(
        len(own) < size for own, size in zip(pieces, sizes, strict=True)
    ):
        raise InputError(f"aux does not hold tracks of the lengths {sizes.tolist()}")
    return [piece[:size] for piece, size in zip(pieces, sizes, strict=True)]


def checked_lengths(lengths: Any) -> Int[np.ndarray, " sequences"]:
    try:
        sizes = np.atleast_1d(np.asarray(lengths, np.float64))
        valid = sizes.ndim == 1 and len(sizes) > 0 and ((sizes >= 1) & (sizes < 2**31)).all()
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not valid or (sizes % 1).any():
        raise InputError("lengths must be a list of whole numbers, each at least 1")
    return sizes.astype(int)


def _first(given: Any) -> Any:
    return given[0] if isinstance(given, list | tuple) and given else given


def _with_levels(aux: Any) -> tuple[Any, Headings]:
    """Aux whose columns of text, if it has any, are coded against their first level."""
    if not (headings := headings_of(_first(aux))):
        return aux, ()
    pieces = aux if isinstance(aux, list | tuple) else [aux]
    with contextlib.suppress(InputError):
        for piece in pieces:
            _table(piece, "aux", "")
        return aux, headings
    if any(headings_of(piece) != headings for piece in pieces):
        return aux, headings  # To be refused, with the sequence's name.
    tables, headings = read_columns(
        list(map(opened, pieces)), [name for name, _ in headings], "aux"
    )
    return tables if pieces is aux else tables[0], headings


def _snapped(table: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "frames dim"]:
    """The table, in which a column that is constant but for rounding is exactly so."""
    reach = 1e-5 if table.dtype == np.float32 else 1e-9
    with np.errstate(invalid="ignore"):
        low, high = column_range(table)
        narrow = np.flatnonzero((high > low) & (high - low < reach * np.abs(high)))
    for column in narrow:
        present = ~np.isnan(table[:, column])
        distinct = np.unique(table[present, column])
        # Rounding leaves few values, each a step of a power of two from the next.
        steps = np.diff(distinct) / np.spacing(np.abs(distinct[:-1])).min()
        if len(distinct) <= _ROUNDED_VALUES and (distinct % 1).any() and _is_binary(steps):
            table[present, column] = np.median(table[present, column])
    return table


def _is_binary(steps: Float[np.ndarray, " steps"]) -> bool:
    """Whether steps, in units of the last place, are few of those, or have few binary digits."""
    return bool((np.frexp(steps)[0] * 16 % 1 == 0).all())


def _pieces(given: Any, what: str, lengths: Any) -> list[Any]:
    """One item for each sequence, not yet known to be a table."""
    shape = getattr(given, "shape", None)
    if isinstance(given, str | bytes | Mapping | Set) or not hasattr(given, "__iter__"):
        raise InputError(f"the {what} must be arrays, not {type(given).__name__}")
    if shape is None or (len(shape) == 1 and getattr(given, "dtype", None) == np.dtype(object)):
        items = list(given)
        if not items:
            raise InputError(f"there are no sequences in the {what}")
        is_many = _is_sized(items[0])
        if is_many and lengths is not None:
            is_many = len(items) == len(checked_lengths(lengths)) != checked_lengths(lengths).sum()
        pieces = items if is_many else [given if shape else items]
    else:
        is_many = len(shape) == 3
        pieces = list(np.asanyarray(given)) if is_many else [given]
        if not pieces:
            raise InputError(f"there are no sequences in the {what}")
    if lengths is None:
        return pieces
    sizes = checked_lengths(lengths)
    return _unpadded(pieces, what, sizes) if is_many else _cut(pieces[0], what, sizes)


def _is_sized(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or bool(getattr(item, "shape", ()))


def _unpadded(rows: list[Any], what: str, sizes: np.ndarray) -> list[Any]:
    if len(rows) != len(sizes):
        raise InputError(f"there are {len(sizes)} lengths for {len(rows)} sequences of {what}")
    tables = [_table(row, what, f"sequence {number}") for number, row in enumerate(rows)]
    for number, (table, size) in enumerate(zip(tables, sizes, strict=True)):
        if len(table) < size:
            raise InputError(f"sequence {number} has {len(table)} frames of {what}, not {size}")
    return [table[:size] for table, size in zip(tables, sizes, strict=True)]


def _cut(joined: Any, what: str, sizes: np.ndarray) -> list[Any]:
    table = _table(joined, what, "the joined array")
    if len(table) != sizes.sum():
        raise InputError(
            f"lengths add up to {sizes.sum()}, but the {what} have {len(table)} frames"
        )
    return np.split(table, np.cumsum(sizes)[:-1])


def _stacked(
    pieces: list[Any], what: str, names: tuple[str, ...]
) -> Float[np.ndarray, "frames dim"]:
    tables, headings = [], [list(getattr(piece, "columns", ())) for piece in pieces]
    for name, piece, heading in zip(names, pieces, headings, strict=True):
        tables.append(_table(piece, what, f"sequence {name}"))
        if tables[-1].shape[1] != tables[0].shape[1]:
            raise InputError(
                f"sequence {name} has {tables[-1].shape[1]} columns of {what}, "
                f"but sequence {names[0]} has {tables[0].shape[1]}"
            )
        if heading != headings[0] and set(heading) == set(headings[0]):
            raise InputError(
                f"sequence {name} has its columns of {what} in the order {heading}, "
                f"but sequence {names[0]} has {headings[0]}"
            )
    return np.concatenate(tables)


def _table(piece: Any, what: str, owner: str) -> Float[np.ndarray, "time dim"]:
    try:
        if np.ma.isMaskedArray(piece):
            piece = np.ma.filled(piece.astype(float), np.nan)
        table = np.asarray(piece)
        if table.dtype.kind in "cmM":
            raise TypeError(f"they are of type {table.dtype}")
        if table.dtype.kind == "O" and hasattr(piece, "isna"):
            table = np.where(piece.isna(), np.nan, table)
        table = table if table.dtype == np.float32 else table.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{owner}: the {what} are not a table of numbers: {error}") from None
    if table.ndim not in (1, 2):
        raise InputError(f"{owner}: the {what} have shape {table.shape}, not [time, dim]")
    if not len(table):
        raise InputError(f"{owner} has no frames of {what}")
    return table.reshape(len(table), table.size // len(table))


def _check_range(data: Sequences, table: np.ndarray, what: str) -> None:
    for row, column in np.argwhere(np.abs(table) > _LARGEST)[:1]:
        raise InputError(
            f"{data.place(row)}: column {column} of the {what} is {table[row, column]}; "
            f"values must be within {_LARGEST:g} of zero, or NaN if missing"
        )


def _restricted(data: Sequences, states: np.ndarray) -> Sequences:
    def refuse(wrong: Any, cause: str) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            raise InputError(f"{data.place(row)}: {cause}")

    if states.shape[1] != 1:
        refuse(~np.isin(states, (0, 1)).all(1), "a mask of states must hold only True and False")
        refuse(~states.any(1), "the mask allows no state")
        return dataclasses.replace(data, allowed=states.astype(bool))
    known = np.where(np.isnan(states[:, 0]), -1, states[:, 0])
    refuse(
        (known < -1) | (known >= _MOST_STATES) | (known != np.floor(known)),
        "a known state must be a whole number from 0, or -1 if unknown",
    )
    return dataclasses.replace(data, known=known.astype(int))
