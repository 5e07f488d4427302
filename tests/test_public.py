"""What a release offers must stay. Add lines to public.txt, and never change or remove one.

`python -m tests.test_public` prints today's lines.
"""

import argparse
import dataclasses
import importlib
import inspect
import pkgutil
from pathlib import Path

import mrhmm_jax as mr
from docs import listing
from mrhmm_jax import experiments, speech
from mrhmm_jax.cli.parser import build_parser
from mrhmm_jax.speech.recipes.families import FAMILIES
from tests.test_docstrings import METHODS, RESULTS

SPEECH = {
    "corpus.load": ["load_corpus"],
    "corpus.synthetic": ["synthetic_corpus"],
    "corpus.lexicon": ["Lexicon", "read_lexicon"],
    "frontend.extract": ["extract"],
    "frontend.settings": ["FrontEnd"],
    "recognition.language.arpa": ["read_arpa", "write_arpa"],
    "recognition.language.estimation": ["estimate", "uniform"],
    "recognition.search.decoder": ["Search", "rerank"],
    "recognition.scoring": ["by_speaker", "count_errors", "write_trn"],
    "recognition.significance": ["change_interval", "error_interval", "holm", "paired_test"],
    "study.comparison": ["Study", "System"],
    "study.recipe": ["Recipe"],
    "study.splits": ["make_folds"],
    "study.tables": ["error_table"],
}


def signature_lines(name, value):
    yield name
    if value in (mr.InputError, mr.DataWarning, mr.Sequences, mr.Fit):
        return  # Users are given these, and do not make them.
    if dataclasses.is_dataclass(value) and hasattr(value, "__abstractmethods__"):
        return  # An equinox module's fields are pinned by the model files in fixtures.
    for place, each in enumerate(inspect.signature(value).parameters.values()):
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        where = place if each.kind == each.POSITIONAL_OR_KEYWORD else each.kind.description
        yield f"{name} {where} {each.name}" + (f"={each.default!r}" if plain else "")


def offered():
    for name in mr.__all__:
        yield from signature_lines(name, getattr(mr, name))
    for module, names in SPEECH.items():
        for name in names:
            value = getattr(importlib.import_module(f"mrhmm_jax.speech.{module}"), name)
            yield from signature_lines(f"speech.{module}.{name}", value)
    for name in speech.__all__:
        is_pinned = name == "TrainingContext" or any(name in names for names in SPEECH.values())
        lines = signature_lines(f"speech.{name}", getattr(speech, name))
        yield from [next(lines)] if is_pinned else lines
    for name in sorted(set(experiments.__all__) - {"tasks"}):
        is_given = name in (
            "Corpus",
            "Listener",
            "Measured",
            "MultiPassDecoder",
            "Recogniser",
            "Recording",
        )
        lines = signature_lines(f"experiments.{name}", getattr(experiments, name))
        yield from [next(lines)] if is_given else lines
    for owner in experiments.Page, experiments.Runner:
        for name, method in vars(owner).items():
            if not name.startswith("_"):
                yield from signature_lines(f"experiments.{owner.__name__}.{name}", method)
    yield from (f"experiments.tasks.{name}" for name in dir(experiments.tasks) if name.isupper())
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield from (f"mrhmm {command} {flag} {c}".strip() for c in action.choices or [""])
    yield from (f"family {name}" for name in FAMILIES)


def test_the_public_surface_is_the_recorded_one():
    recorded = set(Path(__file__).with_name("public.txt").read_text().splitlines())
    assert recorded - set(offered()) == set(), "these were offered, and must keep working"
    assert set(offered()) - recorded == set(), "add these to public.txt if they are meant"


def in_the_reference():
    """The names that docs/api.md lists. The site has a generated entry for each."""
    return [name for names in listing.reference().values() for name in names]


def test_the_reference_has_every_public_name_once():
    names = [*mr.__all__, *(f"speech.{name}" for name in speech.__all__)]
    names += [f"experiments.{name}" for name in experiments.__all__]
    for module, own in SPEECH.items():
        names += [f"speech.{module}.{name}" for name in own if name not in speech.__all__]
    listed = in_the_reference()
    assert [name for name in names if listed.count(name) != 1] == [], "list these in docs/api.md"


def test_the_reference_has_the_results_and_the_methods():
    members = {
        pkgutil.resolve_name(f"mrhmm_jax.{name}"): listing.MEMBERS.get(name, "").split()
        for name in in_the_reference()
    }
    assert [kind for kind in (*RESULTS, *METHODS) if kind not in members] == []
    for kind, names in METHODS.items():
        assert set(names.split()) <= set(members[kind]), "add them to MEMBERS in docs/listing.py"


def test_the_members_in_the_reference_exist():
    assert set(listing.MEMBERS) <= set(in_the_reference())
    for name, members in listing.MEMBERS.items():
        owner = pkgutil.resolve_name(f"mrhmm_jax.{name}")
        known = {*dir(owner), *inspect.get_annotations(owner)}
        assert set(members.split()) <= known, name


if __name__ == "__main__":
    print("\n".join(offered()))
