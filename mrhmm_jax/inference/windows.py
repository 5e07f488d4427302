"""A window of steps of every node, cut from a table with a row of frames for each state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrhmm_jax.numerics import leading_sum

WINDOW = 32  # Every row of a table must have this many frames of padding at its end.

Table = Float[Array, "*rows states modes frames"]
Window = Float[Array, "window *rows modes nodes"]
ByNode = Int[Array, " nodes"]


def _starts(table: Table, states: ByNode, frames: ByNode) -> Int[Array, "*rows modes nodes 1"]:
    *rows, count, modes, length = table.shape
    outer = jnp.arange(table.size // (count * modes * length), dtype=states.dtype)[:, None, None]
    row = (outer * count + states[None, None]) * modes
    row += jnp.arange(modes, dtype=states.dtype)[None, :, None]
    return (row * length + frames[None, None]).reshape(*rows, modes, -1, 1)


def read_window(table: Table, states: ByNode, frames: ByNode, left: ByNode) -> Window:
    """Zeros follow the `left` more steps that each node has."""
    starts = _starts(table, states, frames)
    axes = jax.lax.GatherDimensionNumbers((starts.ndim - 1,), (), (0,))
    rows = jax.lax.gather(table.reshape(-1), starts, axes, (WINDOW,), mode="promise_in_bounds")
    within = jnp.arange(WINDOW, dtype=left.dtype)[:, None] <= left[None]
    within = jnp.expand_dims(within, range(1, rows.ndim - 1))
    return jnp.where(within, jnp.moveaxis(rows, -1, 0), 0.0)


def add_window(table: Table, states: ByNode, frames: ByNode, window: Window) -> Table:
    if table.shape[-2] < window.shape[-2]:
        window = leading_sum(window, axis=-2)[..., None, :]
    # XLA would otherwise fuse the transposition into its loop over rows, at five times the cost.
    rows = jnp.moveaxis(window, 0, -1).reshape(-1, WINDOW)
    starts = _starts(table, states, frames).reshape(-1, 1)
    axes = jax.lax.ScatterDimensionNumbers((1,), (), (0,))
    added = jax.lax.scatter_add(table.reshape(-1), starts, rows, axes, mode="promise_in_bounds")
    return added.reshape(table.shape)
