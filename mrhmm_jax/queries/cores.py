"""Sequences whose chunks are shared among the cores of a CPU.

XLA runs a loop on one core, however many there are. So here the host runs the loops, and only the
work on each chunk is compiled. That also lets data of any size share one program.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import compiled, is_tracing, on_cpu, usable_cores
from mrhmm_jax.core.em import Question, expect
from mrhmm_jax.core.hmm import HMM, Statistics
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.chunk import Kernel, Source
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.numerics import add_trees
from mrhmm_jax.parallel import in_order
from mrhmm_jax.pytrees import form_of

_SHARE = 4  # Chunks.


class OnHost(Source):
    """The loops of a `Source`, in Python."""

    def repeat(self, step: Callable[[Any], tuple[Any, Any]], start: Any, times: int) -> Any:
        carry, first = step(start)
        last = first
        for _ in range(times - 1):
            carry, last = step(carry)
        return carry, first, last

    def when(self, flag: Bool[Array, ""], change: Callable[[Any], Any], value: Any) -> Any:
        return change(value) if flag else value


class OnCores(OnHost):
    """Shares of the data, each a chunk or a batch, whose results are added in order."""

    def __init__(self, shares: Sequence[Source]) -> None:
        self.shares = shares

    @classmethod
    def once(cls, data: Sequences) -> "OnCores":
        """For a single pass: the chunks as they are."""
        return cls([packed.chunk for packed in data.packed()])

    @classmethod
    def often(cls, data: Sequences) -> "OnCores":
        """For many passes. Each call pays to map its working memory, so it takes several chunks."""
        alike, cores, shares = defaultdict(list), usable_cores(), list[Any]()
        for packed in data.packed():
            alike[form_of(packed.chunk)].append(packed.chunk)
        for chunks in alike.values():
            count = min(cores * -(-len(chunks) // (cores * _SHARE)), len(chunks))
            dealt = [Batch.of(chunks[n::count], lambda _: _SHARE) for n in range(count)]
            shares += chunks if len(chunks) == 1 else jax.device_put(dealt)
        return cls(shares)

    def map(self, kernel: Kernel, arguments: Any, given: Any = None) -> tuple[Any, Any]:
        pairs = list(zip(self.shares, given or [None] * len(self.shares), strict=True))
        each, summed = [], None
        for own, part in in_order(lambda pair: map_now(pair[0], kernel, arguments, pair[1]), pairs):
            each.append(own)
            summed = part if summed is None else _add(summed, part)
        return tuple(zip(*each, strict=True)), summed

    def slots(self) -> Any:
        return [share.slots() for share in self.shares]


@compiled
def map_now(source: Source, kernel: Kernel, arguments: Any, given: Any = None) -> tuple[Any, Any]:
    return source.map(kernel, arguments, given)


def _add(first: Any, second: Any) -> Any:
    if on_cpu() and not is_tracing():
        return jax.tree.map(np.add, first, second)
    return _add_on_device(first, second)


_add_on_device = compiled(add_trees)


def fast_if_exact(data: Source, kernel: Kernel, *arguments: Any) -> tuple[Any, Any]:
    """`data.map` of a kernel like those of `core.queries`, by the fast routes if they are exact."""
    each, summed = data.map(kernel, (*arguments, True))
    if np.isnan(data.by_sequence(each[0])).any():
        return data.map(kernel, (*arguments, False))
    return each, summed


def expectation(model: HMM, data: Sequences) -> tuple[Float[np.ndarray, " sequences"], Statistics]:
    """One E-step from the host, for a constructor that needs one. It shares `fit`'s program."""
    source = OnCores.often(data)
    for optimistic in True, False:
        each, found = source.map(expect, (model, Question(Sum(), optimistic)))
        if not np.isnan(found.total):
            break
    return source.by_sequence(each[0]), found.statistics
