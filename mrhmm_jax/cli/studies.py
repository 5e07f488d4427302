"""`mrhmm train`, `compare` and `sweep`."""

import argparse
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mrhmm_jax.cli.console import Console
from mrhmm_jax.cli.corpora import open_corpus
from mrhmm_jax.cli.flags import given, grid_of, recipe_of
from mrhmm_jax.errors import InputError
from mrhmm_jax.files import check_writable, write_text
from mrhmm_jax.speech.corpus.letters import named_lexicon
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recipes.settings import SETTINGS, Recipe
from mrhmm_jax.speech.recognition.language.arpa import read_arpa_once
from mrhmm_jax.speech.recognition.recogniser import Recogniser, load_recogniser, save_recogniser
from mrhmm_jax.speech.study.comparison import Study, System
from mrhmm_jax.speech.study.results import Results, write_json
from mrhmm_jax.speech.study.splits import make_folds, usual_split
from mrhmm_jax.speech.study.sweeping import sweep_corpus, sweep_csv
from mrhmm_jax.speech.study.tables import Table, corpus_name, error_cells, error_table, row_name
from mrhmm_jax.speech.study.trainer import ESTIMATED


def _study(options: argparse.Namespace, console: Console, folder: Path) -> Study:
    """Stages are kept in `folder` until the run ends, so that the same command can resume."""
    check_writable(folder.parent, options.out)
    corpus = open_corpus(options, console, named_lexicon(options.lexicon))
    if options.lm and options.lm not in ESTIMATED:
        read_arpa_once(options.lm)  # A fault in it should show now, not after the training.
    return Study(
        corpus, language=options.lm, folder=folder, progress=console.progress, count=console.count
    )


def _warn_of_unread(
    options: argparse.Namespace, console: Console, study: Study, recipes: Sequence[Recipe]
) -> None:
    filled = (for_corpus(each, study.corpus) for each in recipes)
    families = (family for each in (*recipes, *filled) for family in each.named)
    read = {"freeze_variances"}.union(*(family.settings_read for family in families))
    names = (each.name for each in SETTINGS if each.metadata["group"] == "family")
    for name in sorted(given(options, names).keys() - read):
        console.warn(f"--{name.replace('_', '-')} applies to none of the chosen families")


def _finish(study: Study, console: Console) -> int:
    study.cache.discard()
    return console.fail(f"{error} (left out)" for error in study.failures.values())


def _write(folder: Path, results: Results, plot: str) -> None:
    from mrhmm_jax.speech.study.figures import plot_errors

    write_json(folder / "results.json", results)
    plot_errors(folder / plot, results)


def _save(path: Path, recogniser: Recogniser, recipe: Recipe, console: Console) -> None:
    save_recogniser(path, recogniser)
    if recipe.families:
        try:
            load_recogniser(path, code=recipe.code)
        except InputError as error:
            cause = str(error).partition(";")[0]
            console.warn(f"{cause}; define that at the top level of your file, under that name")


def train(options: argparse.Namespace, console: Console) -> int:
    recipe = recipe_of(options, options.family)
    if options.out.is_dir():
        raise InputError(f"{options.out}: is a folder; --out names the model file")
    study = _study(options, console, options.out.with_name(f".{options.out.name}.stages"))
    _warn_of_unread(options, console, study, [recipe])
    recogniser = study.train(recipe)
    _save(options.out, recogniser, recipe, console)
    for note in recogniser.about["notes"]:
        if not note.startswith("left out"):
            console.warn(note)
    if choice := recogniser.about.get("best"):
        console.result(f"best chose {choice['chose']}")
    model, settings = recogniser.model, recogniser.about["settings"]
    console.result(
        f"{options.out}: {settings['family']}, {len(recogniser.inventory.lexicon)} words, "
        f"{model.states} states, {model.parameter_count():,} parameters"
        + ", trained on synthetic speech"
        * study.corpus.synthetic
    )
    return _finish(study, console)


def compare(options: argparse.Namespace, console: Console) -> int:
    recipes = [recipe_of(options, family) for family in options.families]
    systems = [System(recipe.family, recipe) for recipe in recipes]
    if not systems:
        raise InputError("--families names no family")
    study = _study(options, console, options.out / ".stages")
    _warn_of_unread(options, console, study, [each.recipe for each in systems])
    split = options.split or usual_split(study.corpus)
    folds = make_folds(study.corpus, split, options.folds, options.takes)
    results = study.compare(systems, folds)
    results["settings"] = {"split": split, "folds": len(folds), "takes": options.takes}
    _write(options.out, results, "errors.png")
    console.result(f"{corpus_name(results)}, split: {split}\n{error_table(results).text()}")
    for row in results["rows"]:
        for flags, count in Counter(fold.get("best") for fold in row["folds"]).items():
            if flags:
                console.result(f"{row['label']} chose {flags} in {count} of {len(folds)} folds")
    console.say(f"wrote {options.out / 'results.json'} and {options.out / 'errors.png'}")
    return _finish(study, console)


def sweep(options: argparse.Namespace, console: Console) -> int:
    recipe = recipe_of(options, options.family)
    grid = grid_of(options.grid, recipe)
    for name, values in grid.items():
        for value in values:
            recipe.but(**{name: value})  # It checks the value.
    study = _study(options, console, options.out / ".stages")
    families = grid.get("family", [recipe.family])
    _warn_of_unread(options, console, study, [recipe.but(family=each) for each in families])
    results, best = sweep_corpus(study, recipe, grid, options.folds, options.restarts)
    _write(options.out, results, "sweep.png")
    write_text(options.out / "sweep.csv", sweep_csv(results))
    _save(options.out / "best.mrhmm", study.train(best), best, console)
    rows = []
    for row in results["rows"]:
        if "failure" in row:
            console.warn(f"{row['label']} failed: {row['failure']}")
        else:
            criteria = (
                f"{row['held_out_log_likelihood']:.3f}",
                *(f"{row[name]:.0f}" if name in row else "" for name in ("aic", "bic")),
            )
            rows.append([row_name(row), *error_cells(row)[:3], *criteria])
    header = "settings", "errors", "rate", "95% interval", "log-lik/frame", "AIC", "BIC"
    title = f"{corpus_name(results)}, ranked by errors on held-out training utterances"
    console.result(f"{title}\n{Table(header, rows).text()}")
    console.say(f"wrote sweep.csv, sweep.png, results.json and best.mrhmm in {options.out}")
    return _finish(study, console)
