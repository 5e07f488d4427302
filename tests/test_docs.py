"""Python and sh blocks are run, page by page. Any other `mrhmm` line must at least parse."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from mrhmm_jax.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [(language, code) for language, code in found if language in languages]


def pages_with(*languages):
    chosen = [page for page in PAGES if blocks(page, *languages)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("python", "sh")
def test_examples_run(page, tmp_path):
    program = "\n".join(
        code
        if language == "python"
        else f"__import__('subprocess').run(['sh', '-ec', {code!r}], check=True)"
        for language, code in blocks(page, "python", "sh")
    )
    (tmp_path / "example.py").write_text(program, encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path}
    done = subprocess.run(
        [sys.executable, "example.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pages_with("console")
def test_commands_that_need_a_corpus_parse(page):
    for _, code in blocks(page, "console"):
        for line in re.findall(r"^\$ mrhmm (.*)", code, re.M):
            assert build_parser().parse_args(shlex.split(line, comments=True)).command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
