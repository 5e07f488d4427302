"""One paper's tables, figures and verdicts, as Markdown, LaTeX and images."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from matplotlib.figure import Figure

from mrhmm_jax.files import write_text
from mrhmm_jax.speech.study.figures import draw_errors, save_figure
from mrhmm_jax.speech.study.results import Results, Row, contrasted, write_json
from mrhmm_jax.speech.study.tables import Table, error_table, markdown_text, p_value, percent

SIGNIFICANT = 0.05


def rows_of(results: Results) -> dict[str, Row]:
    return {row["label"]: row for row in results["rows"]}


def verdict(claim: Literal["gain", "no gain"], fewer_errors: bool, p: float) -> str:
    """A claim of no gain holds if there is none, and is undecided if a gain may be chance."""
    if claim == "no gain" and not fewer_errors:
        return "holds"
    if p >= SIGNIFICANT:
        return "undecided"
    return "holds" if claim == "gain" and fewer_errors else "does not hold"


class Page:
    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._markdown, self._latex = list[str](), list[str]()
        self._summary: dict = {"title": name, "differences": "", "findings": [], "shown": []}

    def introduce(self, title: str, differences: str) -> None:
        self._summary |= {"title": title, "differences": " ".join(differences.split())}

    def text(self, paragraph: str) -> None:
        self._markdown.append(paragraph)

    def table(self, title: str, table: Table, *, in_summary: bool = False) -> None:
        if in_summary:
            self._summary["shown"].append(f"### {markdown_text(title)}\n\n{table.markdown()}")
        self._markdown.append(f"## {markdown_text(title)}\n\n{table.markdown()}")
        self._latex.append(f"% {' '.join(title.split())}\n{table.latex()}")

    def error_tables(self, title: str, tasks: Mapping[str, Results]) -> None:
        for task, results in tasks.items():
            self.table(f"{title}: {task}", error_table(results))

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        save_figure(self._folder / f"{self._name}-{name}.png", figure)
        self._markdown.append(f"## {caption}\n\n![{caption}]({self._name}-{name}.png)")

    def error_bars(self, name: str, caption: str, tasks: Mapping[str, Results]) -> None:
        rows = max(len(results["rows"]) for results in tasks.values())
        figure = Figure(figsize=(5.2 * len(tasks), 1.3 + 0.28 * rows), layout="constrained")
        for axes, (task, results) in zip(
            figure.subplots(1, len(tasks), squeeze=False)[0], tasks.items(), strict=True
        ):
            draw_errors(axes, results)
            axes.set_title(task, parse_math=False, fontsize=10)
        self.figure(name, caption, figure)

    def finding(
        self,
        words: str,
        published: str,
        tasks: Mapping[str, Results],
        system: str,
        baseline: str,
        claim: Literal["gain", "no gain"] = "gain",
    ) -> None:
        """Judge the paper's claim about `system` against `baseline`, on each task that has both."""
        for task, results in tasks.items():
            rows = rows_of(results)
            if system in rows and baseline in rows:
                new, old = rows[system], rows[baseline]
                p = contrasted(new, old, results["utterances"]["speakers"])["p_value"]
                self._summary["findings"].append(
                    {
                        "claim": words,
                        "published": published,
                        "task": task,
                        "ours": f"{percent(old['error_rate'])} to {percent(new['error_rate'])}",
                        "p": p_value(p),
                        "verdict": verdict(claim, new["errors"] < old["errors"], p),
                    }
                )

    def write(self) -> None:
        title = f"# {self._summary['title']}\n\nMade by `python -m experiments.{self._name}`."
        write_text(self._folder / f"{self._name}.md", "\n\n".join([title, *self._markdown]) + "\n")
        write_text(self._folder / f"{self._name}.tex", "\n\n".join(self._latex) + "\n")
        write_json(self._folder / f"{self._name}-verdicts.json", self._summary)
