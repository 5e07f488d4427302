import ast
import json
import runpy
import shutil
import subprocess
import sys
from collections import defaultdict

import pytest

from experiments import report
from mrhmm_jax import experiments
from mrhmm_jax.experiments.page import counts_stamp, results_in

SCRIPTS = report.ROOT / "experiments"
RELEASED = [*report.PAPERS, "extensions"]
each_script = pytest.mark.parametrize("name", [*RELEASED, "ogawa_tuning"])


def stored(name):
    return json.loads((SCRIPTS / "results" / f"{name}.json").read_text(encoding="utf-8"))


def rendered(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--render", "--out", str(folder)])
    monkeypatch.setattr("warnings.showwarning", lambda *_, **__: None)
    monkeypatch.setattr("mrhmm_jax.experiments.page.save_for_print", lambda *_: None)
    monkeypatch.chdir(folder)
    runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    return (folder / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_the_docs_say_what_the_result_files_do(page):
    assert page.read_text(encoding="utf-8") == report.with_summary(page)
    assert [row["paper"].lower() for row in report.summary()] == list(report.PAPERS)


@pytest.mark.parametrize("name", report.PAPERS)
def test_every_verdict_counts_training_noise_and_none_is_on_fsdd(name):
    for finding in report.findings(name):
        assert finding["repeats"].count("%") == 3 and "FSDD" not in finding["task"]


def test_each_corpus_has_one_strong_baseline():
    errors = defaultdict(list)
    for name in report.PAPERS:
        for path, results in results_in(stored(name)):
            if strong := experiments.rows_of(results).get("strong baseline"):
                errors[path[-1], results["language"]].append(strong["errors"])
    assert max(map(len, errors.values())) == 4
    assert all(len(set(own)) == 1 for own in errors.values())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_tables_compile_and_fit_their_pages(tmp_path):
    assert (report.RESULTS / "tables.tex").read_text(encoding="utf-8") == report.document()
    command = [
        "pdflatex",
        "-interaction=nonstopmode",
        f"-output-directory={tmp_path}",
        "tables.tex",
    ]
    done = subprocess.run(command, cwd=report.RESULTS, capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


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


@pytest.mark.parametrize("name", RELEASED)
@pytest.mark.parametrize("release", ["13d5009", "a740c22"])
def test_every_row_of_a_release_still_renders(name, release, tmp_path, monkeypatch):
    command = ["git", "-C", report.ROOT, "show", f"{release}:experiments/results/{name}.json"]
    if (shown := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip("the release is not in this checkout's history")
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
