"""The fast recursion for sums over a dense matrix: products of probabilities, rescaled each step.

Underflow could lose a path that matters later. So every state is topped up, at every frame, by far
more than underflow can take. That is a model with further paths, whose total is an upper bound,
and the backward pass measures the share that those paths have in it: the leak. Where the leak is
below rounding, the result is exact, however small the arcs are.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrhmm_jax.inference.trellis import (
    Belief,
    ByStep,
    Counts,
    ForwardPass,
    Recursion,
    RunningSum,
    Trellis,
)
from mrhmm_jax.numerics import (
    as_shift,
    divide_or_zero,
    leading_max,
    leading_sum,
    matmul,
    once,
    quotient,
    safe_log,
)

_MOST_UNROLLED = 24  # Up to this many states, a loop is faster without calls to a matrix library.

Cells = Float[Array, "nodes lanes"]
Matrix = Float[Array, "nodes nodes #lanes"]


class InProbabilities(Recursion):
    def shares_lanes(self, trellis: Trellis) -> bool:
        return trellis.scores.shape[1] <= _MOST_UNROLLED

    def forward(self, trellis: Trellis, entry: Belief) -> ForwardPass:
        matrix, (chances, peaks) = jnp.exp(trellis.arcs[0, :, :, 0]), _chances(trellis)

        def one_step(past: tuple[Cells, RunningSum], given: tuple[Array, Cells, Array]) -> Any:
            (predicted, so_far), (restart, chances, peak) = past, given
            belief = once(jnp.where(restart[None], 1.0, predicted) * chances + _top_up(chances))
            scale = quotient(jnp.ones_like(peak), belief.sum(0))
            so_far = so_far.plus(peak - jnp.log(scale), restart)
            return (_apply(matrix, belief * scale[None]), so_far), (
                belief[:, None],
                scale,
                so_far.total,
            )

        start = jnp.exp(entry[:, 0]), RunningSum.zero(entry)
        (predicted, reached), (beliefs, normalisers, totals) = jax.lax.scan(
            one_step, start, (trellis.restarts, chances, peaks)
        )
        return ForwardPass(beliefs, normalisers, totals, reached, safe_log(predicted)[:, None])

    def backward(self, trellis: Trellis, filtered: ForwardPass, beyond: Belief | None) -> Counts:
        matrix = jnp.exp(trellis.arcs[0, :, :, 0])
        transposed, by_lane = matrix.swapaxes(0, 1), self.shares_lanes(trellis)

        def one_step(future: tuple[Cells, Array, Cells], given: Any) -> Any:
            # `ratio` is the next frame's posterior over its prediction.
            (ratio, pairs, leak), (belief, scale, chances, restart, end) = future, given
            if by_lane:
                pairs += ratio[:, None] * (belief * scale[None])[None]
            else:
                pairs += matmul(ratio, (belief * scale[None]).T)[..., None]
            density = jnp.where(end[None], 1.0, once(_apply(transposed, ratio))) * scale[None]
            posterior = jnp.where(chances > 0, density * belief, 0.0)
            ratio = jnp.where(restart[None], 0.0, density * chances)
            return (ratio, pairs, leak + density * _top_up(density)), posterior

        beliefs = filtered.beliefs[:, :, 0]
        ratio = zeros = jnp.zeros_like(beliefs[0])
        if beyond is not None:
            ratio = divide_or_zero(beyond, jnp.exp(filtered.predicted))[:, 0]
        pairs = jnp.zeros((*matrix.shape[:2], ratio.shape[1] if by_lane else 1), ratio.dtype)
        given = beliefs, filtered.normalisers, _chances(trellis)[0], trellis.restarts, trellis.ends
        (_, pairs, leak), posteriors = jax.lax.scan(
            one_step, (ratio, pairs, zeros), given, reverse=True
        )
        arcs = (matrix * pairs)[None, :, :, None]
        return Counts(posteriors[:, :, None], arcs, None, leading_sum(leak))


def cannot_leak(log_arcs: Array, frames: int) -> Bool[Array, ""]:
    """Whether every arc is so likely that the leak is below rounding, whatever the scores.

    If the least arc is a share r of the greatest, a frame's beliefs add up to at least r, and no
    state's future is over 1 / r times another's.
    """
    most = _top_up(log_arcs) * len(log_arcs) * frames / float(jnp.finfo(log_arcs.dtype).eps)
    return 2 * log_arcs.min() - jnp.maximum(log_arcs.max(), 0) > math.log(most)


def _top_up(like: Array) -> float:
    return 1e8 * float(jnp.finfo(like.dtype).tiny)


def _chances(trellis: Trellis) -> tuple[Float[Array, "steps nodes lanes"], ByStep]:
    """The scores as probabilities of at most one, and the log scale that was taken out."""
    scores = trellis.scores[:, :, 0]
    peaks = once(leading_max(jax.lax.stop_gradient(scores), 1))
    return jnp.exp(scores - as_shift(peaks)[:, None]), peaks


def _apply(matrix: Matrix, belief: Cells) -> Cells:
    if len(matrix) > _MOST_UNROLLED:
        return matmul(matrix[..., 0], belief)
    return leading_sum([matrix[:, node] * belief[node, None] for node in range(len(matrix))])
