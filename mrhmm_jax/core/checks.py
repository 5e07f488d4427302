"""Checks that need only types and shapes, and so can be made while tracing."""

import jax
import jax.numpy as jnp

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.errors import InputError


def check_is_model(model: object) -> None:
    if not isinstance(model, HMM):
        hint = "; pass its `.model`" if hasattr(model, "model") else ""
        raise InputError(f"the model must be an HMM, not a {type(model).__name__}{hint}")


def check_key(key: object) -> None:
    if isinstance(key, jax.Array):
        is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.ndim == 0 if is_typed else (key.ndim == 1 and key.dtype == jnp.uint32):
            return
    raise InputError("the key must be one JAX random key, such as jax.random.key(0)")


def check_columns(model: HMM, outputs: int, aux: int) -> None:
    dim, own = model.output_units.scale.shape[-1], model.aux_units.scale.shape[-1]
    if outputs != dim:
        raise InputError(f"the model has {dim} output columns, but the data have {outputs}")
    if model.needs().columns and aux != own:
        raise InputError(f"the model has {own} aux columns, but the data have {aux}")


def check_batch(model: HMM, batch: Batch) -> None:
    check_is_model(model)
    if not isinstance(batch, Batch):
        raise InputError(
            f"the batch must come from `pack(model, data)`, not be a {type(batch).__name__}"
        )
    chunks = batch.stacks[0]
    if model.log_initial.ndim != 1 or chunks.position.ndim != 2:
        raise InputError("this is a stack of models or batches; map over it with `jax.vmap`")
    check_columns(model, chunks.outputs.rounded.shape[1], chunks.aux.rounded.shape[1])
    if chunks.output_gaps and (reason := model.needs().complete_outputs):
        raise InputError(f"this model cannot have missing outputs: {reason}")
