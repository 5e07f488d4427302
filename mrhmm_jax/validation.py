"""Whether a model can score some data. Kernels cannot raise, so this runs before them."""

import jax
import numpy as np

from mrhmm_jax.core.checks import check_columns, check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.units import Units
from mrhmm_jax.errors import InputError

MAX_DEGREE = 16  # Of a polynomial regression. Higher powers overflow float32.
_FARTHEST = 1e12


def check_is_data(data: object) -> None:
    if not isinstance(data, Sequences):
        raise InputError(
            f"the data must come from `sequences(...)`, not be a {type(data).__name__}"
        )


def check_data(model: HMM, data: Sequences) -> None:
    check_is_model(model)
    check_is_data(data)
    needs = model.needs()
    check_columns(model, dim := data.all_outputs.shape[1], data.all_aux.shape[1])
    if needs.complete_outputs and data.output_gaps.any():
        row = np.isnan(data.all_outputs).any(1).argmax()
        raise InputError(
            f"{data.place(int(row))}: an output is NaN, and this model cannot have missing "
            f"outputs: {needs.complete_outputs}"
        )
    for column in sorted(needs.complete_columns):
        if data.aux_gaps[column]:
            place = data.place(int(np.isnan(data.all_aux[:, column]).argmax()))
            raise InputError(
                f"{place}: aux column {column} is NaN, but this model only conditions on it; "
                "fill it in, or use `auxiliary_hmm`"
            )
    _check_states(model.states, data)
    _check_reach(data, "outputs", model.output_units, list(range(dim)))
    _check_reach(data, "aux", model.aux_units, sorted(needs.columns))


def _check_reach(data: Sequences, what: str, units: Units, columns: list[int]) -> None:
    """Refuse a value so far out that its square would overflow, and its score be NaN."""
    if not columns or isinstance(units.scale, jax.core.Tracer) or units.scale.ndim > 1:
        return
    is_aux = what == "aux"
    table = data.all_aux if is_aux else data.all_outputs
    centre, spread = data.aux_moments if is_aux else data.output_moments
    farthest = np.abs(centre - units.centre) + spread * np.sqrt(len(table))
    for column in np.flatnonzero(farthest > _FARTHEST * units.spread):
        beyond = np.abs(table[:, column] - units.centre[column]) > _FARTHEST * units.spread[column]
        for row in np.flatnonzero(beyond & (column in columns))[:1]:
            raise InputError(
                f"{data.place(row)}: column {column} of the {what} is {table[row, column]:g}, over "
                f"{_FARTHEST:g} standard deviations from the model's data; mark gaps with NaN"
            )


def _check_states(states: int, data: Sequences) -> None:
    if data.known is not None and data.known.max() >= states:
        place = data.place(int(data.known.argmax()))
        raise InputError(
            f"{place}: the known state is {data.known.max()}, but the model has {states}"
        )
    if data.allowed is not None and data.allowed.shape[1] != states:
        raise InputError(
            f"the mask allows for {data.allowed.shape[1]} states, but the model has {states}"
        )
    if data.graphs is not None and data.graphs[0].model_states != states:
        raise InputError(
            f"the graphs are for {data.graphs[0].model_states} states, but the model has {states}"
        )
