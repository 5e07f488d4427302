"""Small array operations that are exact at minus infinity and fast under XLA."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.compilation import one_kernel

# XLA fuses an unrolled reduction with its neighbours; its own is slow over a leading axis.
_UNROLL_LIMIT = 32

Terms = Float[Array, "terms *rest"] | Sequence[Float[Array, " *rest"]]

# TPUs default to bfloat16 and GPUs to TF32, so every product asks for full precision.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def _fold(
    pairwise: Callable[[Array, Array], Array], whole: Callable[..., Array], values: Terms, axis: int
) -> Array:
    if isinstance(values, Sequence):
        return functools.reduce(pairwise, values)
    if 0 < values.shape[axis] <= _UNROLL_LIMIT:
        terms = [jax.lax.index_in_dim(values, k, axis, False) for k in range(values.shape[axis])]
        return functools.reduce(pairwise, terms)
    return whole(values, axis=axis)


def leading_sum(values: Terms, axis: int = 0) -> Float[Array, " *rest"]:
    """The sum over a short axis that is not the last."""
    return _fold(jax.lax.add, jnp.sum, values, axis)


def leading_max(values: Terms, axis: int = 0) -> Float[Array, " *rest"]:
    return _fold(jax.lax.max, jnp.max, values, axis)


def row_sums(values: Float[Array, "*rows size"]) -> Float[Array, " *rows"]:
    """XLA sums long rows several times as fast when they are a product with a vector."""
    size = math.gcd(values.shape[-1], 1024)
    sums = matmul(values.reshape(-1, size), jnp.ones(size, values.dtype))
    return sums.reshape(*values.shape[:-1], values.shape[-1] // size).sum(-1)


def row_products(
    left: Float[Array, "m size"], right: Float[Array, "n size"]
) -> Float[Array, "m n"]:
    """`left @ right.T`. A CPU first copies the right operand, so it is given the smaller."""
    if len(left) > min(len(right), 32) or len(left) * len(right) < 256:
        return matmul(left, right.T)
    swapped = matmul(right, one_kernel(lambda: left.T))
    return one_kernel(lambda: swapped.T)


def finite_or_zero(values: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """A shift that is safe to subtract: minus infinity less itself would be NaN."""
    return jnp.where(values == -jnp.inf, 0.0, values)


def divide_or_zero(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom == 0, 1.0, bottom)


def safe_log(values: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The logarithm, with a gradient of zero in place of NaN at zero."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1.0, values)))


def log_sum(values: Terms, axis: int = 0) -> Float[Array, " *rest"]:
    """log(sum(exp(values))) over a short axis that is not the last."""
    count = len(values) if isinstance(values, Sequence) else values.shape[axis]
    if count == 1:
        return leading_sum(values, axis)
    if count == 2:
        high, low = leading_max(values, axis), _fold(jax.lax.min, jnp.min, values, axis)
        return high + jnp.log(1 + jnp.exp(low - finite_or_zero(high)))
    values = jnp.asarray(values)
    peak = finite_or_zero(leading_max(jax.lax.stop_gradient(values), axis))
    return peak + safe_log(leading_sum(jnp.exp(values - jnp.expand_dims(peak, axis)), axis))


def shares(values: Float[Array, " *shape"], axis: int = 0) -> Float[Array, " *shape"]:
    """Softmax over a short axis; zero where every term is minus infinity."""
    weights = jnp.exp(values - jnp.expand_dims(finite_or_zero(leading_max(values, axis)), axis))
    scale = divide_or_zero(jnp.ones((), values.dtype), leading_sum(weights, axis))
    return weights * jnp.expand_dims(scale, axis)


def log_normalise(values: Float[Array, "terms *rest"]) -> Float[Array, "terms *rest"]:
    return values - log_sum(values)[None]


def log_proportions(
    counts: Float[Array, "terms *rest"], previous: Float[Array, "terms *rest"]
) -> Float[Array, "terms *rest"]:
    """The M-step of a categorical distribution, which stays as it was if nothing was counted."""
    total = counts.sum(0, keepdims=True)
    # Rounding must not create a structural zero, since EM could never undo it.
    kept = jnp.maximum(divide_or_zero(counts, total), jnp.finfo(counts.dtype).tiny)
    return jnp.where((total > 0) & (previous > -jnp.inf), jnp.log(kept), previous)


def pick(values: Float[Array, "*rows size"], places: Int[Array, " *shape"]) -> Array:
    """`values[..., places]` for places known to be in range, as one gather from a flat vector."""
    flat = places.reshape(1, -1)
    if values.size > values.shape[-1]:
        flat = flat + jnp.arange(0, values.size, values.shape[-1], dtype=places.dtype)[:, None]
    axes = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    picked = jax.lax.gather(
        values.reshape(-1), flat.reshape(-1, 1), axes, (1,), mode="promise_in_bounds"
    )
    return picked.reshape(*values.shape[:-1], *places.shape)


def row(values: Array, number: Int[Array, ""], axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(
        values, number, axis % values.ndim, keepdims=False, allow_negative_indices=False
    )


def with_row(values: Array, number: Int[Array, ""], new: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        values, new, number, axis % values.ndim, allow_negative_indices=False
    )


def sum_to(values: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting between arrays of one rank."""
    axes = tuple(axis for axis, size in enumerate(shape) if size == 1)
    return values.sum(axes, keepdims=True)


def add_trees(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


@jax.custom_batching.custom_vmap
def any_member(flags: Bool[Array, " *shape"]) -> Bool[Array, " *shape"]:
    """The flags; under vmap, their union over the members.

    A branch or loop that depends on the union stays a branch or loop, where one that depends on
    each member's own flags would run both sides for all.
    """
    return flags


@any_member.def_vmap
def _union(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_member(flags.any(0) if batched[0] else flags), False


def branch(flag: Bool[Array, ""], general: Callable[[], Any], shortcut: Callable[[], Any]) -> Any:
    """Run `general` if the flag is set (for any member, under vmap), else `shortcut`."""
    return jax.lax.cond(any_member(flag), general, shortcut)
