"""Work on a few states and frames at a time, to stay in cache and to skip what cannot matter.

Two kinds of pytree go in: `by_state`, whose leaves lead with the states, and `by_frame`, whose
leaves end with the frames. The function to apply must close over no traced array.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.compilation import on_cpu, one_kernel
from mrhmm_jax.numerics import add_trees, any_member, row_sums

GROUP_STATES = 16
_CACHE_ELEMENTS = 1 << 16
_WHOLE_ELEMENTS = 1 << 19  # Up to this, sharing the products between two uses beats tiling.
_ACCELERATOR_ELEMENTS = 1 << 26
_SPARSE_WIDTH = 128  # Narrower work costs less to do in full than to pick from.
_MIN_TILE = 64

Wanted = Bool[Array, "tiles states"]
ByStateAndFrame = Float[Array, "states *modes frames"]


def _frame_count(by_frame: Any) -> int:
    return int(jax.tree.leaves(by_frame)[0].shape[-1])


def _cut(by_frame: Any, tile: Int[Array, ""], size: int) -> Any:
    def cut(leaf: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(
            leaf, tile * size, size, leaf.ndim - 1, allow_negative_indices=False
        )

    return jax.tree.map(cut, by_frame)


def _dense_tile(frames: int, width: int) -> int:
    if frames * width <= (_WHOLE_ELEMENTS if on_cpu() else _ACCELERATOR_ELEMENTS):
        return frames
    elements = _CACHE_ELEMENTS if on_cpu() else _ACCELERATOR_ELEMENTS
    largest = max(1 << (max(elements // width, 1).bit_length() - 1), 4 * _MIN_TILE)
    size = math.gcd(frames, largest)
    return frames if size < _MIN_TILE else size


def _is_sparse(wanted: Wanted | None, by_state: Any, width: int) -> bool:
    if wanted is None or width <= _SPARSE_WIDTH or not on_cpu():
        return False
    return wanted.shape[1] == len(jax.tree.leaves(by_state)[0]) > GROUP_STATES


def _visit(wanted: Wanted, visit: Callable[[Array, Array, Any], Any], start: Any) -> Any:
    """Fold `visit(tile, states, carry)` over groups that cover the wanted states of each tile.

    A group that is not full is padded with one past the last state.
    """
    ranks = jnp.cumsum(any_member(wanted), 1, dtype=jnp.int32)

    def one_tile(tile: Array, carry: Any) -> Any:
        rank = jax.lax.dynamic_index_in_dim(ranks, tile, allow_negative_indices=False)

        def one_group(group: Array, carry: Any) -> Any:
            numbers = group * GROUP_STATES + jnp.arange(GROUP_STATES, dtype=jnp.int32)
            return visit(tile, (rank <= numbers[:, None]).sum(1, dtype=jnp.int32), carry)

        groups = jax.lax.div(rank[0, -1] + GROUP_STATES - 1, jnp.int32(GROUP_STATES))
        return jax.lax.fori_loop(0, groups, one_group, carry)

    return jax.lax.fori_loop(0, len(ranks), one_tile, start)


def _rows(by_state: Any, states: Int[Array, " group"]) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[states].get(mode="clip"), by_state)


def _add_rows(totals: Any, states: Int[Array, " group"], rows: Any) -> Any:
    """Padding adds to the last state, so its rows must be zeros."""
    return one_kernel(
        lambda: jax.tree.map(
            lambda total, row: total.at[states].add(row, mode="clip"), totals, rows
        )
    )


def _by_tile(values: ByStateAndFrame, tiles: int) -> Float[Array, "states *modes tiles size"]:
    return values.reshape(*values.shape[:-1], tiles, -1)


def _nonzero(tiled: Array) -> Wanted:
    """For weights of one sign."""
    mass = jnp.abs(row_sums(tiled)).sum(tuple(range(1, tiled.ndim - 2)))
    # Less than this is lost in rounding when added to a single frame's weight.
    return (mass > jnp.finfo(tiled.dtype).eps).T


def _tile_rows(tiled: Array, tile: Array, states: Array) -> Array:
    rows = tiled.at[states, ..., tile, :].get(mode="clip")
    return jnp.where(jnp.expand_dims(states < len(tiled), range(1, rows.ndim)), rows, 0.0)


def score_in_tiles(
    score: Callable[[Any, Any], ByStateAndFrame],
    by_state: Any,
    by_frame: Any,
    wanted: Wanted | None,
    width: int,
) -> ByStateAndFrame:
    """`score(by_state, by_frame)`, where unwanted states may be left at zero.

    `width` is how many numbers the largest intermediate holds for each frame.
    """
    if _is_sparse(wanted, by_state, width):
        return _sparse_scores(score, by_state, by_frame, wanted)
    frames = _frame_count(by_frame)
    size = _dense_tile(frames, width)
    if size == frames:
        return score(by_state, by_frame)
    one_tile = jax.checkpoint(
        lambda tile: score(by_state, _cut(by_frame, tile, size)), prevent_cse=False
    )

    def fill(tile: Array, scores: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(
            scores, one_tile(tile), tile * size, scores.ndim - 1, allow_negative_indices=False
        )

    blank = jnp.zeros_like(jax.eval_shape(score, by_state, by_frame))
    return jax.lax.fori_loop(0, frames // size, fill, blank)


def sum_in_tiles(
    reduce: Callable[[Any, Any, ByStateAndFrame], Any],
    by_state: Any,
    by_frame: Any,
    weights: ByStateAndFrame,
    wanted: Wanted | None,
    width: int,
) -> Any:
    """`reduce(by_state, by_frame, weights)`: a sum over frames, with leaves led by the states."""
    frames = weights.shape[-1]
    sparse = _is_sparse(wanted, by_state, width)
    size = math.gcd(frames, _MIN_TILE) if sparse else _dense_tile(frames, width)
    if size == frames and not sparse:
        return reduce(by_state, by_frame, weights)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(reduce, by_state, by_frame, weights))
    tiled = _by_tile(weights, frames // size)

    def add_tile(tile: Array, totals: Any) -> Any:
        return add_trees(totals, reduce(by_state, *_cut((by_frame, weights), tile, size)))

    def add_group(tile: Array, states: Array, totals: Any) -> Any:
        chosen = _rows(by_state, states), _cut(by_frame, tile, size)
        return _add_rows(totals, states, reduce(*chosen, _tile_rows(tiled, tile, states)))

    if sparse:
        return _visit(_nonzero(tiled), add_group, zeros)
    return jax.lax.fori_loop(0, frames // size, add_tile, zeros)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _sparse_scores(score: Callable[..., Array], by_state: Any, by_frame: Any, wanted: Any) -> Array:
    whole = jax.eval_shape(score, by_state, by_frame)
    size = whole.shape[-1] // len(wanted)

    def fill(tile: Array, states: Array, tiled: Array) -> Array:
        scores = score(_rows(by_state, states), _cut(by_frame, tile, size))
        return one_kernel(lambda: tiled.at[states, ..., tile, :].set(scores, mode="clip"))

    return _visit(wanted, fill, _by_tile(jnp.zeros_like(whole), len(wanted))).reshape(whole.shape)


def _sparse_forward(score: Callable[..., Array], *inputs: Any) -> tuple[Array, Any]:
    return _sparse_scores(score, *inputs), inputs


def _sparse_backward(score: Callable[..., Array], inputs: Any, weights: Array) -> Any:
    by_state, by_frame, wanted = inputs
    tiled = _by_tile(weights, len(wanted))
    size = tiled.shape[-1]

    def add_group(tile: Array, states: Array, totals: Any) -> Any:
        _, pull_back = eqx.filter_vjp(score, _rows(by_state, states), _cut(by_frame, tile, size))
        rows, columns = pull_back(_tile_rows(tiled, tile, states))
        columns = add_trees(_cut(totals[1], tile, size), columns)
        written = jax.tree.map(
            lambda total, part: jax.lax.dynamic_update_slice_in_dim(total, part, tile * size, -1),
            totals[1],
            columns,
        )
        return _add_rows(totals[0], states, rows), written

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter((by_state, by_frame), eqx.is_inexact_array))
    # Gradients may come scaled by any factor, so "negligible" is measured against the largest.
    sizes = jnp.abs(tiled)
    relative = sizes / jnp.maximum(sizes.max(), jnp.finfo(tiled.dtype).tiny)
    return *_visit(_nonzero(relative) & wanted, add_group, zeros), None


_sparse_scores.defvjp(_sparse_forward, _sparse_backward)
