"""Trees of modules as JSON and named arrays. Decoding calls no constructor and no named code."""

import dataclasses
import importlib
import pkgutil
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mrhmm_jax.data.units import Units, split_float
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.pytrees import as_float, fields_in_use

DTYPES = {"bool", "float16", "float32", "float64"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_CENTRE = "rounded_centre", "centre_remainder"
_UPGRADE = "upgrade mrhmm-jax"
_NAME_IT = (
    "pass `like=` a model built with it, or name a recogniser's family: --family FILE.py:NAME"
)


def _class_name(kind: type) -> str:
    # Our own classes go by bare name, so that they may move between modules.
    ours = kind.__module__.startswith("mrhmm_jax.")
    return kind.__name__ if ours else f"{kind.__module__}:{kind.__qualname__}"


def module_classes() -> dict[str, type]:
    """The equinox modules that have been defined so far, but for equinox's own machinery."""

    def descendants(kind: Any) -> Iterator[type]:
        for child in kind.__subclasses__():
            yield child
            yield from descendants(child)

    kinds = descendants(eqx.Module)
    return {
        _class_name(kind): kind for kind in kinds if not kind.__module__.startswith("equinox._")
    }


class Code:
    """The functions and classes of a user's model, which a file only names.

    They are found at the same place in the model `like`, or else among those that are `named`.
    """

    def __init__(self, like: Any = None, named: Mapping[str, Any] | None = None) -> None:
        self.functions: dict[str, Any] = {}
        self.classes, self._named = module_classes(), named or {}
        encode({"model": like}, "", {}, self)

    def module_class(self, name: str) -> type:
        # A file that is run as a script defines its classes in another module than when imported.
        own = self._named.get(name.partition(":")[2])
        if isinstance(own, type) and issubclass(own, eqx.Module):
            return own
        if name not in self.classes:
            folders = importlib.import_module("mrhmm_jax.families").__path__
            for module in pkgutil.walk_packages(folders, "mrhmm_jax.families."):
                importlib.import_module(module.name)
            self.classes = module_classes() | self.classes
        if name not in self.classes:
            advice = f"import that before loading, or {_NAME_IT}" if ":" in name else _UPGRADE
            raise ValueError(f"it uses the class {name}; {advice}")
        return self.classes[name]

    def function(self, place: str, name: str) -> Any:
        if place not in self.functions and name in self._named:
            return self._named[name]
        if place not in self.functions:
            raise ValueError(f"it uses the function {name} as {place}; {_NAME_IT}")
        if (given := _function_name(self.functions[place])) != name:
            message = f"the model was saved with {name} as {place}, and is loaded with {given}"
            warnings.warn(message, DataWarning, stacklevel=2)
        return self.functions[place]


def _function_name(function: Any) -> str:
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__))


def encode(value: Any, place: str, arrays: dict[str, np.ndarray], code: Code | None = None) -> Any:
    """`code` is told of the functions and classes that are met."""
    if isinstance(value, jax.Array | np.ndarray):
        name = place if place not in arrays else f"{place}#{len(arrays)}"
        if value.dtype.name not in DTYPES:
            raise InputError(f"{place} is of type {value.dtype}, which a model file cannot hold")
        arrays[name] = np.array(value, value.dtype.name, order="C")
        return {"array" if isinstance(value, jax.Array) else "numpy": name}
    if isinstance(value, eqx.Module):
        fields = fields_in_use(value)
        if code is not None:
            code.classes[_class_name(type(value))] = type(value)
        return {
            "class": _class_name(type(value)),
            "fields": encode(fields, place, arrays, code)["dict"],
        }
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        prefix = place + "." * bool(place)
        return {
            "dict": {key: encode(item, prefix + key, arrays, code) for key, item in value.items()}
        }
    if type(value) in (list, tuple):
        items = [
            encode(item, f"{place}.{number}", arrays, code) for number, item in enumerate(value)
        ]
        return {type(value).__name__: items}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if callable(value) and not any(map(eqx.is_array, jax.tree.leaves(value))):
        if code is not None:
            code.functions[place] = value
        return {"function": _function_name(value), "place": place}
    raise InputError(
        f"{place} is a {type(value).__name__}, which a model file cannot hold; "
        "keep to arrays, plain values, functions and equinox modules"
    )


def decode(node: Any, arrays: dict[str, np.ndarray], code: Code) -> Any:
    match node:
        case {"array": name}:
            array = _take(arrays, name)
            kind = float if array.dtype.kind == "f" else array.dtype
            return jax.device_put(array.astype(jax.dtypes.canonicalize_dtype(kind)))
        case {"numpy": name}:
            return _take(arrays, name)
        case {"class": "Units", "fields": fields}:
            # Two floats hold the centre, and a plain cast from float64 would lose the second.
            stored = [arrays[fields[name]["array"]] for name in _CENTRE]
            units = _instance(Units, decode({"dict": fields}, arrays, code))
            if stored[0].itemsize <= units.scale.dtype.itemsize:
                return units
            return Units(*split_float(stored[0] + stored[1]), units.scale, units.headings)
        case {"function": str(name), "place": str(place)}:
            return code.function(place, name)
        case {"dict": items}:
            return {key: decode(item, arrays, code) for key, item in items.items()}
        case {"list": items}:
            return [decode(item, arrays, code) for item in items]
        case {"tuple": items}:
            return tuple(decode(item, arrays, code) for item in items)
        case {"class": name, "fields": fields}:
            return _instance(code.module_class(name), decode({"dict": fields}, arrays, code))
        case dict() | list():
            raise ValueError("its structure is not understood")
    return node


def _take(arrays: dict[str, np.ndarray], name: str) -> np.ndarray:
    """Each array is used once, so a small file cannot unfold into a large model."""
    if name not in arrays:
        raise ValueError(f"the array {name} is missing, or is used twice")
    return arrays.pop(name)


def _instance(kind: Any, values: dict[str, Any]) -> Any:
    instance = object.__new__(kind)
    for field in dataclasses.fields(kind):
        value = values.pop(field.name, field.default)
        if value is dataclasses.MISSING:
            raise ValueError(f"{kind.__name__} lacks its field {field.name}")
        if "stored" in field.metadata and eqx.is_array(value):
            value = as_float(np.asarray(value))
        object.__setattr__(instance, field.name, value)
    if values:
        raise ValueError(f"{kind.__name__} has no field {', '.join(values)}")
    return instance
