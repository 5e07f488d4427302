"""The user's data as a `Batch`, for the pure functions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_columns, check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.arrays import sequences
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.categories import as_given, model_values
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.data.lane_packing import lane_count, round_up
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.units import Columns, split_float
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.blocks import MIN_STEPS
from mrhmm_jax.inference.lanes import Lanes
from mrhmm_jax.memory import check_memory, side_by_side
from mrhmm_jax.platforms import Platform, chosen_platform, limits
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.validation import check_data


def pack(model: HMM, data: Sequences, *, platform: Platform | None = None) -> Batch:
    """Lay out sequences as a `Batch`, for `run_em` and the other pure functions.

    This runs on the host. The batch stays in your units, so it serves any model of the same
    columns.

    Args:
        model: The model to check the data against.
        data: The sequences.
        platform: "cpu", "gpu" or "tpu"; by default JAX's back end. It decides how the work is laid
            out, not where it runs. For an accelerator, the batch is as wide as this model can be in
            `MRHMM_MEMORY` gigabytes, by default 3.

    Returns:
        The `Batch`.
    """
    data, platform = check_data(model, data), chosen_platform(platform)
    chunks = [each.chunk for each in data.packed(snug=True, platform=platform)]
    with jax.ensure_compile_time_eval():
        batch, spread = stacked(model, chunks, platform), as_float(data.output_moments[1])
    return replace(batch, shape=(len(data), int(data.lengths.max())), spread=spread)


def stacked(
    model: HMM, chunks: Sequence[Chunk], platform: Platform, room: Callable[[int], int] = int
) -> Batch:
    """The chunks as one batch on the device. `room` is as for `Batch.of`."""
    if platform != "cpu" and room is int and len(chunks) > 1:
        room = _divisible
    return widened(model, jax.device_put(Batch.of(chunks, room)), platform)


def widened(model: HMM, batch: Batch, platform: Platform) -> Batch:
    """The batch, set to run as many of its chunks at once as suit the platform."""
    if platform == "cpu":
        return batch
    widths = (min(side_by_side(model, own), len(own.position)) for own in batch.stacks)
    return replace(batch, platform=platform, widths=tuple(widths))


def _divisible(chunks: int) -> int:
    """A number with small factors, so that the chunks fall into rounds of equal width."""
    return round_up(chunks, 4)


def pack_padded(
    model: HMM,
    outputs: Float[ArrayLike, "sequence time dim"],
    lengths: Int[ArrayLike, " sequence"] | None = None,
    aux: Float[ArrayLike, "sequence time aux"] | None = None,
    *,
    missing: bool | None = None,
    platform: Platform | None = None,
) -> Batch:
    """Make a `Batch` from padded arrays. Unlike `pack`, this works under `jit`, `vmap` and `grad`.

    Args:
        model: The model to check the data against.
        outputs: `[sequences, time, dim]`. The padding may hold anything.
        lengths: `[sequences]`; by default, every sequence fills its row. A traced length outside 1
            to `time` gives its sequence a log-likelihood of NaN.
        aux: The auxiliary features, `[sequences, time, aux]`.
        missing: Whether NaN may mark missing values. Tracers are by default looked at when the
            program runs, which compiles both routes; False saves that time.
        platform: As for `pack`.

    Returns:
        The `Batch`.
    """
    check_is_model(model)
    outputs = _table("outputs", outputs)
    count, time, dim = outputs.shape
    aux = np.zeros((count, time, 0), np.float32) if aux is None else _table("aux", aux)
    lengths = np.full(count, time) if lengths is None else lengths
    lengths = lengths if isinstance(lengths, jax.Array) else jnp.asarray(lengths)
    if aux.shape[:2] != (count, time) or lengths.shape != (count,):
        raise InputError(
            f"the outputs have shape {outputs.shape}, so aux must begin with {(count, time)} and "
            f"lengths be {(count,)}, not {aux.shape} and {lengths.shape}"
        )
    check_columns(model, dim, aux.shape[2])
    needs, unknown = model.needs(), None if missing is None else bool(missing)
    accepted = not needs.complete_outputs, bool(needs.columns - needs.complete_columns)
    gaps = [unknown if is_accepted else False for is_accepted in accepted]
    if not any(isinstance(each, jax.core.Tracer) for each in (outputs, aux, lengths)):
        data = sequences(outputs, aux if aux.size else None, lengths=lengths)
        check_data(model, data)
        if not missing:
            gaps = [bool(data.output_gaps.any()), bool(data.aux_gaps.any())]
    if as_given(headings := model.output_units.headings) != headings:
        outputs = model_values(outputs, headings)
        strange = jnp.isinf(outputs).any(-1) & (jnp.arange(time)[None] < lengths[:, None])
        lengths = jnp.where(strange.any(1), 0, lengths)
    platform, tables = chosen_platform(platform), (_columns(outputs), _columns(aux))
    batch = _padded_batch(*tables, lengths.astype(jnp.int32), platform, *gaps)
    check_memory(model, batch.stacks[0].position.shape[-1])
    return widened(model, batch, platform)


def _table(name: str, given: Any) -> Any:
    table = given if isinstance(given, jax.Array) else np.asarray(given)
    if table.ndim not in (2, 3) or not all(table.shape[:2]):
        raise InputError(f"the {name} have shape {table.shape}, not [sequence, time, dim]")
    return table[..., None] if table.ndim == 2 else table


def _columns(table: Any) -> Columns:
    if isinstance(table, np.ndarray) and table.dtype == np.float64:
        with np.errstate(invalid="ignore", over="ignore"), jax.ensure_compile_time_eval():
            return Columns(*split_float(table))
    return Columns(as_float(table), None)


@compiled
def _padded_batch(
    outputs: Columns, aux: Columns, lengths: Array, platform: Platform, *gaps: bool | None
) -> Batch:
    count, room, _ = outputs.rounded.shape
    alone = room >= MIN_STEPS and count < limits(platform).fewest_lanes
    lanes = 1 if alone else lane_count(room, count, snug=True)
    size = -(-count // lanes)
    numbers = np.arange(lanes * (size if platform == "cpu" else _divisible(size))).reshape(
        -1, lanes
    )

    def chunk(members: Int[Array, " lanes"]) -> Chunk:
        given = lengths[members]
        own = given.clip(1, room)
        if alone:
            layout, time = Lanes.of_one(room, own[0], platform)
        else:
            layout, time = Lanes.of_many(room, jnp.where(members >= 0, own, 0))
        slot = np.arange(len(time)) % lanes
        position = jnp.where((time >= 0) & (time < own[slot]) & (members[slot] >= 0), time, -1)

        def columns(table: Array) -> Float[Array, "dim frames"]:
            return table[members[slot], position.clip(0)].T

        tables: Any = jax.tree.map(columns, (outputs, aux))
        present = (
            ~jnp.isnan(jnp.concatenate([each.rounded for each in tables])) & (position >= 0)[None]
        )
        observed = present.reshape(len(present), -1, lanes).sum(1, dtype=outputs.rounded.dtype).T
        observed = jnp.where((given == own)[:, None], observed, jnp.nan)
        where: Any = position.astype(jnp.int32), members[slot], position == own[slot] - 1
        fields: Any = *tables, *where, None, None, members, observed, layout, *gaps
        return Chunk(*fields)

    chunks = jax.vmap(chunk)(jnp.asarray(np.where(numbers < count, numbers, -1), jnp.int32))
    inside = (jnp.arange(room)[None] < lengths[:, None])[..., None] & ~jnp.isnan(outputs.rounded)
    values = jax.lax.stop_gradient(outputs.rounded)
    # Measured from one of the values, a constant column is exactly constant.
    values -= jnp.max(values, (0, 1), keepdims=True, where=inside, initial=-jnp.inf)
    return Batch(
        (chunks,), (count, room), len(numbers) > size, jnp.std(values, (0, 1), where=inside)
    )
