"""Write docs/results.md, and the README's verdicts, from the files in experiments/results."""

import json
import re
from pathlib import Path

from mrhmm_jax.files import write_text
from mrhmm_jax.speech.study.tables import Table

ROOT = Path(__file__).parent.parent
PAPERS = "fujinaga", "stephenson", "shinozaki", "ogawa", "mokbel"

OPENING = """\
# Results

The papers' corpora are not open, so these experiments repeat their comparisons, not their numbers.
`make tables` makes this page and everything in `experiments/results`; edit those scripts, not this.

Each figure is a word error rate (or a phone error rate, where the claim says so): the baseline's,
then the new model's. p is from a [paired test](search.md#intervals-and-tests) over speakers, or
over utterances where there is one speaker. It is not corrected for the number of comparisons.

| Verdict | A claim of a gain | A claim of no gain |
| --- | --- | --- |
| holds | fewer errors, p < 0.05 | no fewer errors |
| does not hold | more errors, p < 0.05 | fewer errors, p < 0.05 |
| undecided | otherwise | otherwise |

FSDD has six speakers, so it decides a claim only if all six agree. A baseline gets the same EM
iterations as a model with one part added, and each has its language weight tuned alike, on held-out
training speakers. Continuous speech has each test speaker's own mean cepstrum removed.
"""

CLOSING = """\
## Running them

`make tables` runs two scripts at a time, and needs about an hour on two cores.
It keeps finished stages in `build/tables`, so it resumes after an interruption;
`make clean` removes them, which you must do after changing the code.
festvox-ru is used if it is installed.

| `python -m experiments.NAME` with | Does |
| --- | --- |
| `--corpus MANIFEST`, and `--lexicon` or `--split` | Runs on your corpus, into `build/tables/own` |
| `--quick` | Runs a few rows on synthetic speech, into `build/tables/quick` |
| `--render` | Makes the tables and figures again from `NAME.json` |
"""


def _summary(name: str) -> dict:
    path = ROOT / "experiments" / "results" / f"{name}-verdicts.json"
    return json.loads(path.read_text(encoding="utf-8"))


def results_page() -> str:
    sections = [OPENING]
    for name in *PAPERS, "extensions":
        summary = _summary(name)
        columns = "claim", "task", "published", "ours", "p", "verdict"
        rows = [[finding[column] for column in columns] for finding in summary["findings"]]
        table = Table([column if column == "p" else column.title() for column in columns], rows)
        parts = [f"## {summary['title']}", summary["differences"]]
        parts += [table.markdown().replace("---:", "---")] * bool(rows) + summary["shown"]
        parts += [f"[All the tables and figures](../experiments/results/{name}.md)\n"]
        sections.append("\n\n".join(parts))
    return "\n".join([*sections, CLOSING])


def verdict_lines() -> str:
    """Each paper's first claim."""
    lines = []
    for name in PAPERS:
        findings = _summary(name)["findings"]
        own = [finding for finding in findings if finding["claim"] == findings[0]["claim"]]
        places = (f"{each['verdict']} on {each['task']} ({each['ours']})" for each in own)
        lines.append(f'- {name.title()}, "{own[0]["claim"]}": {"; ".join(places)}.\n')
    return "".join(lines)


def readme() -> str:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    between = r"(?<=<!-- verdicts -->\n).*(?=<!-- /verdicts -->)"
    return re.sub(between, lambda _: verdict_lines(), text, flags=re.S)


if __name__ == "__main__":
    write_text(ROOT / "docs" / "results.md", results_page())
    write_text(ROOT / "README.md", readme())
