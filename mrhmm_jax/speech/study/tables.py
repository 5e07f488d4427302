"""Tables of results as text, Markdown and LaTeX. Users' text stays text in each."""

import re
from collections.abc import Sequence
from itertools import starmap, zip_longest
from typing import NamedTuple

from mrhmm_jax.speech.study.results import Results, Row

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
}


class Table(NamedTuple):
    """The first column is aligned left, and the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [self.header, *self.rows]
        first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([line[0].ljust(first), *map(str.rjust, line[1:], others)]).rstrip()
            for line in lines
        )

    def markdown(self) -> str:
        head, *body = ([markdown_text(cell) for cell in line] for line in (self.header, *self.rows))
        rule = ["---", *["---:"] * (len(head) - 1)]
        return "\n".join(f"| {' | '.join(line)} |" for line in (head, rule, *body))

    def latex(self, widths: Sequence[float] = ()) -> str:
        """`widths` are those of the first columns, whose text wraps, as shares of the line's."""

        def cell(text: str, width: float | None) -> str:
            box = rf"\parbox[t]{{{width}\linewidth}}{{\raggedright\strut {latex_text(text)}\strut}}"
            return box if width else latex_text(text)

        head, *body = (
            " & ".join(starmap(cell, zip_longest(line, widths))) + r" \\"
            for line in (self.header, *self.rows)
        )
        opening = r"\begin{tabular}{l" + "r" * (len(self.header) - 1) + "}"
        return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$#~])", r"\\\1", " ".join(text.split()))


def latex_text(text: str) -> str:
    return re.sub(
        r"[\\~^<>|\[&%$#_{}†‡]", lambda found: _LATEX.get(found[0], "\\" + found[0]), text
    )


def percent(share: float | None, signed: bool = False) -> str:
    return "" if share is None else f"{100 * share:{'+' * signed}.1f}%"


def p_value(p: float | None) -> str:
    return "" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"


def row_name(row: Row) -> str:
    unit = row.get("settings", {}).get("score", "words")
    return (
        str(row["label"])
        + f", in {unit}" * (unit != "words")
        + " (ORACLE: sees the answer)" * row.get("sees_the_answer", False)
    )


def corpus_name(results: Results) -> str:
    return str(results["corpus"]["name"]) + " (synthetic speech)" * results["corpus"]["synthetic"]


def error_cells(row: Row) -> list[str]:
    low, high = (100 * end for end in row["interval"])
    return [
        f"{row['errors']}/{row['total']}",
        percent(row["error_rate"]),
        f"{low:.1f} to {high:.1f}",
        percent(row["reduction"], signed=True),
        p_value(row["p_value"]),
    ]


ERROR_HEADER = "errors", "rate", "95% interval", "reduction", "p"


def error_table(results: Results) -> Table:
    """The table of a comparison: each system's errors, interval, reduction and p-value.

    Args:
        results: From `Study.compare`.

    Returns:
        A table, whose methods `text`, `markdown` and `latex` lay it out.
    """
    rows = [[row_name(row), *error_cells(row), f"{row['parameters']:,}"] for row in results["rows"]]
    return Table(["system", *ERROR_HEADER, "parameters"], rows)
