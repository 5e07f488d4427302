"""The one way in which the package compiles a kernel."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# These apply to our own kernels alone, so no setting of the caller's changes.
_cpu_options: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}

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
