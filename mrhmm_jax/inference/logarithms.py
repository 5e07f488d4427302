"""The general recursion, in logarithms, for any topology and semiring.

Forwards, a belief takes in a frame's scores and advances along the arcs. Backwards, the next
frame's posterior is split among the arcs that fed it. Posteriors are at most one, so that half
needs no logarithms and loses nothing that matters to underflow.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.inference.topologies import Leaving, Topology
from mrhmm_jax.inference.trellis import (
    Belief,
    Counts,
    ForwardPass,
    Recursion,
    RunningSum,
    Trellis,
)
from mrhmm_jax.numerics import as_shift, leading_sum, once


class InLogarithms(Recursion):
    """With switches, nodes step first and modes second."""

    topology: Topology
    semiring: Semiring

    def shares_lanes(self, trellis: Trellis) -> bool:
        return not jax.tree.leaves(self)

    def advance(self, belief: Belief, arcs: Leaving, switches: Array | None) -> Belief:
        moved = self.semiring.merge(self.topology.arriving(belief, arcs))
        return moved if switches is None else self.semiring.merge(_switching(moved, switches))

    def forward(self, trellis: Trellis, entry: Belief) -> ForwardPass:
        # A gradient would otherwise keep the weight of every arc at every step.
        @partial(jax.checkpoint, prevent_cse=False)
        def one_step(past: tuple[Belief, RunningSum], given: Any) -> Any:
            (predicted, so_far), (restart, scores, arcs) = past, given
            belief = jnp.where(restart[None, None], 0.0, predicted) + scores
            total = self.semiring.merge(_cells(belief))
            belief = once(belief - as_shift(total)[None, None])
            arcs, so_far = (
                trellis.arcs[0] if arcs is None else arcs,
                so_far.plus(total, restart),
            )
            return (self.advance(belief, arcs, trellis.switches), so_far), (
                belief,
                total,
                so_far.total,
            )

        given = trellis.restarts, trellis.scores, _varying(trellis)
        (predicted, reached), (beliefs, normalisers, totals) = jax.lax.scan(
            one_step, (entry, RunningSum.zero(entry)), given
        )
        return ForwardPass(beliefs, normalisers, totals, reached, predicted)

    def backward(self, trellis: Trellis, filtered: ForwardPass, beyond: Belief | None) -> Counts:
        switches, varying = trellis.switches, _varying(trellis)

        def one_step(future: Any, given: Any) -> Any:
            (later, used, switched), (step, belief, restart, end, arcs) = future, given
            now, arcs = self.semiring.at(step), trellis.arcs[0] if arcs is None else arcs
            arriving = self.topology.arriving(belief, arcs)
            if switches is not None:
                flow = now.at(1).split(_switching(now.merge(arriving), switches)) * later[None]
                later = leading_sum(flow, 2).swapaxes(0, 1)
                switched += leading_sum(flow, 1)
            flow = now.at(0).split(arriving) * later[None]
            posterior, left = self.topology.spread(belief, arcs, flow)
            ending = now.at(2).split(_cells(belief)).reshape(belief.shape)
            posterior = jnp.where(end[None, None], ending, posterior)
            later = jnp.where(restart[None, None], 0.0, posterior)
            if varying is None:
                return (later, used + left, switched), (posterior, None)
            return (later, None, switched), (posterior, left)

        steps, *cell = filtered.beliefs.shape
        zeros = partial(jnp.zeros, dtype=filtered.beliefs.dtype)
        used = zeros((trellis.arcs.shape[1], *cell)) if varying is None else None
        switched = None if switches is None else zeros((len(switches), *cell[1:]))
        start = zeros(cell) if beyond is None else beyond, used, switched
        given = jnp.arange(steps), filtered.beliefs, trellis.restarts, trellis.ends, varying
        (_, used, switched), (posteriors, by_step) = jax.lax.scan(
            one_step, start, given, reverse=True
        )
        return Counts(posteriors, by_step if used is None else used[None], switched, zeros(cell[2]))


def _cells(belief: Belief) -> Float[Array, "cells lanes"]:
    return belief.reshape(-1, belief.shape[-1])


def _varying(trellis: Trellis) -> Array | None:
    return trellis.arcs if len(trellis.arcs) > 1 else None


def _switching(moved: Belief, switches: Array) -> Float[Array, "modes nodes modes lanes"]:
    return moved.swapaxes(0, 1)[:, :, None] + switches[:, None]
