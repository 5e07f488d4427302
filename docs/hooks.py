"""MkDocs hooks that make a site of pages written to be read in the repository.

The README becomes the home page, and files outside docs/ that pages link to join the site. Each
section of api.md that lists names becomes a page of the reference. Equations become MathML, which
browsers draw without a script.
"""

import html
import json
import logging
import posixpath
import re
from pathlib import Path

from listing import FIRST_CELL, GIVEN, MEMBERS, NAME, reference
from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
OUTSIDE = (
    "LICENSE",
    "CITATION.cff",
    "experiments/plan.md",
    "experiments/results/*.md",
    "experiments/results/*.svg",
)

CODE_OR_LINK = re.compile(r"```.*?```|`[^`]*`|\]\((?!\w+:|#)([^)#]+)", re.S)
EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](?=</\2>)', re.S)

converter = LatexToMathML()
log = logging.getLogger("mkdocs.hooks")


def reference_path(title: str) -> str:
    return f"reference/{re.sub(r'[^a-z]+', '-', title.lower())}.md"


def reference_entry(name: str) -> str:
    options = {
        "heading": f"mrhmm_jax.{name}",
        "toc_label": name.split(".")[-1],
        "members": MEMBERS.get(name, "").split(),
        "merge_init_into_class": name not in GIVEN,
    }
    return f"::: mrhmm_jax.{name}\n    options: {json.dumps(options)}"


def on_config(config: MkDocsConfig) -> None:
    (group,) = (entry["Reference"] for entry in config.nav if "Reference" in entry)
    group[0]["Python API"] += [{title: reference_path(title)} for title in reference()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for pattern in "README.md", *OUTSIDE:
        for path in sorted(ROOT.glob(pattern)):
            place = place_in_site(path.relative_to(ROOT).as_posix())
            files.append(File.generated(config, place, abs_src_path=str(path)))
    for title, names in reference().items():
        content = "\n\n".join([f"# {title}", *map(reference_entry, names)])
        files.append(File.generated(config, reference_path(title), content=content))


def place_in_site(path: str) -> str:
    return "index.md" if path == "README.md" else path.removeprefix("docs/")


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turn links between files of the repository into links between pages of the site."""
    if page.file.abs_src_path is None:
        return markdown
    folder = Path(page.file.abs_src_path).parent.relative_to(ROOT).as_posix()

    def moved(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        place = place_in_site(posixpath.normpath(f"{folder}/{match[1]}"))
        return "](" + posixpath.relpath(place, posixpath.dirname(page.file.src_uri) or ".")

    def linked(cell: re.Match[str]) -> str:
        return NAME.sub(lambda m: f"[`{m[1].split('.')[-1]}`][mrhmm_jax.{m[1]}]", cell[0])

    markdown = CODE_OR_LINK.sub(moved, markdown)
    return FIRST_CELL.sub(linked, markdown) if page.file.src_uri == "api.md" else markdown


def on_page_content(content: str, page: Page, **_: object) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        try:
            latex, is_display = html.unescape(match[3]), match[2] == "div"
            return match[1] + converter.convert_with_local_state(latex, displaystyle=is_display)
        except LatexError as error:
            log.warning("%s has an equation that cannot be set: %s", page.file.src_uri, error)
            return match[0]

    return EQUATION.sub(as_mathml, content)
