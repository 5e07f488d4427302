import json
import subprocess
import sys

import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.experiments import Page, Recipe, Runner, System, tasks
from mrhmm_jax.experiments.page import counts_stamp
from mrhmm_jax.speech.study.trainer import RecogniserTrainer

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


def test_among_needs_a_setting():
    with pytest.raises(InputError, match="among needs"):
        Runner(quick=["a"]).compare([], [System("a", SMALL, among=("colour", [1]))])


def test_a_reading_of_other_counts_is_left_out(tmp_path):
    before, after = ({"task": {"rows": [{"errors": errors}]}} for errors in (3, 4))
    (reading := tmp_path / "reading.md").write_text(f"{counts_stamp(before)}\nThree is few.")
    for measured in before, after:
        Page(tmp_path, "mine", "Title").write(measured, reading)
        assert ("Three is few." in (tmp_path / "mine.md").read_text()) == (measured is before)
