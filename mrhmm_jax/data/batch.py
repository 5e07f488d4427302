"""A whole data set as one pytree of arrays, which a compiled program can run over."""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.compilation import branch, scan, zeros_like_result
from mrhmm_jax.data.chunk import Chunk, Kernel, Source
from mrhmm_jax.numerics import add_trees
from mrhmm_jax.platforms import Platform
from mrhmm_jax.pytrees import form_of, replace, stack


class Batch(eqx.Module, Source):
    """A data set as one pytree of arrays, for use under `jit`, `vmap` and `grad`.

    Make one with `pack` or `pack_padded`.

    Attributes:
        stacks: The chunks of frames. Those of one shape are stacked along a first axis.
        shape: The number of sequences, and the length to which a query pads them.
        idle: Whether a stack may end in empty chunks, which do not count.
        spread: Each output's standard deviation, `[dim]`.
        platform: What the work is laid out for. A CPU takes the chunks in turn.
        widths: On another platform, the most chunks of each stack that run side by side.
    """

    stacks: tuple[Chunk, ...]
    shape: tuple[int, int] = eqx.field(static=True, default=(0, 0))
    idle: bool = eqx.field(static=True, default=False)
    spread: Float[Array, " dim"] | None = None
    platform: Platform = eqx.field(static=True, default="cpu")
    widths: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, chunks: Sequence[Chunk], room: Callable[[int], int] = int) -> "Batch":
        """`room` gives the size of a stack that is to hold so many chunks, and idle ones."""
        stacks = []
        for _, alike in itertools.groupby(chunks, form_of):
            first, *_ = group = list(alike)
            nobody, nowhere = np.full_like(first.members, -1), np.full_like(first.position, -1)
            empty = replace(first, members=nobody, position=nowhere)
            stacks.append(stack(group + [empty] * (room(len(group)) - len(group)))[0])
        return cls(tuple(stacks), idle=room is not int)

    def map(self, kernel: Kernel, arguments: Any, given: Any = None) -> tuple[Any, Any]:
        given = [None] * len(self.stacks) if given is None else given
        stacks = zip(self.stacks, given, self.widths or [1] * len(given), strict=True)
        each, sums = zip(*(self._over(kernel, arguments, *own) for own in stacks), strict=True)
        return tuple(zip(*each, strict=True)), functools.reduce(add_trees, sums)

    def _over(
        self, kernel: Kernel, arguments: Any, chunks: Chunk, given: Any, widest: int
    ) -> tuple[Any, Any]:
        count = len(chunks.position)
        width = max(size for size in range(1, min(widest, count) + 1) if not count % size)

        def alone(chunk: Chunk, given: Any) -> tuple[Any, Any]:
            return chunk.map(kernel, arguments, given)

        def side_by_side(chunks: Chunk, given: Any) -> tuple[Any, Any]:
            each, parts = jax.vmap(alone)(chunks, given)
            used = chunks.members[:, 0] >= 0
            return each, jax.tree.map(
                lambda part: part.sum(0, where=jnp.expand_dims(used, range(1, part.ndim))), parts
            )

        work, shape = (alone, (count,)) if width == 1 else (side_by_side, (count // width, width))
        rounds = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), (chunks, given))
        first = jax.tree.map(lambda leaf: leaf[0], rounds)
        if count == width and not (self.idle and width == 1):
            each, summed = work(*first)
            return jax.tree.map(lambda leaf: leaf[None] if width == 1 else leaf, each), summed
        blank = zeros_like_result(work, *first)

        def add_round(total: Any, item: tuple[Chunk, Any]) -> tuple[Any, Any]:
            used, run = (item[0].members >= 0).any(), partial(work, *item)
            each, summed = branch(used, run, lambda: blank) if self.idle else run()
            return add_trees(total, summed), each

        summed, each = scan(add_round, blank[1], rounds)
        return jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :]), each), summed

    def by_chunk(self, each: Any) -> list[Any]:
        pairs = zip(self.stacks, each, strict=True)
        return [
            own
            for chunks, x in pairs
            for own in np.asarray(x)[np.asarray(chunks.members)[:, 0] >= 0]
        ]

    def slots(self) -> Any:
        return [chunks.members for chunks in self.stacks]

    def sequence_table(self, each: Any) -> Float[Array, " sequence"]:
        """`by_sequence` within a program."""
        table = jnp.zeros(self.shape[0], each[0].dtype)
        for chunks, values in zip(self.stacks, each, strict=True):
            table = table.at[chunks.members].set(values, mode="drop", wrap_negative_indices=False)
        return table

    def frame_table(self, each: Any, fill: float) -> Float[Array, "sequence time *rest"]:
        """From an entry of `each` with a row for each frame."""
        table = jnp.full((*self.shape, *each[0].shape[2:]), fill, each[0].dtype)
        for chunks, values in zip(self.stacks, each, strict=True):
            places = table.at[chunks.sequence, chunks.position]
            table = places.set(values, mode="drop", wrap_negative_indices=False)
        return table
