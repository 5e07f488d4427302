"""Models of one form on the same data, whose requests are met together in chunks of one width."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import on_cpu
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import roles
from mrhmm_jax.data.batches import Batch, Packed
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.parallel import in_order
from mrhmm_jax.pytrees import replace
from mrhmm_jax.queries.hints import hinted_batches, is_tight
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
        batches = {form_of(batch): batch for batch in hinted_batches(model, self.data)}.values()
        self.member_bytes = max(
            working_bytes(partial(expectations, model, batch, Sum())) for batch in batches
        )
        affordable = max(int(memory // self.member_bytes), 1)
        self.width = self._update_width = _even_width(len(members), affordable)
        if on_cpu():
            scores = model.states * max(len(batch.position) for batch in batches)
            self.width = _even_width(len(members), min(affordable, max(CPU_SCORES // scores, 1)))
        self._at_once = affordable // self.width
        # Sharing the units and topology lets a chunk standardise its frames only once. Scalar
        # settings are never shared, so that a grid over another of them needs no new program.
        pairs = zip(jax.tree.leaves(roles(model)), jax.tree.leaves(model), strict=True)
        self._shared = [role == "setting" and getattr(leaf, "ndim", 0) > 0 for role, leaf in pairs]
        self._unshare([member.model for member in members])

    def _unshare(self, models: Sequence[HMM]) -> None:
        for place, column in enumerate(zip(*map(jax.tree.leaves, models), strict=True)):
            if self._shared[place]:
                values = np.array(column)
                self._shared[place] = bool((values == values[:1]).all())

    def answer(self, requests: Sequence[Request], subsets: Sequence[Subset]) -> list[Any]:
        """The results of requests for one function. A `Pass` has totals for every sequence."""
        if requests[0].over_data:
            results = self._passes(requests, subsets)
        else:
            trees = [(each.model, *each.arguments) for each in requests]
            chunks = _chunks(trees, self._update_width)
            results = [found for chunk in chunks for found in _call(requests[0].function, chunk)]
        return results[: len(requests)]

    def _passes(self, requests: Sequence[Request], subsets: Sequence[Subset]) -> list[Pass]:
        if self.width > 1:
            self._unshare([each.model for each in requests])
        pairs = _chunks(list(zip(requests, subsets, strict=True)), self.width)
        chunks, packed = [self._on_batches(chunk) for chunk in pairs], self.data.packed()
        jobs = [partial(chunk, each) for chunk in chunks for each in packed]
        waves = (
            jobs[first : first + self._at_once] for first in range(0, len(jobs), self._at_once)
        )
        results = (found for wave in waves for found in in_order(lambda job: job(), wave))
        passes: list[Pass] = []
        for _ in chunks:
            by_sequence, summed = np.empty((2, self.width, len(self.data))), None
            for each, (*by_slot, result) in zip(packed, results, strict=False):
                by_sequence[..., each.members] = np.array(by_slot)[..., : len(each.members)]
                summed = result if summed is None else jax.tree.map(np.add, summed, result)
            passes += map(Pass, *by_sequence, unstack(summed, self.width))
        return passes

    def _on_batches(self, chunk: list[tuple[Request, Subset]]) -> Callable[[Packed], Any]:
        """A function that gives the chunk's results on one batch, with an axis for the members."""
        trees = [(request.model, request.arguments) for request, _ in chunk]
        subsets, kernel = np.array([subset for _, subset in chunk]), weighted(chunk[0][0].function)
        stacked, axes = stack(trees, self._shared) if len(chunk) > 1 else (trees[0], ())
        expandable = hinted_batches(trees[0][0], self.data)[0].expandable
        if expandable and len(chunk) > 1:
            model_axes = axes[: len(self._shared)]
            expandable = not np.asarray(
                vmapped(is_tight, model_axes, light=True)(stacked[:1])
            ).any()

        def on_batch(packed: Packed) -> Any:
            batch = replace(packed.batch, expandable=expandable)
            importance = np.zeros((len(chunk), len(batch.importance)), batch.importance.dtype)
            importance[:, : len(packed.members)] = subsets[:, packed.members]
            if len(chunk) == 1:
                found = kernel(*stacked, importance[0], batch)
                return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)
            found = vmapped(kernel, (*axes, 0))((*stacked, importance), batch)
            return jax.tree.map(np.asarray, found)

        return on_batch


def _call(function: Callable[..., Any], trees: list[tuple[Any, ...]]) -> list[Any]:
    if len(trees) == 1:
        return [function(*trees[0])]
    stacked, axes = stack(trees)
    return unstack(vmapped(function, axes, light=True)(stacked), len(trees))


def _even_width(members: int, widest: int) -> int:
    chunks = -(-members // widest)
    return -(-members // chunks)


def _chunks(items: list[Any], width: int) -> list[list[Any]]:
    padded = items + items[-1:] * (-len(items) % width)
    return [padded[first : first + width] for first in range(0, len(padded), width)]
