"""The starting models of a sweep's restarts, made together where that is possible."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import roles
from mrhmm_jax.core.restart import restart
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.packing import pack
from mrhmm_jax.pytrees import unstack

_FEW = 3  # Up to this many are made one by one.


def starts(
    build: Callable[..., HMM] | HMM, keys: PRNGKeyArray, data: Sequences
) -> list[HMM | Exception]:
    """`build(key, data)` for each key, or what it raised. A model is restarted on the device."""
    if isinstance(build, HMM):
        restarted = _restarts(keys, build, pack(build, data))
        pairs = list(zip(*map(jax.tree.leaves, (roles(build), build, restarted)), strict=True))
        shared = [role == "setting" for role, *_ in pairs]
        leaves = [old if role == "setting" else new for role, old, new in pairs]
        return unstack(jax.tree.unflatten(jax.tree.structure(build), leaves), len(keys), shared)
    if len(keys) > _FEW:
        # A constructor that reads its key on the host cannot be mapped, and is called for each.
        with contextlib.suppress(Exception):
            mapped = _mapped(build, keys, data)
            if _is_ours(build) or _same(mapped[-1], build(keys[-1], data)):
                return mapped
    models: list[HMM | Exception] = []
    for key in keys:
        try:
            models.append(build(key, data))
        except Exception as error:
            models.append(error)
    return models


@compiled
def _restarts(keys: PRNGKeyArray, model: HMM, batch: Batch) -> HMM:
    return eqx.filter_vmap(lambda key: restart(key, model, batch))(keys)


def _mapped(build: Callable[..., HMM], keys: PRNGKeyArray, data: Sequences) -> list[Any]:
    """Leaves that do not depend on the key stay one object for all the members."""
    made = []

    def drawn_leaves(key: PRNGKeyArray) -> list[Array]:
        made.append(build(key, data))
        return [leaf for leaf in jax.tree.leaves(made[0]) if isinstance(leaf, jax.core.Tracer)]

    drawn = iter(jax.vmap(drawn_leaves)(keys))
    leaves, structure = jax.tree.flatten(made[0])
    if not isinstance(made[0], HMM) or all(
        shared := [not isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    ):
        return made * len(keys)
    leaves = [leaf if same else next(drawn) for leaf, same in zip(leaves, shared, strict=True)]
    return unstack(jax.tree.unflatten(structure, leaves), len(keys), shared)


def _is_ours(build: Any) -> bool:
    """Another constructor may draw on more than its key, and so must be checked."""
    return str(getattr(build, "func", build).__module__).startswith("mrhmm_jax.families.")


def _same(first: HMM, second: HMM) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.allclose(*pair, 1e-5, 1e-6) for pair in pairs if eqx.is_array(pair[0]))


restart_keys = jax.jit(jax.vmap(jax.random.fold_in, (None, 0)))
