"""Ogawa's lectures, with fixed language weights.

In [the planned comparison](ogawa.md) each repeat tunes its own language weights, and some keep
their starting values. Here a row has the same weights in every repeat: the lowest that any of its
repeats chose. The intervals take those weights as given. This was added after the test speakers'
results were seen, so nothing here is judged.
"""

import json
from pathlib import Path

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

PLANNED = Path(__file__).parent / "results" / "ogawa.json"


def with_lowest_weights(row: dict) -> System:
    weight, penalty = min((e["language_weight"], e["insertion_penalty"]) for e in row["folds"])
    recipe = Recipe(**row["settings"]).but(language_weight=weight, insertion_penalty=penalty)
    return System(row["label"], recipe, post_hoc=True)


def measure(run: ex.Runner) -> ex.Measured:
    planned = json.loads(PLANNED.read_text(encoding="utf-8"))["weights"][tasks.LECTURES.title]
    rows = ex.rows_of(planned)
    systems = [with_lowest_weights(rows[label]) for label in ("HMM", "w_o = 0.2", "w_o = 1")]
    known = tasks.LECTURES._replace(fresh=False)
    return {"fixed weights": run.compare([known], systems, "trigram", repeats=3)}


def render(measured: ex.Measured, page: ex.Page) -> None:
    page.tables("Errors", measured)


if __name__ == "__main__":
    ex.main(measure, render, quick=["HMM", "w_o = 0.2"])
