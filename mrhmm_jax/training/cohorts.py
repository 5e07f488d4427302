"""Models of one form on the same data, whose requests are met together in chunks of one width."""

from collections.abc import Sequence
from functools import cache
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

# Wider chunks outgrow a CPU's cache, and carry more idle places once members stop.
CPU_WIDTH = 8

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
    def __init__(self, members: Sequence[Member], memory: float) -> None:
        model, self.data, _ = members[0]
        batches = {form_of(each.batch): each.batch for each in self.data.packed()}.values()
        self.member_bytes = max(
            working_bytes(lambda batch=batch: expectations(model, batch, Sum()))  # type: ignore[misc]
            for batch in batches
        )
        widest = min(max(int(memory // self.member_bytes), 1), len(members))
        chunks = -(-len(members) // (min(widest, CPU_WIDTH) if on_cpu() else widest))
        self.width = -(-len(members) // chunks)
        # Sharing the units and topology lets a chunk standardise its frames only once. Scalar
        # settings are never shared, so that a grid over another of them needs no new program.
        self._shared = [
            role == "setting" and np.ndim(leaf) > 0
            for role, leaf in zip(*map(jax.tree.leaves, (roles(model), model)), strict=True)
        ]
        self._unshare([member.model for member in members])

    def _unshare(self, models: Sequence[HMM]) -> None:
        for place, column in enumerate(zip(*map(jax.tree.leaves, models), strict=True)):
            if self._shared[place]:
                values = np.array(column)
                self._shared[place] = bool((values == values[:1]).all())

    def answer(self, requests: Sequence[Request], subsets: Sequence[Subset]) -> list[Any]:
        """The results of requests for one function. A `Pass` has totals for every sequence."""
        results: list[Any] = []
        for first in range(0, len(requests), self.width):
            count = min(self.width, len(requests) - first)
            places = first + np.minimum(np.arange(self.width), count - 1)
            chunk = [requests[place] for place in places]
            if chunk[0].over_data:
                results += self._pass(chunk, np.array([subsets[place] for place in places]), count)
            else:
                stacked, axes = stack([(each.model, *each.arguments) for each in chunk])
                results += unstack(vmapped(chunk[0].function, axes)(stacked), count)
        return results

    def _pass(self, chunk: list[Request], subsets: np.ndarray, count: int) -> list[Pass]:
        self._unshare([each.model for each in chunk])
        stacked, axes = stack([(each.model, each.arguments) for each in chunk], self._shared)
        kernel = vmapped(weighted(chunk[0].function), (*axes, 0))
        by_sequence, summed = np.empty((len(chunk), 2, len(self.data))), None
        for batch, members, _ in self.data.packed():
            importance = np.zeros((len(chunk), len(batch.importance)), batch.importance.dtype)
            importance[:, : len(members)] = subsets[:, members]
            *by_slot, result = jax.device_get(kernel((*stacked, importance), batch))
            by_sequence[:, :, members] = np.stack(by_slot, 1)[:, :, : len(members)]
            summed = result if summed is None else jax.tree.map(np.add, summed, result)
        results = unstack(summed, count)
        return [
            Pass(own[0], own[1], result) for own, result in zip(by_sequence, results, strict=False)
        ]
