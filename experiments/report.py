"""From the files in experiments/results: the summary, the forest plot, and one LaTeX document."""

import json
import re
from pathlib import Path

from mrhmm_jax import experiments as ex

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "experiments" / "results"
PAGES = ROOT / "README.md", ROOT / "docs" / "results.md"
PAPERS = "fujinaga", "stephenson", "shinozaki", "ogawa", "mokbel"
SUMMARY = "paper", "claim", "published", "ours", "verdict", "why"


def findings(name: str) -> list[dict]:
    return json.loads((RESULTS / f"{name}-verdicts.json").read_text(encoding="utf-8"))["findings"]


def summary() -> list[dict]:
    """Each paper's headline claim."""
    rows = (
        each
        | {"paper": name.capitalize(), "claim": f"{each['claim']} ({each['task']})"}
        | {"ours": f"{each['ours']}: {each['change']}"}
        for name in PAPERS
        for each in findings(name)
        if each["headline"]
    )
    return [{column: row[column] for column in SUMMARY} for row in rows]


def with_summary(page: Path) -> str:
    between, table = (
        r"(?<=<!-- verdicts -->\n).*(?=\n<!-- /verdicts -->)",
        ex.verdict_table(summary()),
    )
    return re.sub(between, lambda _: table, page.read_text(encoding="utf-8"), flags=re.S)


def document() -> str:
    figures = sorted(path.name for path in RESULTS.glob("*-*.pdf"))
    fitted = r"\includegraphics[width=\linewidth,height=0.9\textheight,keepaspectratio]"
    lines = [
        r"\documentclass[a4paper]{article}\usepackage{graphicx}\begin{document}",
        ex.latex_verdicts("The papers' main claims", summary()),
        *(rf"\input{{{name}.tex}}" for name in (*PAPERS, "extensions")),
        *(
            rf"\begin{{center}}{fitted}{{{name}}}\end{{center}}"
            for name in ["forest.pdf", *figures]
        ),
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_summary(page), encoding="utf-8")
    published = {
        name.capitalize(): [e for e in findings(name) if e["effect"]["published"] is not None]
        for name in PAPERS
    }
    ex.forest_plot(RESULTS / "forest", published)
    (RESULTS / "tables.tex").write_text(document(), encoding="utf-8")
