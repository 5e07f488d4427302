"""Run one function on many pytrees of the same form at once, by vmap."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mrhmm_jax.compilation import compiled, traced

_ARRAYS = jax.Array, np.ndarray, np.generic

# XLA fuses most intermediates away, and keeps only a few of the largest alive together.
_LIVE_COPIES = 12


def form_of(tree: Any) -> tuple[Any, ...]:
    """Equal for trees that can share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(
        (leaf.shape, leaf.dtype) if isinstance(leaf, _ARRAYS) else (type(leaf), leaf)
        for leaf in leaves
    )


def stack(trees: Sequence[Any], shared: Sequence[bool] = ()) -> tuple[Any, tuple[int | None, ...]]:
    """One tree with a leading axis for the members, and where each leaf has that axis.

    `shared` marks, among the first leaves, those that are the same in all and need no such axis.
    """
    first, structure = jax.tree.flatten(trees[0])
    columns = zip(first, *map(jax.tree.leaves, trees[1:]), strict=True)
    axes = tuple(
        0 if isinstance(leaf, _ARRAYS) and not (place < len(shared) and shared[place]) else None
        for place, leaf in enumerate(first)
    )
    leaves = [
        column[0] if axis is None else np.array(column)
        for column, axis in zip(columns, axes, strict=True)
    ]
    return jax.tree.unflatten(structure, leaves), axes


def unstack(tree: Any, members: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    leaves = [np.asarray(leaf) if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves]
    return [
        jax.tree.unflatten(
            structure,
            [leaf[member, ...] if isinstance(leaf, np.ndarray) else leaf for leaf in leaves],
        )
        for member in range(members)
    ]


@functools.cache
def vmapped(
    function: Callable[..., Any], axes: tuple[int | None, ...], light: bool = False
) -> Callable[..., Any]:
    """`function(*stacked, *common)` for each member, where `stacked, axes` come from `stack`."""

    @functools.partial(compiled, light=light)
    def for_all_members(stacked: tuple[Any, ...], *common: Any) -> Any:
        leaves, structure = jax.tree.flatten(stacked)

        def for_one(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves), *common)

        return eqx.filter_vmap(for_one, in_axes=axes)(*leaves)

    return for_all_members


def working_bytes(function: Callable[[], Any]) -> int:
    """An estimate of the memory that a kernel needs, from its trace. Nothing is compiled."""

    def sizes(program: Any) -> Iterator[int]:
        for equation in program.eqns:
            yield from (value.aval.size * value.aval.dtype.itemsize for value in equation.outvars)
            for inner in jax.tree.leaves(list(equation.params.values())):
                if hasattr(inner, "eqns"):
                    yield from sizes(inner)

    return _LIVE_COPIES * max(sizes(traced(function)))
