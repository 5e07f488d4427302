import csv
from typing import NamedTuple

import pytest
import soundfile

from mrhmm_jax.cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def mrhmm(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return Run(main([*map(str, arguments), "--quiet"]), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def write_corpus(tmp_path_factory):
    """Write a corpus as a user would have it: WAV files, a manifest and a lexicon."""

    def write(corpus):
        folder = tmp_path_factory.mktemp("my corpus")
        with (folder / "all.csv").open("w", newline="", encoding="utf-8") as file:
            rows = csv.writer(file)
            rows.writerow(["audio", "text", "speaker", "split"])
            for each in corpus.utterances:
                soundfile.write(
                    folder / f"{each.id}.wav", each.audio.samples, each.audio.sample_rate
                )
                rows.writerow([f"{each.id}.wav", " ".join(each.words), each.speaker, each.split])
        entries = corpus.lexicon.pronunciations.items()
        lines = [f"{word.upper()} {' '.join(v)}\n" for word, variants in entries for v in variants]
        (folder / "lexicon.txt").write_text("".join(lines))
        return folder

    return write
