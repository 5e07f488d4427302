"""A grid of recipes, trained together and ranked by errors on held-out training speakers."""

import csv
import dataclasses
import io
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import mrhmm_jax as mr
from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recognition.alignment import transcribed
from mrhmm_jax.speech.recognition.decoding import MultiPassDecoder, best_words, given_transcripts
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.study.comparison import Study, System
from mrhmm_jax.speech.study.results import Results, Row
from mrhmm_jax.speech.study.splits import make_folds, usual_split
from mrhmm_jax.spreadsheets import spreadsheet_text


def sweep_corpus(
    study: Study, recipe: Recipe, grid: Mapping[str, Sequence[Any]], folds: int, restarts: int
) -> tuple[Results, Recipe]:
    """The rows, best first, and the best recipe. The corpus's test utterances play no part."""
    check_count("restarts", restarts)
    if restarts > 1:
        if "seed" in grid:
            raise InputError("restarts are seeds, so give either restarts or a grid of seeds")
        grid = {**grid, "seed": range(recipe.seed, recipe.seed + restarts)}
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    by_label = {_label(point): point for point in points}
    systems = [System(label, recipe.but(**point), probe=_fit) for label, point in by_label.items()]
    unsplit = tuple(dataclasses.replace(each, split=None) for each in study.corpus.train)
    training = dataclasses.replace(study.corpus, utterances=unsplit)
    made = make_folds(training, usual_split(training), folds)
    results = study.compare(systems, made, together=True, tolerant=True)
    results["settings"] = {"split": usual_split(training), "folds": len(made), "grid": points}
    for row in results["rows"]:
        row["grid"] = by_label[row["label"]]
        row |= _criteria(row) if "folds" in row else {}
    results["rows"].sort(key=lambda row: row.get("errors", math.inf))
    if "failure" in (best := results["rows"][0]):
        raise InputError(f"every member of the sweep failed: {best['failure']}")
    return results, recipe.but(**best["grid"])


def _label(point: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={_text(value)}" for name, value in point.items()) or "defaults"


def _text(value: Any) -> str:
    return "+".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _fit(recogniser: Recogniser, decoder: MultiPassDecoder, training: object) -> dict[str, float]:
    guesses = [best_words(ranking) for ranking in decoder.recognise(recogniser)]
    recogniser, recordings = given_transcripts(recogniser, decoder.recordings, guesses)
    missing = recogniser.inventory.lexicon.missing
    known = [each for each in recordings if not missing([each.utterance.words])]
    totals, frames = np.zeros(0), np.zeros(0)
    if known:
        data = recogniser.inputs.read(recordings)[[each in known for each in recordings]]
        data = transcribed(data, recogniser.inventory, [each.utterance.words for each in known])
        totals, frames = np.asarray(mr.log_likelihood(recogniser.model, data), float), data.lengths
    return {
        "held_out": float(totals[totals > -np.inf].sum()),
        "held_out_frames": int(frames[totals > -np.inf].sum()),
        "training": recogniser.about["log_likelihood"],
        "training_frames": recogniser.about["frames"],
    }


def _criteria(row: Row) -> Row:
    """The held-out log-likelihood of a frame, and the folds' mean AIC and BIC."""
    folds = [fold["measured"] | fold for fold in row["folds"]]
    column = {name: np.array([fold[name] for fold in folds]) for name in folds[0]}
    held_out = column["held_out"].sum() / max(column["held_out_frames"].sum(), 1)
    if None in column["training"]:  # A family that trains itself has no likelihood to give.
        return {"held_out_log_likelihood": held_out}
    deviance, parameters = -2 * column["training"], column["parameters"]
    return {
        "held_out_log_likelihood": held_out,
        "aic": float(np.mean(deviance + 2 * parameters)),
        "bic": float(np.mean(deviance + np.log(column["training_frames"]) * parameters)),
    }


def sweep_csv(results: Results) -> str:
    measures = (
        "errors",
        "total",
        "error_rate",
        "held_out_log_likelihood",
        "aic",
        "bic",
        "parameters",
    )
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*results["rows"][0]["grid"], *measures, "failure"])
    for row in results["rows"]:
        cells = [*row["grid"].values(), *(row.get(name, "") for name in (*measures, "failure"))]
        writer.writerow(
            c if isinstance(c, int | float) else spreadsheet_text(_text(c)) for c in cells
        )
    return text.getvalue()
