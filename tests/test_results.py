import json

import pytest

from experiments import report

FOLDER = report.ROOT / "experiments" / "results"


def test_the_docs_say_what_the_result_files_do():
    assert (report.ROOT / "docs" / "results.md").read_text(
        encoding="utf-8"
    ) == report.results_page()
    assert (report.ROOT / "README.md").read_text(encoding="utf-8") == report.readme()


def rows_in(value):
    if isinstance(value, dict):
        yield from value.get("rows", ())
        for inner in value.values():
            yield from rows_in(inner)


@pytest.mark.parametrize("name", [*report.PAPERS, "extensions"])
def test_each_count_is_the_sum_over_its_utterances(name):
    rows = list(rows_in(json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))))
    assert rows
    for row in rows:
        assert row["errors"] == sum(row["utterance_errors"])
        assert row["total"] == sum(total for _, total in row["by_speaker"].values())
