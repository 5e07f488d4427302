"""One paper's tables, figures and verdicts, as Markdown, LaTeX and images."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrhmm_jax.experiments.columns import change_cell, full_table, unlike_weights
from mrhmm_jax.experiments.runner import SEED, Measured
from mrhmm_jax.experiments.verdicts import Claim, PairedChange, evidence, verdicts
from mrhmm_jax.files import write_text
from mrhmm_jax.speech.recipes.user_code import fingerprint
from mrhmm_jax.speech.study.figures import draw_errors, save_figure
from mrhmm_jax.speech.study.results import Results, Row, write_json
from mrhmm_jax.speech.study.tables import Table, markdown_text, p_value, percent

_KEY = (
    "A change is in errors, relative to the first row or to the one under `against`; † marks one "
    "of more than a fifth. Only the verdicts' p is corrected. Values are given for each fold "
    "where the folds differ, and what was probed is their mean."
)
_FIRST_RELEASE = "These counts are from the first release, whose set-up differs from the script's."


def rows_of(results: Results) -> dict[str, Row]:
    """A comparison's rows by label.

    Args:
        results: Of one task.

    Returns:
        Each row's counts, settings and folds.
    """
    return {row["label"]: row for row in results["rows"]}


def results_in(value: Any, *path: str) -> Iterator[tuple[tuple[str, ...], Results]]:
    """The comparisons in nested dictionaries, each with the keys that lead to it."""
    if isinstance(value, dict) and "rows" in value:
        yield path, value
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from results_in(inner, *path, key)


def counts_stamp(measured: Measured) -> str:
    counts = [[row["errors"] for row in each["rows"]] for _, each in results_in(measured)]
    return f"<!-- a reading of the counts {fingerprint(counts)[:12]} -->"


class Page:
    """The page of an experiment's results, in Markdown and LaTeX. `main` makes one.

    Args:
        folder: Where its files go.
        name: What their names begin with.
        about: The title on its first line, and then the opening.
    """

    def __init__(self, folder: Path, name: str, about: str) -> None:
        self._folder, self._name = folder, name
        self._title, _, self._opening = about.partition("\n")
        self._markdown, self._latex = list[str](), list[str]()
        self._findings = list[tuple[dict[str, str], Claim, PairedChange]]()

    def text(self, paragraph: str) -> None:
        """Add some Markdown.

        Args:
            paragraph: The text.
        """
        self._markdown.append(paragraph)

    def tables(self, title: str, tasks: Mapping[str, Any]) -> None:
        """Add a table of errors for each task.

        Args:
            title: What their headings begin with.
            tasks: What the `Runner` gave.
        """
        for path, results in results_in(tasks):
            heading, table = f"{title}: {', '.join(path)}", full_table(results)
            self.text(f"## {markdown_text(heading)}\n\n{table.markdown()}")
            self._latex.append(f"% {' '.join(heading.split())}\n{table.latex()}")
            for warning in unlike_weights(heading, results):
                self.text(f"Warning: {markdown_text(warning)}.")
            if results.get("too_short") and path[-1] == "all":
                self.text(f"{results['too_short']} test segments were too short for three states.")

    @contextmanager
    def figure(
        self, name: str, caption: str, width: float = 5.5, height: float = 3.8
    ) -> Iterator[Figure]:
        """Add a figure, to be drawn within a `with` block.

        Args:
            name: What its file's name ends with.
            caption: Its heading.
            width: In inches.
            height: In inches.

        Yields:
            A matplotlib figure.
        """
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        save_figure(self._folder / f"{self._name}-{name}.png", figure)
        self.text(f"## {caption}\n\n![{caption}]({self._name}-{name}.png)")

    def panels(
        self,
        name: str,
        caption: str,
        tasks: Mapping[str, Results],
        draw: Callable[[Axes, dict[str, Row]], object] | None = None,
    ) -> None:
        """Add a figure with a panel for each task.

        Args:
            name: What its file's name ends with.
            caption: Its heading.
            tasks: From `Runner.compare`.
            draw: `draw(axes, rows)` fills a panel, given its rows by label. By default, bars of
                errors.
        """
        shown = {task: _first_seed(results) for task, results in tasks.items()}
        height = 3.4 if draw else 1.3 + 0.25 * max(len(each["rows"]) for each in shown.values())
        lines, across = -(-len(shown) // 2), min(len(shown), 2)
        with self.figure(name, caption, 5.5 * across, height * lines) as figure:
            for number, (task, results) in enumerate(shown.items(), 1):
                axes = figure.add_subplot(lines, across, number)
                if draw:
                    draw(axes, rows_of(results))
                    axes.legend()
                else:
                    draw_errors(axes, results)
                axes.set_title(task, parse_math=False, fontsize=10)

    def finding(
        self,
        words: str,
        published: str,
        tasks: Mapping[str, Results],
        system: str,
        baseline: str,
        claim: Claim = "gain",
    ) -> None:
        """Judge a claim about one system against another, on each task that has both.

        Args:
            words: The claim, as the table of verdicts states it.
            published: The paper's own figure.
            tasks: From `Runner.compare`.
            system: The label of the row that the claim is about.
            baseline: The label of the row that it is set against.
            claim: What kind of difference is claimed.
        """
        for task, results in tasks.items():
            rows, speakers = rows_of(results), results["utterances"]["speakers"]
            ends = [label[len(system) :] for label in rows if SEED.sub("", label) == system]
            pairs = [(rows[system + e], rows[baseline + e]) for e in ends if baseline + e in rows]
            if pairs:
                found, *others = (
                    evidence(new["utterance_errors"], old["utterance_errors"], speakers)
                    for new, old in pairs
                )
                cells = {
                    "claim": words,
                    "published": published,
                    "task": task,
                    "ours": " to ".join(percent(row["error_rate"]) for row in pairs[0][::-1]),
                    "change": change_cell(found.change, found.interval),
                    "other seeds": ", ".join(change_cell(each.change, None) for each in others),
                }
                self._findings.append((cells, claim, found))

    def write(self, measured: Measured, reading: Path | None = None) -> None:
        """Write the page, its tables in LaTeX, and its verdicts.

        Args:
            measured: The results, with their origin.
            reading: A file of prose about them. It is shown only while its first line has their
                stamp.
        """
        judged = verdicts([(claim, found) for _, claim, found in self._findings])
        findings = [
            cells | {"p": p_value(p), "verdict": verdict}
            for (cells, *_), (verdict, p) in zip(self._findings, judged, strict=True)
        ]
        title = self._title.rstrip(".")
        opening = self._opening.strip() if "source" in measured else _FIRST_RELEASE
        parts = [f"# {title}", opening, _made_by(self._name, measured)]
        if findings:
            parts += ["## Verdicts", verdict_table(findings)]
        if reading and reading.exists():
            stamp, _, text = reading.read_text("utf-8-sig").partition("\n")
            stale = f"`{reading.name}` does not begin with `{counts_stamp(measured)}`."
            is_current = stamp.strip() == counts_stamp(measured)
            parts += ["## A reading", text.strip() if is_current else f"Left out, since {stale}"]
        text = "\n\n".join(filter(None, [*parts, "## The tables", _KEY, *self._markdown]))
        write_text(self._folder / f"{self._name}.md", text + "\n")
        write_text(self._folder / f"{self._name}.tex", "\n\n".join(self._latex) + "\n")
        summary = {"title": title, "findings": findings}
        write_json(self._folder / f"{self._name}-verdicts.json", summary)


def verdict_table(findings: list[dict[str, str]]) -> str:
    """Lay out findings as a Markdown table.

    Args:
        findings: Those of a script's `NAME-verdicts.json`.

    Returns:
        The table, without any column that is empty throughout.
    """
    names = [name for name in findings[0] if any(each[name] for each in findings)]
    header = ["p (Holm)" if name == "p" else name.capitalize() for name in names]
    table = Table(header, [[each[name] for name in names] for each in findings])
    return table.markdown().replace("---:", "---")


def _first_seed(results: Results) -> Results:
    return results | {"rows": [row for row in results["rows"] if not SEED.search(row["label"])]}


def _made_by(name: str, measured: Measured) -> str:
    commit = measured.get("commit")
    at = f", at commit {commit[:7]}{commit[40:]}" if commit else ""
    return f"Made by `{name}.py`{at}. `{name}.json` has every count, setting and version."
