"""Model files: safetensors, with the structure as JSON in the header. Loading runs no code.

The format is described in docs/formats.md.
"""

import dataclasses
import hashlib
import importlib
import json
import os
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import safetensors
import safetensors.numpy

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.files import replacing
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.model.hmm import HMM

FORMAT = "mrhmm"
FORMAT_VERSION = 1
MAX_BYTES = 8 << 30

PathLike = str | os.PathLike[str]


def save(path: PathLike, model: HMM) -> None:
    """Write a model. If this fails, a file already at `path` is left whole."""
    if not isinstance(model, HMM):
        raise InputError(f"only an HMM can be saved, not a {type(model).__name__}")
    write_file(path, {"model": model})


def load(path: PathLike) -> HMM:
    """Read a model. Classes of your own that it uses must have been defined already."""
    return checked_model(path, read_file(path).get("model"))


def checked_model(path: PathLike, model: Any) -> HMM:
    """The model, once its parts are known to fit together."""
    try:
        if not isinstance(model, HMM):
            raise TypeError("it holds no model")
        outputs, aux = np.zeros((1, len(model.output_units))), np.zeros((1, len(model.aux_units)))
        batch = Sequences(outputs, aux, np.array([1]), ("",)).packed()[0].batch
        eqx.filter_eval_shape(
            lambda: model.totals(batch, model.weights(batch, model.frames(batch)), Sum())
        )
        if any(
            np.isnan(leaf).any()
            for leaf in jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
        ):
            raise ValueError("a parameter is NaN")
    except Exception as error:
        raise InputError(f"{path}: not a usable model: {error}") from None
    return model


def write_file(path: PathLike, contents: dict[str, Any]) -> None:
    """Write a tree of modules, arrays, containers and plain values."""
    arrays: dict[str, np.ndarray] = {}
    structure = json.dumps(_encode(contents, "", arrays))
    header = {"format": FORMAT, "version": str(FORMAT_VERSION), "contents": structure}
    header["digest"] = _digest(structure, arrays)
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, header))


def read_file(path: PathLike) -> dict[str, Any]:
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 30} GiB for a model")
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            header = file.metadata() or {}
            _check_version(path, header)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (safetensors.SafetensorError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: not a model file, or a truncated one ({error})") from None
    if header.get("digest") != _digest(header.get("contents", ""), arrays):
        raise InputError(f"{path}: damaged: its contents do not match their checksum")
    try:
        return dict(_decode(json.loads(header["contents"]), arrays, _module_classes()))
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: cannot be loaded: {error}") from None


def _check_version(path: PathLike, header: dict[str, str]) -> None:
    version = header.get("version", "")
    if header.get("format") != FORMAT or not version.isdecimal() or len(version) > 9:
        raise InputError(f"{path}: a safetensors file, but not a model of this library")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path}: written in format {version}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade mrhmm-jax"
        )


def _digest(structure: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(structure.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _class_name(kind: type) -> str:
    # Our own classes go by bare name, so that they may move between modules.
    ours = kind.__module__.startswith("mrhmm_jax.")
    return kind.__name__ if ours else f"{kind.__module__}:{kind.__qualname__}"


def _module_classes() -> dict[str, type]:
    for package in "mrhmm_jax.emissions", "mrhmm_jax.transitions":
        for module in pkgutil.walk_packages(
            importlib.import_module(package).__path__, f"{package}."
        ):
            importlib.import_module(module.name)

    def descendants(kind: type) -> Iterator[type]:
        for child in kind.__subclasses__():
            yield child
            yield from descendants(child)

    return {_class_name(kind): kind for kind in descendants(eqx.Module)}


def _encode(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, jax.Array | np.ndarray):
        name = place if place not in arrays else f"{place}#{len(arrays)}"
        arrays[name] = np.array(value, order="C")
        return {"array" if isinstance(value, jax.Array) else "numpy": name}
    if isinstance(value, eqx.Module):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"class": _class_name(type(value)), "fields": _encode(fields, place, arrays)["dict"]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        prefix = place + "." * bool(place)
        return {"dict": {key: _encode(item, prefix + key, arrays) for key, item in value.items()}}
    if type(value) in (list, tuple):
        items = [_encode(item, f"{place}.{number}", arrays) for number, item in enumerate(value)]
        return {type(value).__name__: items}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise InputError(
        f"{place} is a {type(value).__name__}, which a model file cannot hold; "
        "keep to arrays, plain values and equinox modules"
    )


def _decode(node: Any, arrays: dict[str, np.ndarray], classes: dict[str, type]) -> Any:
    match node:
        case {"array": name}:
            array = arrays[name]
            kind = float if array.dtype.kind == "f" else array.dtype
            return jax.device_put(array.astype(jax.dtypes.canonicalize_dtype(kind)))
        case {"numpy": name}:
            return arrays[name]
        case {"dict": items}:
            return {key: _decode(item, arrays, classes) for key, item in items.items()}
        case {"list": items}:
            return [_decode(item, arrays, classes) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays, classes) for item in items)
        case {"class": name, "fields": fields}:
            if name not in classes:
                raise ValueError(f"it uses the class {name}; import that before loading")
            return _instance(classes[name], _decode({"dict": fields}, arrays, classes))
        case dict() | list():
            raise ValueError("its structure is not understood")
    return node


def _instance(kind: Any, values: dict[str, Any]) -> Any:
    instance = object.__new__(kind)
    for field in dataclasses.fields(kind):
        value = values.pop(field.name, field.default)
        if value is dataclasses.MISSING:
            raise ValueError(f"{kind.__name__} lacks its field {field.name}")
        object.__setattr__(instance, field.name, value)
    if values:
        raise ValueError(f"{kind.__name__} has no field {', '.join(values)}")
    return instance
