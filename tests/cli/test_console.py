import io
import logging
import sys

import pytest

from mrhmm_jax.cli import console as consoles
from mrhmm_jax.cli.console import Console
from mrhmm_jax.cli.main import main
from mrhmm_jax.speech.recipes.settings import SETTINGS


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(console):
    with console.showing_log():
        logging.getLogger("mrhmm_jax.speech.corpus.download").warning("downloading")
        console.progress("features")
        console.count(1, 4)
        console.warn("odd")
        console.progress("training")


def test_a_log_gets_whole_lines(capsys, monkeypatch):
    monkeypatch.setattr(consoles, "_SECONDS_BETWEEN_LOG_LINES", 0)
    work(Console(quiet=False))
    note, stage, counted, warning, last = capsys.readouterr().err.removesuffix("\n").split("\n")
    assert (note, warning) == ("downloading", "mrhmm: warning: odd")
    assert stage.endswith("] features") and last.endswith("] training")
    assert " 25%|" in counted and "1/4" in counted and "\r" not in counted


def test_a_terminal_keeps_only_notes_and_warnings(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    work(Console(quiet=False))
    written = sys.stderr.getvalue()
    assert "features" in written and "training" in written
    shown = []
    for line in written.split("\n"):
        visible = ""
        for drawn in line.split("\r"):
            visible = drawn + visible[len(drawn) :]
        shown.append(visible.rstrip())
    assert shown == ["downloading", "mrhmm: warning: odd", ""]


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_quiet_leaves_only_warnings(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream())
    work(Console(quiet=True))
    assert sys.stderr.getvalue() == "mrhmm: warning: odd\n"


def test_help_shows_the_usual_flags_and_help_all_every_one(capsys):
    shown = []
    for flag in "--help", "--help-all":
        with pytest.raises(SystemExit):
            main(["train", flag])
        shown.append(capsys.readouterr().out)
    assert "--lexicon" in shown[0] and "--arc-lag" not in shown[0]
    assert all(f"--{each.name.replace('_', '-')}" in shown[1] for each in SETTINGS)
