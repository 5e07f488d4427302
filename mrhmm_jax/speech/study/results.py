"""Error counts with intervals and paired tests, as plain JSON. See docs/formats.md."""

import dataclasses
import json
import platform
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrhmm_jax.files import write_text
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance
from mrhmm_jax.speech.recognition.scoring import ErrorCounts, by_speaker, count_errors
from mrhmm_jax.speech.recognition.significance import change_interval, error_interval, paired_test

RESULTS_VERSION = 1

Row = dict[str, Any]
Results = dict[str, Any]


class FoldResult(NamedTuple):
    """What one system did in one fold: the words that it heard in each utterance, by id."""

    words: Mapping[str, str]
    details: dict[str, Any]
    failure: str = ""


def totalled(whole: ErrorCounts) -> Row:
    return {
        "errors": whole.errors,
        **dataclasses.asdict(whole),
        "error_rate": 1 - whole.accuracy,
        "correctness": whole.correctness,
        "accuracy": whole.accuracy,
    }


def scored(counts: Sequence[ErrorCounts], speakers: Sequence[str]) -> Row:
    """The totals of one system, from the counts of each utterance."""
    errors, totals = [each.errors for each in counts], [each.total for each in counts]
    speakers_counts = by_speaker(counts, speakers).items()
    return {
        **totalled(sum(counts, ErrorCounts())),
        "interval": list(error_interval(errors, totals, speakers)),
        "by_speaker": {name: [each.errors, each.total] for name, each in speakers_counts},
        "utterance_errors": errors,
    }


def contrasted(row: Row, baseline: Row, speakers: Sequence[str]) -> Row:
    """The relative reduction in errors from the baseline, and the paired test against it."""
    if row is baseline or "errors" not in row or "errors" not in baseline:
        return {"reduction": None, "reduction_interval": None, "p_value": None}
    counts = row["utterance_errors"], baseline["utterance_errors"]
    low, high = change_interval(*counts, speakers)
    return {
        "reduction_interval": [-high, -low] if baseline["errors"] and high < np.inf else None,
        "reduction": 1 - row["errors"] / baseline["errors"] if baseline["errors"] else None,
        "p_value": paired_test(*counts, speakers),
    }


def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("mrhmm-jax", "jax", "numpy")}
    return {"python": platform.python_version(), **packages}


def gathered(corpus: Corpus, ids: list[str], speakers: list[str], rows: list[Row]) -> Results:
    """Scored rows, each set against the row that it names."""
    by_label = {row["label"]: row for row in rows}
    for row in rows:
        row |= contrasted(row, by_label[row["against"]], speakers)
    return {
        "format": RESULTS_VERSION,
        "corpus": {"name": Path(corpus.name).name, "synthetic": corpus.synthetic},
        "versions": versions(),
        "rows": rows,
        "utterances": {"ids": ids, "speakers": speakers},
    }


def describe(
    corpus: Corpus, tested: Sequence[Utterance], rows: list[Row], outcomes: list[list[FoldResult]]
) -> Results:
    speakers = [each.speaker for each in tested]
    for row, folds in zip(rows, outcomes, strict=True):
        if failure := next((fold.failure for fold in folds if fold.failure), ""):
            row["failure"] = failure
            continue
        heard = {id: words for fold in folds for id, words in fold.words.items()}
        lexicon = corpus.lexicon if row["settings"]["units"] == "phones" else None
        count = partial(count_errors, lexicon=lexicon, unit=row["settings"]["score"])
        counts = [count(each.words, heard[each.id].split()) for each in tested]
        row |= scored(counts, speakers)
        row["parameters"] = round(sum(fold.details["parameters"] for fold in folds) / len(folds))
        row["folds"] = [fold.details for fold in folds]
    results = gathered(corpus, [each.id for each in tested], speakers, rows)
    results["utterances"]["words"] = [len(each.words) for each in tested]
    return results


def write_json(path: Path, value: Any) -> None:
    write_text(path, _layout(value, "") + "\n")


def _layout(value: Any, indent: str) -> str:
    """Indented JSON in which a list of plain values stays on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        items = [f"{_layout(str(key), '')}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(inner + item for item in items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
