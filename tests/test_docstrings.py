"""The docstrings are the reference: they name every argument, and their examples run."""

import ast
import doctest
import inspect
import re
from collections import defaultdict
from pathlib import Path
from typing import NoReturn, Unpack, get_args, get_origin

import jax
import numpy as np
import pytest

import mrhmm_jax
import mrhmm_jax.experiments
import mrhmm_jax.speech
from mrhmm_jax.core.hmm import Statistics
from mrhmm_jax.core.parts import Part
from mrhmm_jax.families.density.frame import Frame
from mrhmm_jax.inference import chains
from mrhmm_jax.queries.filtering import Filtered
from mrhmm_jax.queries.forecasting import Forecast
from mrhmm_jax.queries.sampling import Sample
from mrhmm_jax.reports.bootstrap import RatioTest
from mrhmm_jax.reports.intervals import Interval
from mrhmm_jax.reports.parameters import Parameters
from mrhmm_jax.sweeps.results import Sweep

MODULES = mrhmm_jax, mrhmm_jax.speech, mrhmm_jax.experiments

# Users are given these, and do not import them.
RESULTS = (
    *(chains.Path, chains.Posterior, Filtered, Forecast, Frame, Interval),
    *(Parameters, RatioTest, Sample, Statistics, Sweep),
)
# The methods that users call or override.
METHODS = {
    Part: "needs update log_prior constrained reinitialise fit_warnings check data_warnings "
    "describe parameter_count",
    mrhmm_jax.Emission: "scores statistics sample moments cdf_bounds tail_bounds needs",
    mrhmm_jax.Transitions: "usual_exits log_transitions successors statistics",
    mrhmm_jax.Frames: "of_sequence with_outputs columns has_earlier",
    mrhmm_jax.Sequences: "split",
    Frame: "has_earlier",
    Sweep: "to_csv",
}

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if inspect.isclass(value := getattr(module, name)) or inspect.isroutine(value)
}
PUBLIC |= {kind.__name__: kind for kind in RESULTS}
PUBLIC |= {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind, names in METHODS.items()
    for name in names.split()
}


def own_docstring(value):
    """Neither an inherited one, nor the signature that a dataclass or named tuple makes up."""
    text = inspect.cleandoc(value.__doc__ or "")
    return "" if text.startswith(f"{value.__name__}(") else text


def section(value, *titles):
    pattern = rf"^(?:{'|'.join(titles)}):\n((?:    .*\n?)+)"
    return "\n".join(re.findall(pattern, own_docstring(value), re.MULTILINE))


def arguments(value):
    if not inspect.isclass(value):
        given = inspect.signature(value).parameters
    elif hasattr(value, "_fields"):
        given = value._fields
    else:
        is_written = inspect.isfunction(value.__init__) and value.__init__.__name__ == "__init__"
        given = inspect.signature(value.__init__).parameters if is_written else ()
    return [name for name in given if name != "self" and not name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_begins_with_a_summary_line(name):
    summary = own_docstring(PUBLIC[name]).split("\n\n")[0]
    assert summary.endswith(".") and "\n" not in summary


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_every_argument(name):
    value = PUBLIC[name]
    named = re.findall(r"^    \**(\w+): ", section(value, "Args", "Attributes"), re.MULTILINE)
    assert [own for own in arguments(value) if own not in named] == []
    if not inspect.isclass(value):
        assert named == arguments(value), "these are not the arguments, in their order"


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isroutine(PUBLIC[name])])
def test_a_docstring_gives_the_options_and_the_result(name):
    value = PUBLIC[name]
    signature = inspect.signature(value)
    for argument in signature.parameters.values():
        if get_origin(argument.annotation) is Unpack:
            options = get_args(argument.annotation)[0].__annotations__
            assert [own for own in options if f"`{own}`" not in section(value, "Args")] == []
    if signature.return_annotation not in (None, "None", NoReturn):
        assert section(value, "Returns", "Yields")


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in own_docstring(PUBLIC[name])])
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example", "jax": jax, "np": np, "mr": mrhmm_jax}
    example = doctest.DocTestParser().get_doctest(own_docstring(PUBLIC[name]), scope, name, None, 0)
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not failed, "".join(report)


def test_no_two_classes_share_a_name():
    package, places = Path(mrhmm_jax.__file__).parent, defaultdict(list)
    for path in sorted(package.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(path.relative_to(package).as_posix())
    shared = [f"{name}: {', '.join(own)}" for name, own in places.items() if len(own) > 1]
    assert not shared, "\n".join(shared)
