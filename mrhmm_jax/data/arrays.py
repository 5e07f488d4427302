"""Turn the arrays that users have into `Sequences`, or say what is wrong with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError

_LARGEST = 1e36


def sequences(
    outputs: Any,
    aux: Any = None,
    *,
    lengths: Any = None,
    states: Any = None,
    names: Sequence[str] | None = None,
) -> Sequences:
    """Gather sequences of any lengths.

    Args:
        outputs: A list of `[time, dim]` (or `[time]`) arrays, lists or data frames; one such array
            alone; or a `[sequences, time, dim]` array. NaN marks a missing value.
        aux: Auxiliary tracks, in the same form and with the same lengths.
        lengths: Cuts one long array into sequences, as in hmmlearn; or gives the true lengths of
            the rows of a padded `[sequences, time, dim]` array.
        states: In the same form, either the known state of each frame (-1 where it is unknown) or
            a `[time, states]` mask of those allowed.
        names: What messages call the sequences.
    """
    parts = _pieces(outputs, "outputs", lengths)
    padded = lengths is not None and getattr(outputs, "ndim", 0) == 3
    labels = tuple(map(str, range(len(parts)) if names is None else names))
    if len(labels) != len(parts):
        raise InputError(f"there are {len(labels)} names for {len(parts)} sequences")
    values = _stacked(parts, "outputs", labels)
    if not values.shape[1]:
        raise InputError("the outputs have no columns")
    sizes = np.array([len(part) for part in parts])

    def beside(track: Any, what: str) -> np.ndarray:
        if padded and hasattr(track, "ndim") and track.ndim == 2:
            track = np.asarray(track)[..., None]
        pieces = _pieces(track, what, lengths, expected=len(parts))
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
    known, allowed = (None, None) if states is None else _restrictions(beside(states, "states"))
    data = Sequences(values, tracks, sizes, labels, known, allowed)
    for what, table in ("outputs", values), ("aux", tracks):
        for row, column in np.argwhere(np.abs(table) > _LARGEST)[:1]:
            raise InputError(
                f"{data.place(row)}: column {column} of the {what} is {table[row, column]}; "
                f"values must be within {_LARGEST:g} of zero, or NaN if missing"
            )
    return data


def _pieces(given: Any, what: str, lengths: Any, expected: int = 1) -> list[Any]:
    if isinstance(given, str | bytes | dict) or not hasattr(given, "__iter__"):
        raise InputError(f"the {what} must be arrays, not {type(given).__name__}")
    if not hasattr(given, "shape"):
        given = list(given)
        is_one = bool(given) and (lengths is not None or np.isscalar(given[0]))
        pieces = (
            [given]
            if (is_one and not hasattr(given[0], "shape")) or (is_one and np.isscalar(given[0]))
            else given
        )
    elif len(given.shape) == 3 or (expected > 1 and lengths is None and len(given) == expected):
        pieces = list(np.asarray(given))
    elif (
        getattr(given, "dtype", None) == np.dtype(object) and len(given) and np.ndim(given[0]) == 2
    ):
        pieces = list(given)
    else:
        pieces = [given]
    if not pieces:
        raise InputError(f"there are no sequences in the {what}")
    return pieces if lengths is None else _cut(pieces, what, lengths)


def _cut(pieces: list[Any], what: str, lengths: Any) -> list[Any]:
    sizes = np.atleast_1d(np.asarray(lengths))
    if sizes.ndim != 1 or sizes.dtype.kind not in "iuf" or (sizes % 1).any() or (sizes < 0).any():
        raise InputError("lengths must be a list of whole numbers")
    sizes = sizes.astype(int)
    if len(pieces) == len(sizes) and all(len(p) >= n for p, n in zip(pieces, sizes, strict=True)):
        if len(pieces) > 1 or len(pieces[0]) == sizes[0]:
            return [piece[:size] for piece, size in zip(pieces, sizes, strict=True)]
    if len(pieces) != 1 or len(pieces[0]) != sizes.sum():
        frames = sum(len(piece) for piece in pieces)
        raise InputError(f"lengths add up to {sizes.sum()}, but the {what} have {frames} frames")
    return np.split(np.asarray(pieces[0]), np.cumsum(sizes)[:-1])


def _stacked(
    pieces: list[Any], what: str, names: tuple[str, ...]
) -> Float[np.ndarray, "frames dim"]:
    tables = [_table(piece, what, name) for piece, name in zip(pieces, names, strict=True)]
    for name, table in zip(names, tables, strict=True):
        if table.shape[1] != tables[0].shape[1]:
            raise InputError(
                f"sequence {name} has {table.shape[1]} columns of {what}, "
                f"but sequence {names[0]} has {tables[0].shape[1]}"
            )
    return np.concatenate(tables)


def _table(piece: Any, what: str, name: str) -> Float[np.ndarray, "time dim"]:
    try:
        if np.ma.isMaskedArray(piece):
            piece = piece.astype(float).filled(np.nan)
        table = np.asarray(piece)
        if table.dtype.kind in "cmM":
            raise TypeError(f"they are of type {table.dtype}")
        table = table if table.dtype == np.float32 else table.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"sequence {name}: the {what} are not a table of numbers: {error}"
        ) from None
    if table.ndim not in (1, 2):
        raise InputError(f"sequence {name}: the {what} have shape {table.shape}, not [time, dim]")
    if not len(table):
        raise InputError(f"sequence {name} has no frames of {what}")
    return table.reshape(len(table), table.size // len(table))


def _restrictions(states: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    if states.shape[1] > 1:
        if not np.isin(states, (0, 1)).all():
            raise InputError(
                "a [time, states] mask of allowed states must hold only True and False"
            )
        return None, states.astype(bool)
    known = np.nan_to_num(states[:, 0], nan=-1)
    if (known < -1).any() or (known % 1).any():
        raise InputError("known states must be whole numbers from 0, or -1 where unknown")
    return known.astype(int), None
