"""Sequences of any lengths, held on the host and packed into chunks on first use."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.data.graph_packing import plan_networks
from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.data.headings import Headings, fitting
from mrhmm_jax.data.lane_packing import ChunkPlan, padded, plan_lanes
from mrhmm_jax.data.units import Columns, Units, column_moments, column_range, split_float
from mrhmm_jax.errors import InputError
from mrhmm_jax.platforms import Platform, chosen_platform
from mrhmm_jax.pytrees import added, as_float
from mrhmm_jax.released_names import with_released_names

# Beyond this many standard deviations from zero, a cast to float32 costs visible precision.
_FAR_FROM_ZERO = 30


class TableRows(NamedTuple):
    """The data frame that some sequences came from, its group columns, and each frame's row."""

    frame: Any
    by: tuple[Any, ...]
    rows: Int[np.ndarray, " frames"]


class Packed(NamedTuple):
    """A chunk, the sequence in each used slot, and the row of the data in each place (or -1)."""

    chunk: Chunk
    members: Int[np.ndarray, " members"]
    rows: Int[np.ndarray, " frames"]


@with_released_names
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sequences:
    """A data set: sequences of any lengths, held on the host in your units.

    Make one with `sequences` or `from_table`. `len` counts the sequences, and indexing with a
    number, slice, mask or list of numbers gives a subset.

    Attributes:
        all_outputs: The outputs of all the sequences, end to end, `[frames, dim]`.
        all_aux: Their auxiliary features, `[frames, aux]`.
        lengths: `[sequences]`.
        names: What messages call each sequence.
        known: The known state of each frame or -1, `[frames]`; or None.
        allowed: The states allowed at each frame, `[frames, states]`; or None.
        graphs: The graph that each sequence must follow, such as that of a transcript; or None.
        output_headings: The name and levels of each output column, if it came from a table.
        aux_headings: The same for the aux columns.
        origin: The table and rows that `from_table` read, or None.
        times: A date for each frame, or None.
    """

    all_outputs: Float[np.ndarray, "frames dim"]
    all_aux: Float[np.ndarray, "frames aux"]
    lengths: Int[np.ndarray, " sequences"]
    names: tuple[str, ...]
    known: Int[np.ndarray, " frames"] | None = None
    allowed: Bool[np.ndarray, "frames states"] | None = None
    graphs: tuple[Graph, ...] | None = None
    output_headings: Headings = added((), aid=True)
    aux_headings: Headings = added((), aid=True)
    origin: TableRows | None = added(None, aid=True)
    times: np.ndarray | None = added(None, aid=True)  # A date for each frame.
    _packed: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        frames, dim = self.all_outputs.shape
        aux = self.all_aux.shape[1]
        return f"Sequences({len(self)} sequences, {frames} frames, dim={dim}, aux={aux})"

    def __getitem__(self, chosen: Any) -> "Sequences":
        members = np.atleast_1d(np.arange(len(self))[chosen])
        if not len(members):
            raise InputError("the selection holds no sequences")
        rows = np.repeat(self.starts[members], self.lengths[members])
        rows += positions(self.lengths[members])
        return Sequences(
            self.all_outputs[rows],
            self.all_aux[rows],
            self.lengths[members],
            tuple(self.names[member] for member in members),
            None if self.known is None else self.known[rows],
            None if self.allowed is None else self.allowed[rows],
            None if self.graphs is None else tuple(self.graphs[member] for member in members),
            self.output_headings,
            self.aux_headings,
            self.origin and self.origin._replace(rows=self.origin.rows[rows]),
            None if self.times is None else self.times[rows],
        )

    @property
    def outputs(self) -> list[Float[np.ndarray, "time dim"]]:
        """The outputs as a list, with a `[time, dim]` array for each sequence."""
        return self.split(self.all_outputs)

    @property
    def aux(self) -> list[Float[np.ndarray, "time aux"]]:
        """The auxiliary features as a list, with a `[time, aux]` array for each sequence."""
        return self.split(self.all_aux)

    @cached_property
    def starts(self) -> Int[np.ndarray, " sequences"]:
        """The row of `all_outputs` at which each sequence starts."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def output_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return column_moments(self.all_outputs)

    @cached_property
    def aux_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return column_moments(self.all_aux)

    @cached_property
    def output_range(self) -> Float[np.ndarray, "2 dim"]:
        return column_range(self.all_outputs)

    @cached_property
    def aux_range(self) -> Float[np.ndarray, "2 aux"]:
        return column_range(self.all_aux)

    @property
    def output_units(self) -> Units:
        headings = fitting(self.output_headings, "output", self.all_outputs.shape[1])
        return Units.of(*self.output_moments, headings)

    @property
    def aux_units(self) -> Units:
        return Units.of(*self.aux_moments, fitting(self.aux_headings, "aux", self.all_aux.shape[1]))

    def derived(self, recipe: Hashable, make: Callable[[], "Sequences"]) -> "Sequences":
        """Other sequences made from these, which are kept so that they are packed only once."""
        if ("derived", recipe) not in self._packed:
            self._packed["derived", recipe] = make()
        return self._packed["derived", recipe]

    @cached_property
    def output_gaps(self) -> Bool[np.ndarray, " dim"]:
        return _has_gaps(self.all_outputs)

    @cached_property
    def aux_gaps(self) -> Bool[np.ndarray, " aux"]:
        return _has_gaps(self.all_aux)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Cut an array at the boundaries of the sequences.

        Args:
            rows: `[frames, ...]`, in the order of `all_outputs`.

        Returns:
            A `[time, ...]` array for each sequence.
        """
        return [
            rows[start : start + length]
            for start, length in zip(self.starts, self.lengths, strict=True)
        ]

    def place(self, row: int) -> str:
        """Words for a row of the data, for messages."""
        member = int(np.searchsorted(self.starts, row, "right")) - 1
        return f"sequence {self.names[member]}, frame {row - self.starts[member]}"

    def with_graphs(self, graphs: Sequence[Graph]) -> "Sequences":
        """The same frames, each sequence confined to its own graph."""
        return dataclasses.replace(self, graphs=tuple(graphs))

    def packed(self, *, snug: bool = False, platform: Platform | None = None) -> list[Packed]:
        """Small data get roomy chunks, to share a compilation with others, unless `snug`."""
        platform = chosen_platform(platform)
        kind = jax.dtypes.canonicalize_dtype(float), snug and self.graphs is None, platform
        if kind not in self._packed:
            if self.graphs is None:
                plans = plan_lanes(self.lengths, snug, platform)
            else:
                plans = plan_networks(self.lengths, self.graphs, platform)
            # The chunks outlive any trace that first asks for them.
            with jax.ensure_compile_time_eval():
                self._packed[kind] = [self._pack(plan) for plan in plans]
        return self._packed[kind]

    def unpack(self, values: Sequence[Any]) -> list[np.ndarray]:
        """One array for each sequence, from one for each chunk with a row for each place."""
        first = np.asarray(values[0])
        rows = np.zeros((len(self.all_outputs), *first.shape[1:]), first.dtype)
        for packed, by_place in zip(self.packed(), values, strict=True):
            used = packed.rows >= 0
            rows[packed.rows[used]] = np.asarray(by_place)[used]
        return self.split(rows)

    def _pack(self, plan: ChunkPlan) -> Packed:
        lengths = self.lengths[plan.members]
        within = positions(lengths)
        places = plan.layout.places(np.repeat(plan.starts, lengths), within)
        rows, position = np.full(plan.frames, -1), np.full(plan.frames, -1, np.int32)
        rows[places], position[places] = (
            np.repeat(self.starts[plan.members], lengths) + within,
            within,
        )
        sequence = np.zeros(plan.frames, np.int32)
        sequence[places] = np.repeat(plan.members, lengths)
        is_last = np.zeros(plan.frames, bool)
        is_last[plan.layout.places(plan.starts, lengths - 1)] = True
        gaps = bool(self.output_gaps.any()), bool(self.aux_gaps.any())
        observed = np.zeros((plan.slots, len(self.output_gaps) + len(self.aux_gaps)))
        observed[: len(lengths)] = lengths[:, None]
        if any(gaps):
            missing = np.isnan(
                np.hstack([self.all_outputs[rows[places]], self.all_aux[rows[places]]])
            )
            observed[: len(lengths)] -= np.add.reduceat(
                missing, np.cumsum(lengths) - lengths, dtype=int
            )
        chunk = Chunk(
            _columns(self.all_outputs, rows, lambda: self.output_moments),
            _columns(self.all_aux, rows, lambda: self.aux_moments),
            position,  # type: ignore[arg-type]
            sequence,  # type: ignore[arg-type]
            is_last,  # type: ignore[arg-type]
            None if self.known is None else self.known[rows].astype(np.int32),  # type: ignore[arg-type]
            None if self.allowed is None else self.allowed[rows].T,  # type: ignore[arg-type]
            padded(plan.members, (plan.slots,), -1),  # type: ignore[arg-type]
            observed,  # type: ignore[arg-type]
            plan.layout,
            *gaps,
        )
        return Packed(jax.device_put(chunk), plan.members, rows)


def positions(lengths: Int[np.ndarray, " sequences"]) -> Int[np.ndarray, " frames"]:
    """Each frame's number within its sequence."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _has_gaps(values: Float[np.ndarray, "frames dim"]) -> Bool[np.ndarray, " dim"]:
    missing = np.isnan(values)
    return np.asarray(missing.any(0)) if missing.any() else np.zeros(values.shape[1], bool)


def _columns(
    values: np.ndarray, rows: np.ndarray, moments: Callable[[], tuple[np.ndarray, np.ndarray]]
) -> Columns:
    chosen = np.ascontiguousarray(values.take(rows, 0).T)
    if values.dtype == np.float64:
        centre, spread = moments()
        if (np.abs(centre) > _FAR_FROM_ZERO * spread).any():
            return Columns(*split_float(chosen))
    return Columns(as_float(chosen), None)
