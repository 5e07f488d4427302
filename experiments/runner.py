"""What every script shares: its flags, its corpora and folds, and where its files go."""

import argparse
import dataclasses
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from experiments.page import Page
from mrhmm_jax.cli.console import Console
from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.corpus.lexicon import read_lexicon
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.study.comparison import Study, System
from mrhmm_jax.speech.study.results import Results, write_json
from mrhmm_jax.speech.study.splits import Fold, make_folds, usual_split

RESULTS, BUILD = Path(__file__).parent / "results", Path("build/tables")

Measured = dict[str, Any]


class Task(NamedTuple):
    """A corpus and the way to split it."""

    title: str
    corpus: str
    split: str | None = None
    folds: int | None = None
    takes: int | None = None


FSDD_ACROSS = Task("FSDD, each speaker left out", "fsdd", "speakers")
FSDD_WITHIN = Task("FSDD, within speakers, 3 takes", "fsdd", "within", takes=3)
AN4_ACROSS = Task("AN4, two folds of speakers", "an4", "speakers", folds=2)
_QUICK = Task("synthetic speech", "synthetic", "official")


class Runner:
    def __init__(self, options: argparse.Namespace) -> None:
        self.quick, self._options, self.console = options.quick, options, Console(False)
        self.corpus = cache(self._corpus)

    def tasks(self, *usual: Task) -> Sequence[Task]:
        """The script's own tasks, unless the user asked for others."""
        options = self._options
        if options.corpus:
            return [Task(Path(name).name, name, options.split) for name in options.corpus]
        return [_QUICK] if self.quick else usual

    def some(self, systems: Sequence[System], *quick: str) -> list[System]:
        """With --quick, only the named rows, trained briefly."""
        if not self.quick:
            return list(systems)
        chosen = [each for each in systems if each.label in quick]
        return [
            each._replace(recipe=each.recipe.but(iterations=2, tolerance=None)) for each in chosen
        ]

    def _corpus(self, name: str) -> Corpus:
        corpus = synthetic_corpus(voices=3, takes=3) if self.quick else load_corpus(name)
        if self._options.lexicon:
            lexicon = read_lexicon(self._options.lexicon)
            return dataclasses.replace(corpus, lexicon=lexicon, use_lexicon=True)
        return corpus

    def study(self, corpus: Corpus, language: str | None = None) -> Study:
        """`language` applies to continuous speech only."""
        return Study(
            corpus,
            language=None if corpus.isolated else language,
            folder=None if self.quick else BUILD / "stages",
            progress=lambda message: self.console.progress(f"{Path(corpus.name).name}: {message}"),
        )

    def folds(self, task: Task) -> list[Fold]:
        corpus = self.corpus(task.corpus)
        return make_folds(corpus, task.split or usual_split(corpus), task.folds, task.takes)

    def compare(
        self, task: Task, systems: Sequence[System], language: str | None = None, **options: Any
    ) -> Results:
        study = self.study(self.corpus(task.corpus), language)
        results = study.compare(systems, self.folds(task), **options)
        if study.failures:
            raise next(iter(study.failures.values()))
        return {"settings": task._replace(corpus=Path(task.corpus).name)._asdict(), **results}


def main(
    name: str, measure: Callable[[Runner], Measured], render: Callable[[Measured, Page], None]
) -> None:
    """Measure into NAME.json, then make everything else from that file."""
    parser = argparse.ArgumentParser(prog=f"python -m experiments.{name}")
    parser.add_argument("--corpus", action="append", help="run on this corpus instead")
    parser.add_argument("--split", choices=("official", "speakers", "within"), help="of --corpus")
    parser.add_argument("--lexicon", type=Path, help="of --corpus")
    parser.add_argument("--quick", action="store_true", help="a few rows on synthetic speech")
    parser.add_argument("--render", action="store_true", help="only redraw from the JSON")
    parser.add_argument("--out", type=Path, help="experiments/results, or under build/tables")
    options = parser.parse_args()
    if options.quick and options.corpus:
        parser.error("--quick runs on synthetic speech, so it takes no --corpus")
    if (options.lexicon or options.split) and not options.corpus:
        parser.error("--lexicon and --split go with --corpus")
    own = "quick" if options.quick else "own" if options.corpus else None
    folder, runner = options.out or (BUILD / own if own else RESULTS), Runner(options)
    warnings.showwarning = runner.console.warn
    try:
        if not options.render:
            write_json(folder / f"{name}.json", {"format": 1, **measure(runner)})
        page = Page(folder, name)
        render(json.loads((folder / f"{name}.json").read_text(encoding="utf-8")), page)
        page.write()
    except (InputError, FileNotFoundError) as error:
        sys.exit(runner.console.fail([error]))
    runner.console.say(f"wrote {folder / name}.md")
