"""Models of one form on the same data, whose requests are met together in chunks of one width."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import on_cpu
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.parts import replace, roles
from mrhmm_jax.training.passes import Kernel, Pass, expectations
from mrhmm_jax.training.requests import Request
from mrhmm_jax.training.stacking import form_of, stack, unstack, vmapped, working_bytes

# On a CPU, vmap gains only while the scores of a chunk's members stay in cache together.
CPU_SCORES = 1 << 17

Subset = Bool[np.ndarray, " sequences"]


class Member(NamedTuple):
    """A starting model, and the sequences of the data that it trains on."""

    model: HMM
    data: Sequences
    subset: Subset


@cache
def weighted(kernel: Kernel) -> Kernel:
    """The kernel with each slot's importance given, which is all that a fold changes."""

    def on_batch(
        model: HMM, arguments: tuple[Any, ...], importance: Float[Array, " slots"], batch: Batch
    ) -> Any:
        return kernel(model, replace(batch, importance=importance), *arguments)

    return on_batch


class Cohort:
    """A chunk that is not full repeats its last member, so members may stop with no compilation."""

    def __init__(self, members: Sequence[Member], memory: float) -> None:
        model, self.data, _ = members[0]
        batches = {form_of(each.batch): each.batch for each in self.data.packed()}.values()
        self.member_bytes = max(
            working_bytes(partial(expectations, model, batch, Sum())) for batch in batches
        )
        affordable = max(int(memory // self.member_bytes), 1)
        self.width = self._update_width = _even_width(len(members), affordable)
        self._threads = 1
        if on_cpu():
            scores = model.states * max(len(batch.position) for batch in batches)
            self.width = _even_width(len(members), min(affordable, max(CPU_SCORES // scores, 1)))
            self._threads = min(affordable // self.width, _cores())
        # Sharing the units and topology lets a chunk standardise its frames only once. Scalar
        # settings are never shared, so that a grid over another of them needs no new program.
        pairs = zip(jax.tree.leaves(roles(model)), jax.tree.leaves(model), strict=True)
        self._shared = [role == "setting" and getattr(leaf, "ndim", 0) > 0 for role, leaf in pairs]
        self._unshare([member.model for member in members])
        self._compiled: set[Kernel] = set()

    def _unshare(self, models: Sequence[HMM]) -> None:
        for place, column in enumerate(zip(*map(jax.tree.leaves, models), strict=True)):
            if self._shared[place]:
                values = np.array(column)
                self._shared[place] = bool((values == values[:1]).all())

    def answer(self, requests: Sequence[Request], subsets: Sequence[Subset]) -> list[Any]:
        """The results of requests for one function. A `Pass` has totals for every sequence."""
        function = requests[0].function
        if not requests[0].over_data:
            trees = [(each.model, *each.arguments) for each in requests]
            chunks = [_call(function, chunk) for chunk in _chunks(trees, self._update_width)]
        else:
            if self.width > 1:
                self._unshare([each.model for each in requests])
            jobs = _chunks(list(zip(requests, subsets, strict=True)), self.width)
            # The first chunk runs alone, or every thread would compile the same program.
            chunks = [] if function in self._compiled else [self._pass(jobs.pop(0))]
            self._compiled.add(function)
            chunks += _side_by_side(self._pass, jobs, self._threads)
        return [result for chunk in chunks for result in chunk][: len(requests)]

    def _pass(self, chunk: list[tuple[Request, Subset]]) -> list[Pass]:
        trees = [(request.model, request.arguments) for request, _ in chunk]
        subsets, kernel = np.array([subset for _, subset in chunk]), weighted(chunk[0][0].function)
        stacked, axes = stack(trees, self._shared) if len(chunk) > 1 else (trees[0], ())

        def on_batch(batch: Batch, members: np.ndarray) -> Any:
            importance = np.zeros((len(chunk), len(batch.importance)), batch.importance.dtype)
            importance[:, : len(members)] = subsets[:, members]
            if len(chunk) > 1:
                return jax.tree.map(
                    np.asarray, vmapped(kernel, (*axes, 0))((*stacked, importance), batch)
                )
            found = kernel(*stacked, importance[0], batch)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)

        by_sequence, summed = np.empty((2, len(chunk), len(self.data))), None
        for packed in self.data.packed():
            *by_slot, result = on_batch(packed.batch, packed.members)
            by_sequence[..., packed.members] = np.array(by_slot)[..., : len(packed.members)]
            summed = result if summed is None else jax.tree.map(np.add, summed, result)
        return [Pass(*own) for own in zip(*by_sequence, unstack(summed, len(chunk)), strict=True)]


def _call(function: Callable[..., Any], trees: list[tuple[Any, ...]]) -> list[Any]:
    if len(trees) == 1:
        return [function(*trees[0])]
    stacked, axes = stack(trees)
    return unstack(vmapped(function, axes)(stacked), len(trees))


def _even_width(members: int, widest: int) -> int:
    chunks = -(-members // widest)
    return -(-members // chunks)


def _chunks(items: list[Any], width: int) -> list[list[Any]]:
    padded = items + items[-1:] * (-len(items) % width)
    return [padded[first : first + width] for first in range(0, len(padded), width)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _side_by_side(function: Callable[[Any], Any], items: list[Any], threads: int) -> list[Any]:
    if min(threads, len(items)) < 2:
        return [function(item) for item in items]
    wide = jax.config.jax_enable_x64  # A thread does not inherit `jax.enable_x64`.

    def run(item: Any) -> Any:
        with jax.enable_x64(wide):
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, items))
