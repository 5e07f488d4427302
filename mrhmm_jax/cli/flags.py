"""Flags made from the fields of a recipe and of the front end, and the recipe made from them."""

import argparse
import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import Any

from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.family import Family
from mrhmm_jax.speech.recipes.settings import SETTINGS, Recipe, setting_type

_FRONT_END_HELP = {
    "sample_rate": "in Hz; by default the corpus's, up to 16000",
    "window": "seconds (0.025)",
    "shift": "seconds (0.01, or that of your own --outputs)",
    "filters": "in the filter bank (23)",
    "low_hz": "lower edge of the filter bank (20)",
    "high_hz": "upper edge of the filter bank (half the sample rate)",
    "cepstra": "coefficients, with c0 (13)",
    "deltas": "orders of deltas (1; 2 for continuous speech; 0 for your own --outputs)",
    "pitch": "autocorrelation, cepstrum or sift",
    "min_f0": "Hz (60)",
    "max_f0": "Hz (600)",
    "low_band_from_hz": "(50)",
    "low_band_to_hz": "(600)",
    "normalise": "the outputs by peak, utterance or speaker (peak; speaker for continuous speech)",
    "normalise_aux": "the same for the other tracks (peak)",
    "trim": "cut long silence from both ends (on)",
}


_OWN_FAMILY = re.compile(r"[^,+]+\.py:\w+")


def comma_list(text: str) -> tuple[str, ...]:
    return tuple(part.strip() for part in text.split(",") if part.strip())


def _add(group: Any, name: str, kind: Any, help: str, **options: Any) -> None:
    if kind is bool:
        options["action"] = argparse.BooleanOptionalAction
    else:
        options["type"] = comma_list if kind is tuple else kind
        if not options.get("choices"):
            options["metavar"] = {int: "N", float: "X"}.get(kind, "NAME")
    group.add_argument("--" + name.replace("_", "-"), help=help, **options)


def add_front_end(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("front end")
    for field in dataclasses.fields(FrontEnd):
        kind = field.type if field.type in (int, bool, str) else float
        _add(group, field.name, kind, _FRONT_END_HELP[field.name])


def add_settings(parser: argparse.ArgumentParser, *names: str) -> None:
    """The named settings of a recipe, or all of them."""
    groups: dict[str, Any] = {}
    for field in SETTINGS:
        if not names or field.name in names:
            title, default = field.metadata["group"], field.default
            if title not in groups:
                groups[title] = parser.add_argument_group(title)
            shown = ",".join(default) if isinstance(default, tuple) else default
            help = field.metadata["help"] + f" ({shown})" * (not names and default is not None)
            options = {"choices": field.metadata["choices"]} if field.metadata["choices"] else {}
            _add(groups[title], field.name, setting_type(field.name), help, **options)


def given(options: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def front_end_of(options: argparse.Namespace) -> dict[str, Any]:
    return given(options, _FRONT_END_HELP)


def named_families(texts: Iterable[str]) -> dict[str, Family]:
    """The user's own, by the `FILE.py:NAME` with which these texts name each."""
    from mrhmm_jax.speech.recipes.user_code import load_object

    references = (each.strip() for text in texts for each in _OWN_FAMILY.findall(text))
    found = {each: load_object(each) for each in references}
    for reference, family in found.items():
        if not isinstance(family, Family):
            raise InputError(f"{reference}: is a {type(family).__name__}, not a `Family`")
    if len({each.name for each in found.values()}) < len(set(found.values())):
        raise InputError(f"two of {', '.join(found)} have the same name")
    return found


def code_of(options: argparse.Namespace) -> dict[str, Any]:
    """What a model file may use of the families that --family names."""
    families = named_families([options.family or ""]).values()
    return {name: own for family in families for name, own in family.code.items()}


def _by_name(text: str) -> str:
    return _OWN_FAMILY.sub(lambda found: named_families([found[0]]).popitem()[1].name, text)


def recipe_of(options: argparse.Namespace, family: str) -> Recipe:
    """It knows every family of the user's that the command names, and takes their settings."""
    settings = given(options, (field.name for field in SETTINGS))
    if options.lexicon:
        settings.setdefault("units", "phones")
    axes = [axis.partition("=")[2] for axis in getattr(options, "grid", ())]
    own = named_families([family, *getattr(options, "families", ()), *axes])
    recipe = Recipe(
        _by_name(family), front_end=front_end_of(options), families=(*own.values(),), **settings
    )
    for name, values in grid_of(options.set, recipe, "--set").items():
        if len(values) > 1:
            raise InputError(f"--set {name}: give one value; `mrhmm sweep --grid` takes several")
        recipe = recipe.but(**{name: values[0]})
    return recipe


def _truth(text: str) -> bool:
    check_choice("a switch", text.lower(), ("true", "false"))
    return text.lower() == "true"


def _number_or_text(text: str) -> Any:
    for kind in int, float:
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def grid_of(axes: list[str], recipe: Recipe, flag: str = "--grid") -> dict[str, list[Any]]:
    """From texts such as `ridge=0,1,10` and `aux=log-f0,low-band,log-f0+low-band`."""
    grid, own = {}, recipe.own_settings
    for axis in axes:
        name, _, values = axis.partition("=")
        name = name.strip().replace("-", "_")
        check_choice(f"a {flag} setting", name, ["family", *(e.name for e in SETTINGS), *own])
        # A user's setting has the type of its default, but a whole number may stand for any.
        kind = type(own[name]) if name in own else setting_type(name)
        item: Callable[[str], Any] = _number_or_text if name in own else str
        readers: dict[type, Callable[[str], Any]] = {
            bool: _truth,
            str: _by_name,
            tuple: lambda text, item=item: tuple(map(item, text.split("+"))),  # type: ignore[misc]
        }
        read = readers.get(kind, item if name in own else kind)
        try:
            grid[name] = [read(value) for value in comma_list(values)]
        except ValueError as error:
            raise InputError(f"{flag} {axis}: {error}") from None
        if kind in (int, float) and any(isinstance(value, str) for value in grid[name]):
            raise InputError(f"{flag} {axis}: {name} is a number")
        if not grid[name]:
            raise InputError(f"{flag} {axis}: give values, as in {name}=A,B")
    return grid
