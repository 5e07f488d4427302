"""Fingerprints of data, models and settings that are the same in every process."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mrhmm_jax.pytrees import fields_in_use

_PLAIN = bool, int, float, str, bytes, type(None)


def digest(value: Any) -> str:
    found = hashlib.sha256()
    for piece in _pieces(value, ()):
        found.update(piece)
        found.update(b"\0")
    return found.hexdigest()


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_numpy(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def _pieces(value: Any, within: tuple[int, ...]) -> Iterator[Any]:
    if isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.ascontiguousarray(as_numpy(value))
        yield f"{array.dtype}{array.shape}".encode()
        yield array.reshape(-1).view(np.uint8)
    elif id(value) not in within:
        named = value if hasattr(value, "__qualname__") else type(value)
        yield f"{named.__qualname__}(".encode()
        for part in _parts(value):
            yield from _pieces(part, (*within, id(value)))
        yield b")"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        kept, fields = fields_in_use(value), dataclasses.fields(value)
        counted = (each for each in fields if each.name in kept and not each.metadata.get("aid"))
        return [kept[each.name] for each in counted if each.init or each.name[0] != "_"]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        # An optax optimiser keeps its learning rate and all its other settings in closures.
        code = value.__code__
        used = *code.co_consts, *map(value.__globals__.get, code.co_names)
        numbers = [each for each in used if isinstance(each, int | float)]
        return [numbers, value.__defaults__, *map(_contents, value.__closure__ or ())]
    return []


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None
