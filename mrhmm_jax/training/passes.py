"""One pass over the data: run a kernel on every batch and add up what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.compilation import compiled, on_cpu
from mrhmm_jax.core.hmm import HMM, Statistics
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.layouts import Totals
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.numerics import add_trees
from mrhmm_jax.parallel import in_order
from mrhmm_jax.queries.hints import hinted_batches


class Pass(NamedTuple):
    """Each sequence's log weight in standard units, its change of units, and the summed result."""

    totals: Float[np.ndarray, " sequences"]
    log_jacobians: Float[np.ndarray, " sequences"]
    summed: Any


Kernel = Callable[..., tuple[Totals, Totals, Any]]


@compiled
def expectations(model: HMM, batch: Batch, semiring: Semiring) -> tuple[Totals, Totals, Statistics]:
    totals, statistics = model.expect(batch, semiring)
    return totals, model.log_jacobians(batch), statistics


@compiled
def gradients(
    model: HMM, batch: Batch, semiring: Semiring, free: HMM, power: Float[Array, ""] | None = None
) -> tuple[Totals, Totals, HMM]:
    """With `power`, every score and arc is raised to it."""
    moving, fixed = eqx.partition(model, free)

    def totals_of(moving: HMM) -> Totals:
        whole = eqx.combine(moving, fixed)
        weights = whole.weights(batch, whole.frames(batch))
        if power is not None:
            weights = jax.tree.map(lambda log_weights: power * log_weights, weights)
        return whole.totals(batch, weights, semiring)

    totals, pull_back = jax.vjp(totals_of, moving)
    return totals, model.log_jacobians(batch), pull_back(batch.importance)[0]


def run_pass(kernel: Kernel, model: HMM, data: Sequences, *arguments: Any) -> Pass:
    """Batches run side by side but are added in order, so the cores do not change the result."""
    results = in_order(lambda batch: kernel(model, batch, *arguments), hinted_batches(model, data))
    by_slot, summed = [], None
    for *values, result in results:
        by_slot.append(values)
        summed = result if summed is None else _add(summed, result)
    by_sequence = np.empty((2, len(data)))
    for packed, values in zip(data.packed(), by_slot, strict=True):
        by_sequence[:, packed.members] = [np.asarray(v)[: len(packed.members)] for v in values]
    return Pass(by_sequence[0], by_sequence[1], summed)


def _add(first: Any, second: Any) -> Any:
    if on_cpu():
        return jax.tree.map(np.add, first, second)
    return _add_on_device(first, second)


_add_on_device = compiled(add_trees)
