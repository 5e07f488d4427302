"""The one way in which the package compiles a kernel."""

import functools
import logging
import os
import re
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxlib.version import __version__ as jaxlib_version

_log = logging.getLogger(__name__)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_MEASURED_SERIES = ["0", "10"]  # Of jaxlib. Any other compiles plainly, which is slower.

# These apply to our own kernels alone, so no setting of the caller's changes. Batches run side by
# side, which pays far better than XLA's sharing each operation among threads.
_cpu_options: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": usable_cores(),
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
if jaxlib_version.split(".")[:2] != _MEASURED_SERIES:
    _cpu_options.clear()

# Set while tracing for those options. JAX's caches keep such traces apart from others.
_tuned = jax.make_user_context(False)

# What XLA can emit inside one function, given those options. Products call into its runtime.
_SELF_CONTAINED = re.compile(
    "abs|add|and|broadcast_in_dim|clamp|concatenate|convert_element_type|copy|div|eq|exp|gather"
    "|dynamic_(update_)?slice|[gl][et]|iota|jit|log|max|min|mul|ne|neg|not|or|pad|pvary|reshape|rev"
    "|reduce_(max|sum)|scan|scatter(-add)?|select_n|slice|split|squeeze|(un)?stack|stop_gradient"
    "|sub|transpose|while|xla_metadata_value"
)

# XLA makes kernels of its own from loops that touch less, and ours must stay out of those.
_LEAST_KERNEL_BYTES = 1024

_MOST_HASTY_VALUES = 1 << 16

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
    with core.take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def _is_eager() -> bool:
    return bool(getattr(jax.config, "jax_disable_jit", False))


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiled(
    function: Callable[_Arguments, _Result], *, light: bool = False
) -> Callable[_Arguments, _Result]:
    """Like `equinox.filter_jit`: arrays are traced and all other leaves are static.

    A call does not wait for its result, and on a CPU it uses compiler options that suit HMMs.
    They reach into XLA, so if a jaxlib refuses them, every kernel does without from then on.
    `light` is for work that is no greater than its arguments. While those are small it is not
    optimised, which would take longer than all its calls.
    """

    @functools.cache
    def jitted(tuned: bool, hasty: bool) -> Any:
        def flat(skeleton: _Skeleton, arrays: list[Any]) -> tuple[_Skeleton, list[Any]]:
            arguments, keywords = skeleton.filled(arrays)
            with _tuned(tuned or _tuned.value):
                return _take_arrays(function(*arguments, **keywords))

        flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "kernel")
        options = _cpu_options | ({"xla_backend_optimization_level": 0} if hasty else {})
        return jax.jit(flat, static_argnums=0, compiler_options=options if tuned else None)

    @functools.lru_cache(256)
    def turn(*signature: Any) -> AbstractContextManager[Any]:
        """Two threads that make the same call for the first time would both compile it."""
        return threading.RLock()

    @functools.wraps(function)
    def kernel(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        given = _take_arrays((arguments, keywords))
        # JAX accepts compiler options on the outermost jit only.
        tuned = bool(_cpu_options) and on_cpu() and not (is_tracing() or _is_eager())
        hasty = light and sum(array.size for array in given[1]) <= _MOST_HASTY_VALUES
        try:
            with turn(given[0], *(array.shape for array in given[1])) if tuned else nullcontext():
                skeleton, arrays = jitted(tuned, tuned and hasty)(*given)
        except jax.errors.JaxRuntimeError as error:
            if not tuned:
                raise
            skeleton, arrays = jitted(False, False)(*given)
            _log.info("XLA refused the tuned kernels, so plain ones take over: %s", error)
            _cpu_options.clear()
        return skeleton.filled(arrays)

    return kernel


def traced(function: Callable[[], Any]) -> core.ClosedJaxpr:
    """The function's program, traced as inside a kernel, so that a kernel can reuse the trace."""
    with _tuned(bool(_cpu_options) and on_cpu()):
        return jax.make_jaxpr(function)()


def _is_self_contained(jaxpr: core.Jaxpr) -> bool:
    own = all(_SELF_CONTAINED.fullmatch(equation.primitive.name) for equation in jaxpr.eqns)
    return own and all(map(_is_self_contained, core.subjaxprs(jaxpr)))


def one_kernel(compute: Callable[[], _Result]) -> _Result:
    """`compute()`, which a CPU runs as one native function if it can.

    A loop inside then costs no scheduling for each operation, and nothing outside is fused into it.
    XLA may abort if a kernel is given a value that folds to a constant, as zeros of size one do.
    """
    if not _tuned.value:
        return compute()
    jitted = jax.jit(compute)
    jaxpr = jitted.trace().jaxpr.jaxpr
    results, structure = jax.tree.flatten(jitted())
    size = sum(result.size * result.dtype.itemsize for result in results)
    if size >= _LEAST_KERNEL_BYTES and _is_self_contained(jaxpr):
        # The mark lands on whatever made the value, so it must not be one that passed through.
        made = {id(value) for equation in jaxpr.eqns for value in equation.outvars}
        results = [
            set_xla_metadata(result, xla_cpu_small_call=True, inlineable=False)
            if id(value) in made
            else result
            for result, value in zip(results, jaxpr.outvars, strict=True)
        ]
    return jax.tree.unflatten(structure, results)


def native_loop(count: int, step: Callable[[Any, _Result], _Result], start: _Result) -> _Result:
    """`jax.lax.fori_loop` from zero, as one kernel whose steps may call others."""
    loop = functools.partial(jax.lax.fori_loop, 0, count, step, start)
    # XLA unrolls a single step, and its counter becomes a constant.
    return one_kernel(loop) if count > 1 else loop()
