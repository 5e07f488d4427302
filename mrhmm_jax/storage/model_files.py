"""Model files: safetensors, with the structure as JSON in the header. Loading runs no code.

The format is described in docs/formats.md.
"""

import hashlib
import json
import math
import os
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.files import PathLike, replacing
from mrhmm_jax.storage.encoding import DTYPES, Code, decode, encode
from mrhmm_jax.storage.validation import check_shapes, check_values

FORMAT = "mrhmm"
FORMAT_VERSION = 1
MAX_BYTES = 8 << 30


def save(path: PathLike, model: HMM) -> None:
    """Save a model as a safetensors file, which holds no code.

    Args:
        path: The file to write. If saving fails, a file already there is left whole.
        model: The model.
    """
    if isinstance(path, HMM):
        raise InputError("the path comes first: save(path, model)")
    check_is_model(model)
    try:
        check_values(model)
    except ValueError as error:
        raise InputError(f"{path}: not saved, since it could not be loaded: {error}") from None
    write_file(path, {"model": model})


def load(path: PathLike, *, like: HMM | None = None) -> HMM:
    """Load a model that `save` wrote. Loading runs no code from the file.

    Classes of your own that the model uses must have been defined already.

    Args:
        path: The file to read.
        like: For a model with functions in it, such as a density or a network's activations, one
            that is built in the same way. Only its code is used.

    Returns:
        The model.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> mr.save("model.mrhmm", model)
        >>> mr.load("model.mrhmm").states
        2
    """
    if like is not None:
        check_is_model(like)
    return checked_model(path, read_file(path, like).get("model"))


def checked_model(path: PathLike, model: Any) -> HMM:
    """The model, once its parts are known to fit together."""
    try:
        if not isinstance(model, HMM):
            raise TypeError("it holds no model")
        check_values(model)
        check_shapes(model)
    except Exception as error:
        raise InputError(f"{path}: not a usable model: {error}") from None
    return model


def write_file(path: PathLike, contents: dict[str, Any]) -> None:
    """Write a tree of modules, arrays, containers and plain values."""
    arrays: dict[str, np.ndarray] = {}
    structure = json.dumps(encode(contents, "", arrays))
    header = {"format": FORMAT, "version": str(FORMAT_VERSION), "contents": structure}
    header["digest"] = _digest(structure, arrays)
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, header))


def read_file(
    path: PathLike, like: HMM | None = None, named: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"the path of a model file is needed, not {type(path).__name__}")
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: not a model file, but a folder, pipe or device")
        if status.st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 30} GiB for a model")
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            header = file.metadata() or {}
            _check_version(path, header)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except InputError:
        raise
    except (safetensors.SafetensorError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}: not a model file, or a truncated one ({error})") from None
    if header.get("digest") != _digest(header.get("contents", ""), arrays):
        raise InputError(f"{path}: damaged: its contents do not match their checksum")
    try:
        _check_arrays(arrays)
        return {**decode(json.loads(header["contents"]), arrays, Code(like, named))}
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


def _check_arrays(arrays: dict[str, np.ndarray]) -> None:
    largest = max([1 << 16, *(array.size for array in arrays.values())])
    for name, array in arrays.items():
        if array.dtype.name not in DTYPES:
            raise ValueError(f"the array {name} is of type {array.dtype}")
        # An empty array takes no room in the file, so nothing else bounds the sizes that it claims.
        if math.prod(filter(None, array.shape)) > largest:
            raise ValueError(f"the array {name} claims the shape {array.shape}")


def _digest(structure: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(structure.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
