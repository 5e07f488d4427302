"""Verdicts and errors as tables: in Markdown, and in LaTeX that needs no package."""

from collections.abc import Mapping, Sequence
from typing import Any

from mrhmm_jax.speech.study.tables import Table, latex_text

Findings = Sequence[Mapping[str, Any]]

_VERDICT_COLUMNS = (
    "paper",
    "claim",
    "published",
    "task",
    "ours",
    "change",
    "repeats",
    "p",
    "verdict",
)
# The columns that are printed, each with its part of the line; at 0, it does not wrap.
_PRINTED_VERDICTS = {
    "Paper": 0.12,
    "Claim": 0.22,
    "Published": 0.12,
    "Task": 0.15,
    "Ours": 0.13,
    "Change": 0.14,
    "Verdict": 0.17,
}
_PRINTED_ERRORS = {
    "system": 0.3,
    "errors": 0.0,
    "rate": 0.0,
    "change (95% interval)": 0.0,
    "against": 0.16,
}


def verdict_table(findings: Findings) -> str:
    """Lay out findings as a Markdown table.

    Args:
        findings: Those of a script's `NAME-verdicts.json`.

    Returns:
        The table, without any column that is empty throughout.
    """
    return _verdicts(findings).markdown().replace("---:", "---")


def _verdicts(findings: Findings) -> Table:
    lines = [
        {
            "repeats": each.get("other seeds", ""),
            **each,
            "verdict": ": ".join(each[name] for name in ("verdict", "why") if name in each),
        }
        for each in findings
    ]
    names = [name for name in _VERDICT_COLUMNS if any(line.get(name) for line in lines)]
    header = ["p (Holm)" if name == "p" else name.capitalize() for name in names]
    return Table(header, [[line.get(name, "") for name in names] for line in lines])


def latex_verdicts(title: str, findings: Findings) -> str:
    """Lay out findings as a LaTeX table that fits the width of the text, and needs no package.

    Args:
        title: It stands above the table.
        findings: Those of a script's `NAME-verdicts.json`.

    Returns:
        The table, without the p-values or the changes in each repeat.
    """
    return _latex(title, _verdicts(findings), _PRINTED_VERDICTS)


def latex_errors(title: str, table: Table) -> str:
    return _latex(title, table, _PRINTED_ERRORS)


def _latex(title: str, table: Table, widths: Mapping[str, float]) -> str:
    """The table and its title stay together on a page."""
    names = [name for name in widths if name in table.header]
    printed = Table(
        names, [[row[table.header.index(name)] for name in names] for row in table.rows]
    )
    return "\n".join(
        [
            r"\begin{center}\begin{minipage}{\linewidth}\centering",
            rf"\textbf{{{latex_text(' '.join(title.split()))}}}\par\smallskip",
            r"\scriptsize\setlength{\tabcolsep}{2pt}",
            printed.latex([widths[name] for name in names]),
            r"\end{minipage}\end{center}",
        ]
    )
