"""Write the verdicts in docs/results.md from the files in experiments/results."""

import json
import re
from pathlib import Path

from mrhmm_jax.experiments import verdict_table

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "results.md"
PAPERS = "fujinaga", "stephenson", "shinozaki", "ogawa", "mokbel"


def _section(name: str) -> str:
    path = ROOT / "experiments" / "results" / f"{name}-verdicts.json"
    summary = json.loads(path.read_text(encoding="utf-8"))
    link = f"[The set-up, the tables and a reading of them](../experiments/results/{name}.md)"
    return f"## {summary['title']}\n\n{link}\n\n{verdict_table(summary['findings'])}\n\n"


def results_page() -> str:
    between = r"(?<=<!-- verdicts -->\n).*(?=<!-- /verdicts -->)"
    sections = "".join(map(_section, PAPERS))
    return re.sub(between, lambda _: sections, PAGE.read_text(encoding="utf-8"), flags=re.S)


if __name__ == "__main__":
    PAGE.write_text(results_page(), encoding="utf-8")
