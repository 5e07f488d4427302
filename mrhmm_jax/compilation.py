"""The one way in which the package compiles a kernel."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# These apply to our own kernels alone, so no setting of the caller's changes.
_cpu_options: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": usable_cores(),
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}

# What XLA can emit inside one function. Products, reductions and scatters may call its runtime.
_SELF_CONTAINED = frozenset(
    "abs add and broadcast_in_dim clamp concatenate convert_element_type copy div dynamic_slice "
    "dynamic_update_slice eq exp gather ge gt iota jit le log lt max min mul ne neg not or pad "
    "pvary reshape rev scan select_n slice split squeeze stack stop_gradient sub transpose "
    "unstack while xla_metadata_value".split()
)

_ARRAYS = jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Skeleton:
    """A pytree without its arrays. Types are kept because 1, 1.0 and True compare equal."""

    structure: Any
    others: tuple[tuple[type, Any] | None, ...]

    def filled(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other[1] for other in self.others]
        return self.structure.unflatten(leaves)


def _take_arrays(tree: Any) -> tuple[_Skeleton, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return _Skeleton(structure, others), arrays


def is_tracing() -> bool:
    """Whether a transformation such as jit, vmap or grad is running."""
    return not jax.core.trace_ctx.is_top_level()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Like `equinox.filter_jit`: arrays are traced and all other leaves are static.

    A call does not wait for its result, and on a CPU it uses compiler options that suit HMMs.
    """

    def flat(skeleton: _Skeleton, arrays: list[Any]) -> tuple[_Skeleton, list[Any]]:
        arguments, keywords = skeleton.filled(arrays)
        return _take_arrays(function(*arguments, **keywords))

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "kernel")

    @functools.cache
    def jitted(*options: tuple[str, Any]) -> Any:
        return jax.jit(flat, static_argnums=0, compiler_options=dict(options) or None)

    @functools.wraps(function)
    def kernel(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        # JAX accepts compiler options on the outermost jit only.
        options = dict(_cpu_options) if on_cpu() and not is_tracing() else {}
        try:
            skeleton, arrays = jitted(*options.items())(*_take_arrays((arguments, keywords)))
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            _cpu_options.pop(unknown[0], None)
            return kernel(*arguments, **keywords)
        return skeleton.filled(arrays)

    return kernel


def _is_self_contained(jaxpr: core.Jaxpr) -> bool:
    own = all(equation.primitive.name in _SELF_CONTAINED for equation in jaxpr.eqns)
    return own and all(map(_is_self_contained, core.subjaxprs(jaxpr)))


def one_kernel(compute: Callable[[], _Result]) -> _Result:
    """`compute()`, which a CPU runs as one native function if it can.

    A loop inside then costs no scheduling for each operation, and nothing outside is fused into it.
    """
    if not on_cpu():
        return compute()
    jitted = jax.jit(compute)
    jaxpr = jitted.trace().jaxpr.jaxpr
    results, structure = jax.tree.flatten(jitted())
    if _is_self_contained(jaxpr):
        # The mark lands on whatever made the value, so it must not be one that passed through.
        made = {id(value) for equation in jaxpr.eqns for value in equation.outvars}
        results = [
            set_xla_metadata(result, xla_cpu_small_call=True, inlineable=False)
            if id(value) in made
            else result
            for result, value in zip(results, jaxpr.outvars, strict=True)
        ]
    return structure.unflatten(results)
