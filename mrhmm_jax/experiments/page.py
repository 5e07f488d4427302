"""One paper's tables, figures and verdicts, as Markdown, LaTeX and images."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill
from typing import Any, get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.experiments.changes import PairedChange
from mrhmm_jax.experiments.columns import (
    POST_HOC,
    change_cell,
    change_of,
    full_table,
    unlike_weights,
)
from mrhmm_jax.experiments.forest import CHANGE_AXIS, Line, draw_changes, save_for_print
from mrhmm_jax.experiments.layouts import latex_errors, latex_verdicts, verdict_table
from mrhmm_jax.experiments.pooling import errors_by_repeat
from mrhmm_jax.experiments.runner import SEED, Measured
from mrhmm_jax.experiments.verdicts import Claim, Evidence, verdicts
from mrhmm_jax.files import write_text
from mrhmm_jax.speech.recipes.user_code import fingerprint
from mrhmm_jax.speech.study.results import Results, Row, write_json
from mrhmm_jax.speech.study.tables import markdown_text, p_value, percent, row_name

_KEY = (
    "Errors are summed over any repeats. A change is relative to the first row, or to the one "
    "under `against`. Only the verdicts' p is corrected. Where folds differ in a setting, each "
    "value is given; what was probed is their mean. ‡ marks what was added after results were seen."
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
        self._findings = list[tuple[dict[str, Any], Evidence]]()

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
            self._latex.append(latex_errors(heading, table))
            for warning in unlike_weights(heading, results):
                self.text(f"Warning: {markdown_text(warning)}.")
            if results.get("too_short") and path[-1] == "all":
                self.text(f"{results['too_short']} test segments were too short for three states.")

    @contextmanager
    def figure(
        self, name: str, caption: str, width: float = 5.5, height: float = 3.8
    ) -> Iterator[Figure]:
        """Add a figure, to be drawn within a `with` block. It is saved as SVG, PDF and PNG.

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
        save_for_print(self._folder / f"{self._name}-{name}", figure)
        self.text(f"## {caption}\n\n![{caption}]({self._name}-{name}.svg)")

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
            draw: `draw(axes, rows)` fills a panel, given its rows by label. By default, each row's
                change in errors.
        """
        shown = {task: _first_seed(results) for task, results in tasks.items()}
        height = 2.6 if draw else 0.9 + 0.17 * max(len(each["rows"]) for each in shown.values())
        across = min(len(shown), 3 if draw else 1)
        lines, keys = -(-len(shown) // across), dict[str, Any]()
        with self.figure(
            name, caption, 4.5 if draw and across == 1 else 7.2, height * lines
        ) as figure:
            for number, (task, results) in enumerate(shown.items(), 1):
                axes = figure.add_subplot(lines, across, number)
                (draw or _draw_rows)(axes, rows_of(results))
                axes.set_title(fill(task, 84 // across), parse_math=False, fontsize=8.5)
                axes.tick_params(labelsize=7.5)
                axes.xaxis.label.set_fontsize(8)
                axes.yaxis.label.set_fontsize(8)
                keys |= dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
            if keys:
                where: dict[str, Any] = {"loc": "outside upper center", "ncols": min(len(keys), 3)}
                figure.legend(keys.values(), keys, frameon=False, fontsize=9, **where)

    def finding(
        self,
        words: str,
        published: str,
        tasks: Mapping[str, Results],
        system: str,
        baseline: str,
        claim: Claim = "gain",
        *,
        size: float | None = None,
        headline: str | None = None,
    ) -> None:
        """Judge a claim about one system against another, on each task that has both.

        Args:
            words: The claim, as the table of verdicts states it.
            published: The paper's own figure.
            tasks: From `Runner.compare`.
            system: The label of the row that the claim is about.
            baseline: The label of the row that it is set against.
            claim: "gain", "no gain" or "harm".
            size: The published relative change in errors: -0.25 for a quarter fewer.
            headline: The title of the task on which this is the main claim, if it is.
        """
        check_choice("the claim", claim, get_args(Claim))
        sign = {"gain": -1, "harm": 1}.get(claim)
        if size is not None and not (-1 < size < np.inf and (not sign or sign * size > 0)):
            raise InputError(f"{words}: {size} is not the change in errors of a claim of {claim}")
        for task, results in tasks.items():
            rows = rows_of(results)
            ends = [label[len(system) :] for label in rows if SEED.sub("", label) == system]
            ends = [end for end in ends if baseline + end in rows]
            if not ends:
                continue
            new, old = ([rows[label + end] for end in ends] for label in (system, baseline))
            speakers = results["utterances"]["speakers"]
            found = PairedChange.of(_every_repeat(new), _every_repeat(old), speakers)
            finding = Evidence(claim, found, size, task == headline)
            by_repeat = [change_cell(each) or "n/a" for each in found.by_repeat]
            is_finite = np.isfinite([found.change, *finding.interval]).all()
            cells = {
                "claim": words + POST_HOC * any(own[0].get("post_hoc") for own in (new, old)),
                "published": published + f" ({change_cell(size)})" * bool(size),
                "task": task,
                "ours": f"{_error_rate(old)} to {_error_rate(new)}",
                "change": change_cell(found.change, finding.interval),
                "repeats": ", ".join(by_repeat) * (len(by_repeat) > 1),
                "other seeds": ", ".join(by_repeat[1:]),
                "headline": finding.headline,
                "effect": {
                    "change": found.change if np.isfinite(found.change) else None,
                    "interval": finding.interval if is_finite else None,
                    "published": size,
                },
            }
            self._findings.append((cells, finding))

    def write(self, measured: Measured, reading: Path | None = None) -> None:
        """Write the page, its tables in LaTeX, and its verdicts.

        Args:
            measured: The results, with their origin.
            reading: A file of prose about them. It is shown only while its first line has their
                stamp.
        """
        judged = verdicts([finding for _, finding in self._findings])
        findings = [
            cells | {"p": p_value(p), "verdict": verdict, "why": why}
            for (cells, _), (verdict, why, p) in zip(self._findings, judged, strict=True)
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
        latex = [latex_verdicts(title, findings)] if findings else []
        write_text(self._folder / f"{self._name}.tex", "\n\n".join([*latex, *self._latex]) + "\n")
        summary = {"title": title, "findings": findings}
        write_json(self._folder / f"{self._name}-verdicts.json", summary)


def _every_repeat(rows: list[Row]) -> list[list[int]]:
    return [each for row in rows for each in errors_by_repeat(row)]


def _error_rate(rows: list[Row]) -> str:
    return percent(sum(row["errors"] for row in rows) / sum(row["total"] for row in rows))


def _draw_rows(axes: Axes, rows: dict[str, Row]) -> None:
    draw_changes(axes, [Line(row_name(row), *change_of(row)) for row in rows.values()])
    axes.set_xlabel(CHANGE_AXIS)


def _first_seed(results: Results) -> Results:
    return results | {"rows": [row for row in results["rows"] if not SEED.search(row["label"])]}


def _made_by(name: str, measured: Measured) -> str:
    commit = measured.get("commit")
    at = f", at commit {commit[:7]}{commit[40:]}" if commit else ""
    return f"Made by `{name}.py`{at}. `{name}.json` has every count, setting and version."
