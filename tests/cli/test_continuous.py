import json
from pathlib import Path

import numpy as np
import pytest

from mrhmm_jax.cli.main import main
from mrhmm_jax.speech.corpus.labels import read_labels
from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.recognition.recogniser import load_recogniser

CORPUS = synthetic_corpus(connected=True, voices=4, takes=20)


def training(folder):
    return (
        "train",
        folder / "all.csv",
        "--lexicon",
        folder / "lexicon.txt",
        "--tied-states",
        "60",
        "--mixtures",
        "2",
        "--deltas",
        "1",
    )


@pytest.fixture(scope="module")
def folder(write_corpus):
    folder = write_corpus(CORPUS)
    assert main([*map(str, training(folder)), "--out", str(folder / "model")]) == 0
    return folder


def test_one_file_recognises_connected_words(mrhmm, folder):
    recogniser = load_recogniser(folder / "model")
    assert recogniser.model.states == 60 and recogniser.language_model.order == 2
    counts = json.loads(
        mrhmm("evaluate", folder / "model", folder / "all.csv", "--json", "--out", ".").out
    )
    assert counts["total"] == sum(len(each.words) for each in CORPUS.test)
    assert counts["error_rate"] < 0.3
    assert len(Path("hyp.trn").read_text().splitlines()) == len(CORPUS.test)


def test_alignments_fall_near_the_known_boundaries(mrhmm, folder):
    assert mrhmm("align", folder / "model", folder / "all.csv", "--out", "out").status == 0
    misses = {"words": [], "phones": []}
    for each in CORPUS.utterances:
        for tier, distances in misses.items():
            truth = [label for label in getattr(each.audio, tier) if label.name != "sil"]
            found = read_labels(f"out/{each.id}.TextGrid", tier=tier)
            assert len(found) == len(truth)
            distances += [
                abs(one.start - other.start) for one, other in zip(found, truth, strict=True)
            ]
    for tier, distances in misses.items():
        assert np.median(distances) < 0.02 and np.quantile(distances, 0.9) < 0.05
        assert len(Path(f"out/{tier}.ctm").read_text().splitlines()) == len(distances)


def test_an_id_never_becomes_a_path_outside_the_folder(mrhmm, folder):
    first = CORPUS.utterances[0]
    Path("odd.csv").write_text(
        f"audio,text,id\n{folder / first.id}.wav,{' '.join(first.words)},../x\n"
    )
    assert (
        mrhmm("align", folder / "model", "odd.csv", "--out", "out", "--format", "textgrid").status
        == 0
    )
    assert [path.parent.name for path in Path().rglob("*.TextGrid")] == ["out"]


def test_a_transcript_that_cannot_fit_is_reported(mrhmm, folder):
    audio = f"{folder / CORPUS.utterances[0].id}.wav"
    Path("long.csv").write_text(
        f"audio,text,id\n{audio},{'melody ' * 40},long\n{audio},see,short\n"
    )
    run = mrhmm("align", folder / "model", "long.csv", "--out", "out")
    assert run.status == 1 and "too few for its transcript" in run.err
    assert [path.name for path in Path("out").glob("*.TextGrid")] == ["short.TextGrid"]


def test_words_absent_from_training_decode_with_a_new_lexicon(mrhmm, folder):
    text = (folder / "lexicon.txt").read_text().replace("MOON", "МЕСЯЦ") + "DEEM d iy m\n"
    Path("lexicon").write_text(text, encoding="utf-8")
    words = {line.split()[0] for line in text.splitlines()} | {"<s>", "</s>"}
    grams = "".join(f"-1.1 {word}\n" for word in sorted(words))
    Path("lm").write_text(
        f"\\data\\\nngram 1={len(words)}\n\\1-grams:\n{grams}\\end\\\n", encoding="utf-8"
    )
    files = [f"{folder / each.id}.wav" for each in CORPUS.train if "moon" in each.words]
    run = mrhmm("decode", folder / "model", *files, "--lexicon", "lexicon", "--lm", "lm")
    assert run.status == 0 and run.out.count("МЕСЯЦ") >= len(files) * 0.7


def test_all_missing_words_are_listed_before_training(mrhmm, folder):
    lines = (folder / "lexicon.txt").read_text().splitlines(keepends=True)
    Path("short").write_text(
        "".join(line for line in lines if line.split()[0] not in ("SEE", "DOT"))
    )
    run = mrhmm("train", folder / "all.csv", "--lexicon", "short", "--out", "model")
    assert run == (1, "", "mrhmm: error: 2 words are missing from the lexicon: dot see\n")


def test_hidden_modes_rescore_and_the_oracle_is_labelled(mrhmm, folder):
    assert mrhmm(*training(folder), "--family", "hm-hmm", "--nbest", "5", "--out", "m").status == 0
    assert "ORACLE" in mrhmm("evaluate", "m", folder / "all.csv", "--rate", "oracle").out
    counts = json.loads(mrhmm("evaluate", "m", folder / "all.csv", "--json").out)
    assert not counts["sees_the_answer"] and counts["error_rate"] < 0.3
