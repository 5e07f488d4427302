"""Score models on the same rows, although lags and gaps in their regressors leave out others."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.queries.filtering import advance, initial_carry, log_jacobians

Rows = Bool[np.ndarray, " frames"]


def conditioned_rows(model: HMM, data: Sequences) -> Rows:
    """Those whose earlier frames and regressors all exist."""
    needs, rows = model.needs(), np.ones(len(data.all_outputs), bool)
    if data.aux_gaps.any():
        regressors = model.emission.needs().columns - set(needs.modelled_columns)
        rows &= ~np.isnan(data.all_aux[:, sorted(regressors)]).any(1) | np.isnan(
            data.all_outputs
        ).all(1)
    for lag in needs.lags:
        rows &= (positions(data.lengths) >= lag) & ~np.roll(np.isnan(data.all_outputs).any(1), lag)
    return rows


def scored_rows(model: HMM, data: Sequences) -> Rows:
    """Those that count as observations."""
    return conditioned_rows(model, data) & ~np.isnan(data.all_outputs).all(1)


def row_densities(model: HMM, data: Sequences) -> Float[np.ndarray, " frames"]:
    """The log density of each row given the rows before it, in the user's units."""
    return advance(model, data, initial_carry(model, data)).log_densities + log_jacobians(
        model, data
    )


def in_blocks(data: Sequences, count: int) -> Sequences:
    """One series as so many sequences, which follow each other in time."""
    lengths = np.diff(np.arange(count + 1) * data.lengths[0] // count)
    names = tuple(f"{data.names[0]}, block {number}" for number in range(count))
    return dataclasses.replace(data, lengths=lengths, names=names)


def joined(blocks: Sequences) -> Sequences:
    def make() -> Sequences:
        name = blocks.names[0].removesuffix(", block 0")
        return dataclasses.replace(blocks, lengths=blocks.lengths.sum(keepdims=True), names=(name,))

    return blocks.derived("joined", make)


def with_even_start(model: HMM) -> HMM:
    """The few first frames of some blocks say nothing of how another begins."""
    return replace(
        model, log_initial=as_float(np.where(np.isneginf(model.log_initial), -np.inf, 0))
    )
