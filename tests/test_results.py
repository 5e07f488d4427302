import ast
import json
import runpy
import subprocess
import sys

import pytest

from experiments import report
from mrhmm_jax import experiments
from mrhmm_jax.experiments.page import counts_stamp, results_in

SCRIPTS = report.ROOT / "experiments"
each_script = pytest.mark.parametrize("name", [*report.PAPERS, "extensions"])


def stored(name):
    return json.loads((SCRIPTS / "results" / f"{name}.json").read_text(encoding="utf-8"))


def rendered(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--render", "--out", str(folder)])
    monkeypatch.setattr("warnings.showwarning", lambda *_, **__: None)
    monkeypatch.setattr("mrhmm_jax.experiments.page.save_figure", lambda *_: None)
    monkeypatch.chdir(folder)
    runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    return (folder / f"{name}.md").read_text(encoding="utf-8")


def test_the_docs_say_what_the_result_files_do():
    assert report.PAGE.read_text(encoding="utf-8") == report.results_page()


@each_script
def test_each_count_is_the_sum_over_its_utterances(name):
    rows = [row for _, results in results_in(stored(name)) for row in results["rows"]]
    assert rows
    for row in rows:
        assert row["errors"] == sum(row["utterance_errors"])
        assert row["total"] == sum(total for _, total in row["by_speaker"].values())


@each_script
def test_a_page_is_what_its_script_makes_of_the_counts(name, tmp_path, monkeypatch):
    (tmp_path / f"{name}.json").write_text(json.dumps(stored(name)))
    page = (SCRIPTS / "results" / f"{name}.md").read_text(encoding="utf-8")
    assert rendered(name, tmp_path, monkeypatch) == page
    assert counts_stamp(stored(name)) not in page, "the reading is of other counts"


@each_script
def test_every_row_of_the_first_release_still_renders(name, tmp_path, monkeypatch):
    command = ["git", "-C", report.ROOT, "show", f"13d5009:experiments/results/{name}.json"]
    if (shown := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip("the first release is not in this checkout's history")
    (tmp_path / f"{name}.json").write_bytes(shown.stdout)
    page, found = rendered(name, tmp_path, monkeypatch), results_in(json.loads(shown.stdout))
    counts = [f"| {r['errors']}/{r['total']} |" for _, results in found for r in results["rows"]]
    assert counts and [each for each in counts if each not in page] == []


@each_script
def test_a_script_uses_public_names_only(name):
    nodes = list(ast.walk(ast.parse((SCRIPTS / f"{name}.py").read_text(encoding="utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    ours = {each for each in modules if each.startswith(("mrhmm_jax", "experiments"))}
    assert ours == {"mrhmm_jax", "mrhmm_jax.experiments"}
    attributes = (node for node in nodes if isinstance(node, ast.Attribute))
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "ex"}
    assert used <= set(experiments.__all__)
