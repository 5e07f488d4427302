"""The results of one comparison, repeated with other seeds and splits, as one table."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mrhmm_jax.experiments.changes import PairedChange
from mrhmm_jax.speech.recognition.scoring import ErrorCounts
from mrhmm_jax.speech.study.results import Results, Row, totalled


def errors_by_repeat(row: Row) -> list[list[int]]:
    return [each["utterance_errors"] for each in row.get("repeats", [row])]


def pooled(repeats: Sequence[Results]) -> Results:
    """Counts are summed. An utterance has no errors in a repeat that did not test it."""
    first, *others = repeats
    if not others:
        return first
    listings = [each["utterances"] for each in repeats]
    utterances = {
        name: list(
            {id: v for e in listings for id, v in zip(e["ids"], e[name], strict=True)}.values()
        )
        for name in listings[0]
    }
    places = {id: place for place, id in enumerate(utterances["ids"])}
    tested = [[places[id] for id in each["ids"]] for each in listings]
    same = zip(*(each["rows"] for each in repeats), strict=True)
    rows = {own[0]["label"]: _summed(own, tested, len(places)) for own in same}
    for row in rows.values():
        if (baseline := rows[row["against"]]) is not row:
            row |= _contrast(row, baseline, utterances["speakers"])
    found = first | {"rows": list(rows.values()), "utterances": utterances}
    if "too_short" in first:
        found["too_short"] = sum(each["too_short"] for each in repeats)
    return found


def _summed(rows: Sequence[Row], tested: Sequence[list[int]], utterances: int) -> Row:
    errors, by_speaker = np.zeros((len(rows), utterances), int), dict[str, list[int]]()
    for row, own, places in zip(rows, errors, tested, strict=True):
        own[places] = row["utterance_errors"]
        for speaker, counts in row["by_speaker"].items():
            by_speaker[speaker] = np.add(by_speaker.get(speaker, 0), counts).tolist()
    kinds = [each.name for each in dataclasses.fields(ErrorCounts)]
    whole = ErrorCounts(*(sum(row[kind] for row in rows) for kind in kinds))
    summed = rows[0] | totalled(whole)
    summed["interval"] = np.mean([row["interval"] for row in rows], 0).tolist()
    summed["by_speaker"], summed["utterance_errors"] = by_speaker, errors.sum(0).tolist()
    summed["repeats"] = [
        {"errors": row["errors"], "total": row["total"], "utterance_errors": own.tolist()}
        for row, own in zip(rows, errors, strict=True)
    ]
    if "folds" in summed:
        summed["folds"] = [fold for row in rows for fold in row["folds"]]
        summed["parameters"] = round(sum(row["parameters"] for row in rows) / len(rows))
    return summed


def _contrast(row: Row, baseline: Row, speakers: Sequence[str]) -> Row:
    found = PairedChange.of(errors_by_repeat(row), errors_by_repeat(baseline), speakers)
    low, high = found.interval()
    return {
        "reduction_interval": [-high, -low] if baseline["errors"] and high < np.inf else None,
        "reduction": -found.change if baseline["errors"] else None,
        "p_value": found.p_value(),
    }
