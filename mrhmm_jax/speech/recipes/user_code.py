"""A user's own Python: loaded when they name it, and recognised again when it has not changed."""

import hashlib
import importlib.util
import inspect
import json
import sys
import traceback
import uuid
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

from mrhmm_jax.errors import InputError

PACKAGE = Path(__file__).parents[2]
_MOST_NESTING = 6


def load_object(reference: str) -> Any:
    """What `FILE.py:NAME` names. The file is run once, and may import those beside it."""
    file, _, name = reference.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"{file}: no such file; name a family of your own as FILE.py:NAME")
    module = _module(Path(file).resolve())
    if not hasattr(module, name):
        raise InputError(f"{file}: defines nothing called {name!r}")
    return getattr(module, name)


@cache
def _module(path: Path) -> ModuleType:
    # It must not stand in for a library that happens to have its name.
    is_taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names
    name = f"{path.stem}_{fingerprint(str(path))[:8]}" if is_taken else path.stem
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise InputError(f"{path}: is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    try:
        # From the source, since stored bytecode misses an edit within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        del sys.modules[name]
        lines = [
            e.lineno for e in traceback.extract_tb(error.__traceback__) if e.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    return module


def definitions(function: Any) -> dict[str, Any]:
    """JAX's activations, and what the function's file holds that is defined in it or beside it."""
    import equinox as eqx
    import jax

    function = inspect.unwrap(getattr(function, "func", function))
    folder = (source := _source_file(function)) and source.parent
    activations = [own for name, own in vars(jax.nn).items() if not name.startswith("_")]
    activations.append(
        inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default
    )
    own = [
        each
        for each in getattr(function, "__globals__", {}).values()
        if callable(each) and (file := _source_file(each)) and file.parent == folder
    ]
    named = (each for each in (*activations, *own) if callable(each))
    return {getattr(each, "__name__", type(each).__name__): each for each in named}


def fingerprint(value: Any) -> str:
    """Of plain values, of objects that have a `fingerprint`, and of functions by their files."""
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:32]


def _plain(value: Any, nesting: int = 0) -> Any:
    """`nesting` counts the functions that enclose it, since one may enclose itself."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(own := getattr(value, "fingerprint", None), str):
        return own
    if isinstance(value, Mapping):
        return {str(name): _plain(each, nesting) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each, nesting) for each in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, partial):
        return _plain([value.func, value.args, value.keywords], nesting)
    if callable(value) and (file := _source_file(value)) and nesting < _MOST_NESTING:
        if file.is_relative_to(PACKAGE):  # The cache knows the package's own source.
            return value.__qualname__
        with suppress(ValueError):  # A variable that it encloses has no value yet.
            cells = getattr(value := inspect.unwrap(value), "__closure__", None) or ()
            enclosed = _plain([cell.cell_contents for cell in cells], nesting + 1)
            return [value.__qualname__, _sources(file), enclosed]
    return _token(_Identity(value))


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return bool(self.value is other.value)


@cache
def _token(value: _Identity) -> str:
    """What cannot be read, such as a function typed at a prompt, is never taken for another."""
    return uuid.uuid4().hex


def _source_file(value: Any) -> Path | None:
    with suppress(TypeError, OSError):
        if (file := Path(inspect.getfile(inspect.unwrap(value)))).is_file():
            return file.resolve()
    return None


def _sources(file: Path) -> str:
    """A digest of the file, and of the modules beside it that have been imported."""
    loaded = (getattr(each, "__dict__", {}).get("__file__") for each in list(sys.modules.values()))
    beside = {Path(name) for name in loaded if name and str(name).startswith(str(file.parent))}
    files = sorted(
        each for each in {file, *beside} if each.parent == file.parent and each.is_file()
    )
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()
