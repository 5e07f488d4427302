"""Run LAPACK on one matrix at a time, because batched calls can deadlock on a CPU.

In jaxlib 0.10 a large batch is shared among XLA's threads, and the calling thread, which is one of
them, waits for it. With as many such calls under way as there are threads, none is left to work.
Derivatives are not guarded: what is differentiated under vmap needs a rule of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrhmm_jax.compilation import on_cpu


def each_matrix(function: Callable[..., Any], *matrices: Float[Array, "*many _ _"]) -> Any:
    """`function(*matrices)`, for a function that treats each matrix of a batch alone."""
    if not on_cpu():
        return function(*matrices)

    # Under vmap too the calls must stay apart, but what ensures that has no reverse derivative.
    @jax.custom_jvp
    def alone(single: tuple[Array, ...]) -> Any:
        return jax.custom_batching.sequential_vmap(lambda given: function(*given))(single)

    alone.defjvp(lambda primals, tangents: jax.jvp(function, *primals, *tangents))
    many = matrices[0].shape[:-2]
    results = jax.lax.map(alone, tuple(each.reshape(-1, *each.shape[-2:]) for each in matrices))
    return jax.tree.map(lambda result: result.reshape(*many, *result.shape[1:]), results)


@jax.custom_jvp
def log_volumes(matrices: Float[Array, "*many dim dim"]) -> Float[Array, " *many"]:
    """log |det| of each matrix."""
    return each_matrix(lambda matrix: jnp.linalg.slogdet(matrix)[1], matrices)


@log_volumes.defjvp
def _log_volumes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverses = each_matrix(jnp.linalg.inv, *primals)
    return log_volumes(*primals), (inverses.mT * tangents[0]).sum((-2, -1))


def solve(matrix: Float[Array, "dim dim"], target: Float[Array, " dim"]) -> Float[Array, " dim"]:
    return each_matrix(jnp.linalg.solve, matrix, target[:, None])[:, 0]
