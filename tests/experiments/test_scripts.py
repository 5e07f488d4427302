import json
import subprocess
import sys
from collections import Counter

import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.experiments import Page, Recipe, Runner, System, tasks
from mrhmm_jax.experiments.page import counts_stamp
from mrhmm_jax.speech.study.comparison import Study
from mrhmm_jax.speech.study.splits import Fold, make_folds
from mrhmm_jax.speech.study.trainer import RecogniserTrainer
from tests.speech.study import tiny

SMALL = Recipe(front_end={"cepstra": 3, "deltas": 0}, states=3)
SCRIPT = '''"""My study.

Its opening."""
from mrhmm_jax import experiments as ex

SMALL = ex.Recipe(front_end={"cepstra": 3, "deltas": 0}, states=3, mixtures=2)
ROWS = [ex.System("two", SMALL), ex.System("floored", SMALL.but(variance_floor=0.5))]

def measure(run):
    return {"words": run.compare([ex.tasks.COMMANDS], ROWS + ex.reseeded(ROWS, "two", "floored"))}

def render(measured, page):
    page.tables("Words", measured["words"])
    page.finding("A floor helps", "", measured["words"], "floored", "two")

ex.main(measure, render, quick=["two", "floored"])
'''


def test_a_users_script_run_twice_gives_the_same_counts(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    for out in "ab":
        command = [sys.executable, "mine.py", "--quick", "--out", out]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    first, second = (json.loads((tmp_path / out / "mine.json").read_text()) for out in "ab")
    assert first == second and first["seeds"] == [0, 1, 2]
    assert {"commit", "source", "versions"} <= first.keys()
    [finding] = json.loads((tmp_path / "a" / "mine-verdicts.json").read_text())["findings"]
    assert finding["other seeds"].count("%") == 2
    assert (tmp_path / "a" / "mine.md").read_text().startswith("# My study\n\nIts opening.\n")


def test_a_setting_is_chosen_on_training_speech_alone(monkeypatch):
    seen = set()

    def errors(trainer, recipe):
        seen.update(each.utterance.id for each in trainer.recordings)
        return [abs(recipe.variance_floor - 0.5) > 0]

    monkeypatch.setattr(RecogniserTrainer, "held_out_errors", errors)
    rows = [
        System("given", SMALL.but(variance_floor=0.5)),
        System("chosen", SMALL, among=("variance_floor", [0.01, 0.5, 5.0])),
    ]
    [results] = Runner(quick=["given", "chosen"]).compare([tasks.SYNTHETIC], rows).values()
    given, chosen = results["rows"]
    assert chosen["folds"][0]["chose"] == "variance_floor = 0.5"
    assert chosen["utterance_errors"] == given["utterance_errors"]
    assert seen and not seen & set(results["utterances"]["ids"])


@pytest.mark.parametrize("divided", [False, True])
def test_repeats_pool_the_counts_of_other_seeds_and_splits(divided, monkeypatch, tmp_path):
    corpus, floored = tiny.corpus(), SMALL.but(mixtures=2, variance_floor=30.0)
    monkeypatch.setattr(Runner, "_load", lambda *_: corpus)
    rows = [System("a", floored), System("b", floored.but(states=1), post_hoc=True)]
    task = tasks.SYNTHETIC._replace(divided=divided)
    found = Runner().compare([task], rows, repeats=2)
    results, expected = found[task.title], [Counter(), Counter()]
    for repeat in 0, 1:
        [(train, test)] = make_folds(corpus, "official", seed=repeat)
        seeded = [each._replace(recipe=each.recipe.but(seed=repeat)) for each in rows]
        alone = Study(corpus).compare(seeded, [Fold(train, test[repeat::2] if divided else test)])
        for row, own, sums in zip(results["rows"], alone["rows"], expected, strict=True):
            assert row["repeats"][repeat]["errors"] == own["errors"]
            sums += dict(zip(alone["utterances"]["ids"], own["utterance_errors"], strict=True))
    for row, sums in zip(results["rows"], expected, strict=True):
        assert row["utterance_errors"] == [sums[id] for id in results["utterances"]["ids"]]
        assert row["total"] == len(corpus.test) * (1 if divided else 2)
    page, change = Page(tmp_path, "mine", "Title"), expected[1].total() / expected[0].total() - 1
    page.finding("Fewer states help", "", found, "b", "a", size=-0.1, headline=task.title)
    page.write({})
    [finding] = json.loads((tmp_path / "mine-verdicts.json").read_text())["findings"]
    assert finding["claim"] == "Fewer states help \u2021" and finding["headline"]
    assert finding["effect"]["change"] == pytest.approx(change)
    assert finding["effect"]["interval"] == [
        -e for e in results["rows"][1]["reduction_interval"][::-1]
    ]


def test_a_published_size_must_suit_its_claim(tmp_path):
    with pytest.raises(InputError, match="25 is not the change in errors of a claim of gain"):
        Page(tmp_path, "mine", "Title").finding("It helps", "", {}, "a", "b", size=0.25)


def test_among_needs_a_setting():
    with pytest.raises(InputError, match="among needs"):
        Runner(quick=["a"]).compare([], [System("a", SMALL, among=("colour", [1]))])


def test_a_reading_of_other_counts_is_left_out(tmp_path):
    before, after = ({"task": {"rows": [{"errors": errors}]}} for errors in (3, 4))
    (reading := tmp_path / "reading.md").write_text(f"{counts_stamp(before)}\nThree is few.")
    for measured in before, after:
        Page(tmp_path, "mine", "Title").write(measured, reading)
        assert ("Three is few." in (tmp_path / "mine.md").read_text()) == (measured is before)
