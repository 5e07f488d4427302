"""Run kernels side by side on a CPU, where one recursion keeps only one core busy."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from mrhmm_jax.compilation import is_tracing, on_cpu, usable_cores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 8  # Each holds one batch's working memory, and dispatches under Python's lock.


def in_order(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Like `map`, with one item in flight on each core."""
    threads = min(usable_cores(), len(items), _MOST_THREADS)
    if threads > 1 and on_cpu() and not is_tracing():
        with ThreadPoolExecutor(threads) as pool:
            # A setting made by a `with` block, such as `jax.enable_x64()`, stays in its thread.
            if pool.submit(lambda: jax.config.values).result() == jax.config.values:
                yield from pool.map(lambda item: jax.block_until_ready(function(item)), items)
                return
    yield from map(function, items)


def side_by_side(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    return list(in_order(function, items))
