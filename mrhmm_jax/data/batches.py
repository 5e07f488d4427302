"""The fixed-shape unit of work, and the way back from it to the user's sequences."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int
from numpy import ndarray

from mrhmm_jax.data.layouts import Layout
from mrhmm_jax.data.units import Columns


class Batch(eqx.Module):
    """Frames in the user's units. Padding repeats a real frame, at position -1."""

    outputs: Columns
    aux: Columns
    position: Int[Array, " frames"]
    is_last: Bool[Array, " frames"]
    known: Int[Array, " frames"] | None
    allowed: Bool[Array, "states frames"] | None
    importance: Float[Array, " slots"]  # One for a sequence, zero for an empty slot.
    observed: Float[Array, "slots columns"]  # Values present in each output and aux column.
    layout: Layout
    output_gaps: bool = eqx.field(static=True)
    aux_gaps: bool = eqx.field(static=True)
    expandable: bool = eqx.field(static=True, default=False)  # As in `Frames`.


class Packed(NamedTuple):
    """A batch, the sequence in each used slot, and the row of the data in each place (or -1)."""

    batch: Batch
    members: Int[ndarray, " members"]
    rows: Int[ndarray, " frames"]
