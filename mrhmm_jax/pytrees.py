"""Make, search and rebuild the trees of arrays that models and batches are."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Kind = TypeVar("Kind")


def as_float(values: ArrayLike | list[Any]) -> Float[Array, "..."]:
    """An array of JAX's current float type, made without compiling anything."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(values, jax.core.Tracer):
        return values.astype(dtype)
    return jax.device_put(np.asarray(values, dtype))


def as_log(probabilities: ArrayLike) -> Float[Array, "..."]:
    """The logarithm as `as_float` gives it, with minus infinity for zero."""
    with np.errstate(divide="ignore"):
        return as_float(np.log(probabilities))


def replace(module: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, static ones too."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, fields.pop(field.name, getattr(module, field.name)))
    if fields:
        raise TypeError(f"{type(module).__name__} has no field {', '.join(fields)}")
    return copy


def recast(module: Any, kind: type[Kind], **fields: Any) -> Kind:
    """The module's fields, and these, in a related class."""
    own = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return kind(**own | fields)


def outermost(kind: type[Kind], tree: Any) -> list[Kind]:
    """The nodes of this kind in a pytree, without those nested in them."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def map_outermost(kind: type[Kind], change: Callable[[Kind], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )
