"""Runs a script's systems on its tasks, or on what the user put in their place."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from mrhmm_jax.errors import DataWarning, InputError, check_count
from mrhmm_jax.experiments.pooling import pooled
from mrhmm_jax.experiments.tasks import SYNTHETIC, Task
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.corpus.letters import named_lexicon
from mrhmm_jax.speech.corpus.load import load_corpus, with_lexicon
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.recipes.pipeline import Progress
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.study.comparison import Study, System
from mrhmm_jax.speech.study.phones import classify_phones
from mrhmm_jax.speech.study.results import Results
from mrhmm_jax.speech.study.splits import Fold, make_folds, usual_split

Measured = dict[str, Any]
"""A paper's counts, as `Runner` gathers them and its JSON file holds them."""
Systems = Sequence[System] | Callable[[Corpus], Sequence[System]]
_Run = tuple[Study, Sequence[System], list[Fold]]

SEED = re.compile(r", seed \d+$")


def reseeded(
    systems: Sequence[System], baseline: str, system: str, seeds: Sequence[int] = (1, 2)
) -> list[System]:
    """Further rows, in which two systems meet again under other seeds.

    `Page.finding` pools them. The `repeats` of `Runner.compare` vary the split too.

    Args:
        systems: The rows that hold both.
        baseline: The label of one.
        system: The label of the other.
        seeds: A pair of rows is made for each.

    Returns:
        The new rows.
    """
    recipes = {each.label: each._replace(probe=None) for each in systems}
    return [
        recipes[label]._replace(
            label=f"{label}, seed {seed}",
            recipe=recipes[label].recipe.but(seed=seed),
            against=f"{baseline}, seed {seed}",
        )
        for seed in seeds
        for label in (baseline, system)
    ]


class Runner:
    """Runs a script's systems on its tasks. `main` makes one from the command line's flags.

    Args:
        instead: Tasks that replace every list of them.
        lexicon: The path of a lexicon for every corpus, or "letters".
        quick: The labels of the only rows to run, briefly and on synthetic speech.
        folder: Where finished stages are kept.
        progress: Called with a line about each stage.
    """

    def __init__(
        self,
        *,
        instead: Sequence[Task] = (),
        lexicon: Path | None = None,
        quick: Collection[str] | None = None,
        folder: Path | None = None,
        progress: Progress = lambda message: None,
    ) -> None:
        self._instead = instead if quick is None else [SYNTHETIC]
        self._lexicon, self._quick, self._folder, self._progress = lexicon, quick, folder, progress
        self._corpus = cache(self._load)

    def compare(
        self,
        tasks: Sequence[Task],
        systems: Systems,
        language: str | None = None,
        *,
        repeats: int = 1,
    ) -> dict[str, Results]:
        """Count each system's errors on each task.

        Args:
            tasks: The corpora with their splits.
            systems: The rows, or a function of the corpus that gives them.
            language: As for `Study`. It applies to continuous speech only.
            repeats: How many times to train and test. Each further time has the next seed, both for
                training and for `make_folds`. The counts are pooled, and intervals and tests then
                allow for the noise of training.

        Returns:
            The results of each task, by its title.
        """
        found = {}
        for task, runs in self._prepared(tasks, systems, language, repeats):
            settings = task._replace(corpus=Path(task.corpus).name)._asdict()
            results = pooled([study.compare(own, folds) for study, own, folds in runs])
            found[task.title] = {"settings": settings, **results}
        return found

    def classify_phones(
        self,
        tasks: Sequence[Task],
        systems: Systems,
        classes: Mapping[str, Collection[str]],
        *,
        repeats: int = 1,
    ) -> dict[str, dict[str, Results]]:
        """Count each system's errors in classifying phone segments.

        A corpus with no phone labels is model-labelled, by a plain HMM of the training fold.

        Args:
            tasks: The corpora with their splits.
            systems: The rows, or a function of the corpus that gives them.
            classes: The phones of each class, in lower case, by its name.
            repeats: As for `compare`.

        Returns:
            For each task by title, the results of each class and of "all".
        """
        found = {}
        for task, runs in self._prepared(tasks, systems, None, repeats):
            each = [classify_phones(*run, classes, System("aligner", Recipe())) for run in runs]
            names = [name for name in each[0] if all(name in own for own in each)]
            by_class = {name: pooled([own[name] for own in each]) for name in names}
            for name in by_class.keys() - {"all"}:
                del by_class[name]["utterances"]  # They are those of "all", as are the settings.
                for row in by_class[name]["rows"]:
                    del row["settings"]
            found[task.title] = by_class
        return found

    def _prepared(
        self, tasks: Sequence[Task], systems: Systems, language: str | None, repeats: int
    ) -> Iterator[tuple[Task, Iterator[_Run]]]:
        check_count("repeats", repeats)
        for task in self._instead or tasks:
            try:
                corpus = self._corpus(task.corpus)
            except InputError as error:
                if not task.optional:
                    raise
                warnings.warn(f"left out {task.title}: {error}", DataWarning, stacklevel=3)
                continue
            if task.training_only:
                training = tuple(dataclasses.replace(each, split=None) for each in corpus.train)
                corpus = dataclasses.replace(corpus, utterances=training)
            if own := self._chosen(systems(corpus) if callable(systems) else systems):
                own = [each._replace(post_hoc=each.post_hoc and not task.fresh) for each in own]
                yield task, self._runs(task, corpus, own, language, repeats)

    def _runs(
        self,
        task: Task,
        corpus: Corpus,
        systems: Sequence[System],
        language: str | None,
        repeats: int,
    ) -> Iterator[_Run]:
        split = task.split or usual_split(corpus)
        for repeat in range(repeats):
            folds = make_folds(corpus, split, task.folds, task.takes, seed=repeat)
            if task.divided:
                folds = [fold._replace(test=fold.test[repeat::repeats]) for fold in folds]
            own = [e._replace(recipe=e.recipe.but(seed=e.recipe.seed + repeat)) for e in systems]
            study = self._study(corpus, language, f", repeat {repeat + 1}" * (repeats > 1))
            yield study, own, folds
            if study.failures:
                raise next(iter(study.failures.values()))

    def _chosen(self, systems: Sequence[System]) -> Sequence[System]:
        if self._quick is None:
            return systems
        return [
            each._replace(recipe=each.recipe.but(iterations=2, tolerance=None))
            for each in systems
            if SEED.sub("", each.label) in self._quick
        ]

    def _load(self, name: str) -> Corpus:
        corpus = load_corpus(name) if self._quick is None else synthetic_corpus(voices=3, takes=3)
        if self._lexicon:
            corpus = with_lexicon(corpus, named_lexicon(self._lexicon))
            return dataclasses.replace(corpus, use_lexicon=True)
        return corpus

    def _study(self, corpus: Corpus, language: str | None, turn: str) -> Study:
        return Study(
            corpus,
            language=None if corpus.isolated else language,
            folder=self._folder,
            progress=lambda message: self._progress(f"{Path(corpus.name).name}{turn}: {message}"),
        )
