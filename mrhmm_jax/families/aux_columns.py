"""Choose the aux columns that a family reads or models."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, listed
from mrhmm_jax.pytrees import replace
from mrhmm_jax.validation import check_data


def columns_to_model(
    model: HMM, data: Sequences, columns: Sequence[int | str] | None
) -> tuple[int, ...]:
    """The aux columns that are to get a density: by default, all that have none yet."""
    chosen, taken = chosen_columns(data, columns), model.needs().modelled_columns
    if columns is None:
        chosen = tuple(column for column in chosen if column not in taken)
    if twice := sorted({c for c in chosen if (chosen + taken).count(c) > 1}):
        raise InputError(f"aux {listed('column', twice)} would be given a density twice")
    if not chosen:
        raise InputError(
            "this family needs an aux column that has no density yet; "
            "pass one with `sequences(..., aux=...)`"
        )
    for column in chosen:
        if data.aux_gaps[column] and np.isnan(data.all_aux[:, column]).all():
            raise InputError(f"aux column {column} is NaN in every frame")
    return chosen


def chosen_columns(data: Sequences, columns: Sequence[int | str] | None) -> tuple[int, ...]:
    """By number or by name. The name of a category stands for all its columns."""
    available = data.all_aux.shape[1]
    names = column_names(data.aux_headings, "aux", available)
    given = range(available) if columns is None else np.ravel(np.array(columns, object)).tolist()
    chosen = []
    for column in given:
        if isinstance(column, str):
            found = [n for n, name in enumerate(names) if name == column]
            found = found or [n for n, name in enumerate(names) if name.startswith(f"{column}=")]
        else:
            is_number = isinstance(column, Integral) and not isinstance(column, bool)
            found = [int(column)] if is_number and 0 <= column < available else []
        if not found:
            raise InputError(f"there is no aux column {column!r}: the data have {available}")
        chosen += found
    return tuple(chosen)


def reading_aux(model: HMM, data: Sequences) -> HMM:
    """The model, with units for the data's aux columns if it reads none yet."""
    check_data(model, data)
    return model if model.needs().columns else replace(model, aux_units=data.aux_units)


def switched_columns(
    data: Sequences, columns: Sequence[int | str] | None, active: Any
) -> tuple[tuple[int, ...], Float[np.ndarray, " columns"]]:
    if not (chosen := chosen_columns(data, columns)):
        raise InputError("there is no aux column to depend on")
    switches = np.ones(len(chosen)) if active is None else np.asarray(active, float)
    if switches.shape != (len(chosen),) or not np.isfinite(switches).all():
        raise InputError(f"active must have one number for each of the {len(chosen)} columns")
    return chosen, switches
