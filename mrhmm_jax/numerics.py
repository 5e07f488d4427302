"""Small array operations that are exact at minus infinity and fast under XLA."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from numpy.typing import DTypeLike

# Up to this many terms, a reduction is written out, so that XLA fuses it with its neighbours.
_UNROLL_LIMIT = 4

UNVISITED = 1e-6  # A count of frames below which nothing is estimated.

Terms = Float[Array, "terms *rest"] | Sequence[Float[Array, " *rest"]]

# TPUs default to bfloat16 and GPUs to TF32, so every product asks for full precision.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def once(values: Array) -> Array:
    """The values, made once and stored. XLA would make cheap ones again wherever they are read."""
    return cast(Array, jax.lax.optimization_barrier(values))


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
    """The sum over a short axis that is not the last. Every such sum over frames must use it."""
    return _fold(jax.lax.add, _unfused_sum, values, axis)


def _unfused_sum(values: Array, axis: int) -> Array:
    """jaxlib 0.10.2 turns a sum of products with a broadcast factor into a wrong matrix product.

    Rounding to the type's own precision changes no value, and hides the product from that rewrite.
    """
    if values.shape[axis] > 1 and jnp.issubdtype(values.dtype, jnp.floating):
        bits = jnp.finfo(values.dtype)
        values = jax.lax.reduce_precision(values, bits.nexp, bits.nmant)
    return values.sum(axis)


def leading_max(values: Terms, axis: int = 0) -> Float[Array, " *rest"]:
    return _fold(jax.lax.max, jnp.max, values, axis)


def row_products(
    left: Float[Array, "m size"], right: Float[Array, "n size"]
) -> Float[Array, "m n"]:
    """`left @ right.T`. A CPU first copies the right operand, so it is given the smaller."""
    if len(left) >= len(right):
        return matmul(left, right.T)
    return matmul(right, left.T).T


def finite_or_zero(values: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    return jnp.where(values == -jnp.inf, 0.0, values)


def as_shift(values: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Peaks that are safe to subtract: minus infinity less itself would be NaN."""
    return jnp.maximum(values, jnp.finfo(values.dtype).min)


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """`top / bottom`. JAX's own derivative squares the divisor, which may underflow."""
    return top / bottom


@quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = quotient(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]


def divide_or_zero(top: Array, bottom: Array) -> Array:
    return quotient(top, jnp.where(bottom == 0, 1.0, bottom))


@jax.custom_jvp
def safe_log(values: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The logarithm, with a gradient of zero in place of NaN at zero."""
    # JAX 0.10 forgets the rule below in the second derivative of a scan, and differentiates this.
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1.0, values)))


@safe_log.defjvp
def _safe_log_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return safe_log(*primals), divide_or_zero(jnp.where(primals[0] == 0, 0.0, *tangents), *primals)


def log_sum(values: Terms, axis: int = 0) -> Float[Array, " *rest"]:
    """log(sum(exp(values))) over a short axis that is not the last."""
    count = len(values) if isinstance(values, Sequence) else values.shape[axis]
    if count == 1:
        return leading_sum(values, axis)
    if count == 2:
        pair = values if isinstance(values, Sequence) else jnp.unstack(values, axis=axis)
        _, high, low = _ordered(*pair)
        return high + jnp.log(1 + jnp.exp(low - finite_or_zero(high)))
    values = jnp.asarray(values)
    peak = leading_max(jax.lax.stop_gradient(values), axis)
    if count <= _UNROLL_LIMIT:
        shift = as_shift(peak)
        total = leading_sum([jnp.exp(term - shift) for term in jnp.unstack(values, axis=axis)])
    else:
        total = leading_sum(jnp.exp(values - jnp.expand_dims(as_shift(peak), axis)), axis)
    return peak + jnp.log(jnp.where(total == 0, 1.0, total))  # The peak is then minus infinity.


def shares(values: Float[Array, " *shape"], axis: int = 0) -> Float[Array, " *shape"]:
    """Softmax over a short axis; zero where every term is minus infinity."""
    if values.shape[axis] == 2:
        # jaxlib 0.10 does not vectorise a kernel that ends by stacking, so the two are selected.
        is_first = jax.lax.broadcasted_iota(int, values.shape, axis % values.ndim) == 0
        first, second = _two_shares(*jnp.split(values, 2, axis))
        return jnp.where(is_first, first, second)
    weights = jnp.exp(values - jnp.expand_dims(finite_or_zero(leading_max(values, axis)), axis))
    scale = divide_or_zero(jnp.ones((), values.dtype), leading_sum(weights, axis))
    return weights * jnp.expand_dims(scale, axis)


def _ordered(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Whether the first leads, the larger and the smaller.

    At a tie, `max` and `min` would each follow the mean of the two, and lose the curvature.
    """
    leads = first >= second
    return leads, jnp.where(leads, first, second), jnp.where(leads, second, first)


def _two_shares(first: Array, second: Array) -> list[Array]:
    """One exponential serves both."""
    leads, high, low = _ordered(first, second)
    ratio = jnp.exp(low - finite_or_zero(high))
    larger = jnp.where(high == -jnp.inf, 0.0, 1 / (1 + ratio))
    return [jnp.where(own, larger, larger * ratio) for own in (leads, ~leads)]


def log_normalise(values: Float[Array, "terms *rest"]) -> Float[Array, "terms *rest"]:
    return values - log_sum(values)[None]


def log_proportions(
    counts: Float[Array, "terms *rest"], previous: Float[Array, "terms *rest"]
) -> Float[Array, "terms *rest"]:
    """The M-step of a categorical distribution, which stays as it was if nothing was counted."""
    total = counts.sum(0, keepdims=True)
    # Rounding must not create a structural zero, since EM could never undo it.
    kept = jnp.maximum(divide_or_zero(counts, total), jnp.finfo(counts.dtype).tiny)
    return jnp.where((total > UNVISITED) & (previous > -jnp.inf), jnp.log(kept), previous)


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


def largest_term(dtype: DTypeLike) -> float:
    """The most that a Gaussian's expanded term may be, for each output, before rounding matters."""
    return 1e5 if jnp.finfo(dtype).bits == 64 else 500


def take_rows(values: Array, rows: Int[Array, " rows"]) -> Array:
    """`values[rows]`, where a row beyond the end stands for the last."""
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    taken = flat.at[rows].get(mode="clip", wrap_negative_indices=False)
    return taken.reshape(len(rows), *values.shape[1:])
