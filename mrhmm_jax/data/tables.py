"""Sequences from a data frame, and results back in its rows."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrhmm_jax.data.arrays import sequences
from mrhmm_jax.data.data_frames import opened, read_columns, values_of
from mrhmm_jax.data.sequences import Sequences, TableRows
from mrhmm_jax.data.times import as_dates, index_times, warn_if_backwards
from mrhmm_jax.errors import InputError

Names = str | Sequence[str]


def from_table(
    table: Any,
    outputs: Names,
    aux: Names | None = None,
    by: Names | None = None,
    *,
    categorical: Names = (),
    time: str | None = None,
) -> Sequences:
    """Make a data set from a data frame.

    The names of the columns travel with any model made from the result. Text is a category: as aux,
    it is coded against its first level. Nulls and NaN are missing values.

    Args:
        table: A pandas, polars or Arrow table, whose rows are in the order of time.
        outputs: The column or columns to model.
        aux: The column or columns of auxiliary features (covariates).
        by: The column or columns whose values tell the sequences apart. By default there is one.
        categorical: Columns of numbers that stand for categories.
        time: The column of dates, for plots. By default a date index, or the only such column.

    Returns:
        The `Sequences`, in the order in which each first appears.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"shop": list("aaabb"), "sales": [3, 5, 4, 9, 7], "day": range(5)})
        >>> data = mr.from_table(table, outputs="sales", aux="day", by="shop")
        >>> data.names, data.lengths.tolist()
        (('a', 'b'), [3, 2])
    """
    frame = opened(table)
    outputs, aux, by, categorical = (
        _listed(frame, names) for names in (outputs, aux, by, categorical)
    )
    if not outputs or not len(frame):
        raise InputError("the table needs at least one row and one output")
    for name in outputs + aux:
        if (outputs + aux).count(name) > 1:
            raise InputError(f"the column {name!r} is named twice among the outputs and aux")
    groups = defaultdict(list)
    keys = zip(*(values_of(frame.get_column(name)) for name in by), strict=True)
    for row, key in enumerate(keys if by else [(0,)] * len(frame)):
        if None in key:
            raise InputError(f"row {row} has no {by[key.index(None)]!r}, so it is in no sequence")
        groups[key].append(row)
    rows = np.concatenate(list(groups.values()))
    (values,), output_headings = read_columns([frame], outputs, "output", categorical)
    (tracks,), aux_headings = (
        read_columns([frame], aux, "aux", categorical) if aux else ([None], ())
    )
    tables = values[rows], None if tracks is None else tracks[rows]
    labels = [", ".join(map(str, key)) for key in groups]
    data = sequences(*tables, lengths=list(map(len, groups.values())), names=labels)
    # A copy, since the user may sort their frame in place.
    origin = TableRows(frame.select(*dict.fromkeys([*by, outputs[0]])).clone(), tuple(by), rows)
    if (times := _dates(frame, time, [*by, *categorical])) is not None:
        warn_if_backwards(times := times[rows], data.lengths, labels)
    return dataclasses.replace(
        data, output_headings=output_headings, aux_headings=aux_headings, origin=origin, times=times
    )


def _dates(frame: Any, time: str | None, others: list[Any]) -> np.ndarray | None:
    import narwhals.stable.v2 as nw

    if time is not None:
        (name,) = _listed(frame, time)
        if (dates := as_dates(values_of(frame.get_column(name)))) is None:
            raise InputError(f"the column {time!r} does not hold dates")
        return dates
    if (dates := index_times(frame.to_native())) is not None:
        return dates
    dated = [
        n for n, kind in frame.schema.items() if kind in (nw.Date, nw.Datetime) and n not in others
    ]
    return as_dates(values_of(frame.get_column(dated[0]))) if len(dated) == 1 else None


def _listed(frame: Any, names: Any) -> list[Any]:
    chosen = [] if names is None else [names] if isinstance(names, str | int) else list(names)
    for name in chosen:
        if name not in frame.columns:
            raise InputError(f"the table has no column {name!r}; it has {frame.columns}")
    return chosen


def as_table(data: Sequences, columns: dict[str, np.ndarray]) -> Any:
    """A value for each frame, in the kind, the row order and the index of the data's own table."""
    import narwhals.stable.v2 as nw

    if data.origin is None:
        raise InputError("a table can be given only for data that came from `from_table`")
    frame, by, rows = data.origin
    for name in set(by) & set(columns):
        raise InputError(f"the group column {name!r} has the name of a result; rename it")
    order, backend = np.argsort(rows, kind="stable"), frame.implementation
    series = [nw.new_series(name, own[order], backend=backend) for name, own in columns.items()]
    return frame[rows[order].tolist()].with_columns(*series).select(*by, *columns).to_native()
