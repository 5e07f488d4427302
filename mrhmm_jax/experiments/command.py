"""The flags that every script has, and where its files go."""

import argparse
import contextlib
import inspect
import json
import subprocess
import sys
import warnings
from collections.abc import Callable, Collection
from pathlib import Path

from mrhmm_jax.cli.console import Console
from mrhmm_jax.compilation_cache import cache_compilations
from mrhmm_jax.errors import InputError
from mrhmm_jax.experiments.page import Page, results_in
from mrhmm_jax.experiments.pooling import errors_by_repeat
from mrhmm_jax.experiments.runner import Measured, Runner
from mrhmm_jax.experiments.tasks import Task
from mrhmm_jax.files import source_digest
from mrhmm_jax.speech.recipes.user_code import PACKAGE
from mrhmm_jax.speech.study.results import RESULTS_VERSION, Row, versions, write_json
from mrhmm_jax.speech.study.splits import SPLITS

BUILD = Path("build/tables")


def main(
    measure: Callable[[Runner], Measured],
    render: Callable[[Measured, Page], None],
    *,
    quick: Collection[str],
) -> None:
    """Run an experiment's script: measure into NAME.json, then make its page from that file.

    NAME is that of the script in which `measure` stands, whose docstring gives the page its title
    and its opening.

    Args:
        measure: Given a `Runner`, it gives the results as plain values.
        render: Given those and a `Page`, it adds the tables, figures and findings.
        quick: The labels of the rows that `--quick` runs.
    """
    script = Path(inspect.getfile(measure))
    about = inspect.cleandoc(measure.__globals__["__doc__"] or script.stem)
    options, console = _options(script.name), Console(False)
    own = "quick" if options.quick else "own" if options.corpus else None
    folder = options.out or (BUILD / own if own else script.parent / "results")
    stored, warnings.showwarning = folder / f"{script.stem}.json", console.warn
    runner = Runner(
        instead=[Task(Path(name).name, name, options.split) for name in options.corpus or ()],
        lexicon=options.lexicon,
        quick=quick if options.quick else None,
        folder=None if options.quick else BUILD / "stages",
        progress=console.progress,
    )
    try:
        if not options.render:
            cache_compilations()
            origin, measured = _origin(script), measure(runner)
            rows = (row for _, results in results_in(measured) for row in results["rows"])
            seeds = sorted({seed for row in rows if "settings" in row for seed in _seeds(row)})
            write_json(stored, {"format": RESULTS_VERSION, **origin, "seeds": seeds, **measured})
        measured, page = _read(stored), Page(folder, script.stem, about)
        render(measured, page)
        page.write(measured, None if own else script.parent / "readings" / f"{script.stem}.md")
    except (InputError, FileNotFoundError) as error:
        sys.exit(console.fail([error]))
    console.say(f"wrote {stored.with_suffix('.md')}")


def _seeds(row: Row) -> range:
    first = row["settings"]["seed"]
    return range(first, first + len(errors_by_repeat(row)))


def _options(program: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=program)
    parser.add_argument("--corpus", action="append", help="run on this corpus instead")
    parser.add_argument("--split", choices=SPLITS, help="of --corpus")
    parser.add_argument("--lexicon", type=Path, help="of --corpus")
    parser.add_argument("--quick", action="store_true", help="a few rows on synthetic speech")
    parser.add_argument("--render", action="store_true", help="only redraw from the JSON")
    parser.add_argument("--out", type=Path, help="results beside the script, or in build/tables")
    options = parser.parse_args()
    if options.quick and options.corpus:
        parser.error("--quick runs on synthetic speech, so it takes no --corpus")
    if (options.lexicon or options.split) and not options.corpus:
        parser.error("--lexicon and --split go with --corpus")
    return options


def _read(path: Path) -> Measured:
    try:
        measured = json.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path}: is not a result file: {error}") from None
    if not isinstance(measured, dict) or measured.get("format") != RESULTS_VERSION:
        raise InputError(f"{path}: is not a result file of format {RESULTS_VERSION}")
    return measured


def _origin(script: Path) -> Measured:
    """The commit is that of the script's repository, if it is in one."""

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(script.parent), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    commit = None
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        commit = git("rev-parse", "HEAD")
        commit += "-modified" * bool(git("status", "--porcelain", "--", ":/*.py"))
    return {"commit": commit, "source": source_digest(PACKAGE), "versions": versions()}
