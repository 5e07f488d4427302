import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from mrhmm_jax.speech.corpus.labels import read_labels
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.corpus.text import read_lines
from mrhmm_jax.speech.corpus.textgrid import read_tiers
from tests.speech.corpus.writers import grid, lines
from tests.speech.study import tiny

MODEL = Path(__file__).parents[1] / "fixtures" / "format-1" / "phones.mrhmm"


@pytest.fixture
def segments(mrhmm):
    """A Kaldi folder of two recordings, with a word every two seconds, listed out of order."""
    said, rate = tiny.corpus().utterances[::2], tiny.corpus().utterances[0].audio.sample_rate
    rows = [
        (f"u{9 - n:02}", f"rec{n % 2}", 2 * (n // 2) + 1, each) for n, each in enumerate(said[:8])
    ]
    for name in "rec0", "rec1":
        samples = np.zeros(10 * rate)
        for _, recording, start, each in rows:
            if recording == name:
                samples[start * rate :][: len(each.audio.samples)] = each.audio.samples
        soundfile.write(f"{name}.flac", samples, rate)
    rows.sort(key=lambda row: row[0])
    lines(Path("data/wav.scp"), ["rec0 rec0.flac", "rec1 rec1.flac"])
    lines(
        Path("data/segments"), (f"{id} {name} {start} {start + 1}" for id, name, start, _ in rows)
    )
    lines(Path("data/text"), (f"{id} {each.words[0]}" for id, *_, each in rows))
    lines(Path("data/utt2spk"), (f"{id} {'ann' if id < 'u08' else name}" for id, name, *_ in rows))
    return rows


def ctm(path):
    return [line.split() for line in Path(path).read_text().splitlines()]


def test_times_count_from_the_utterance_or_from_the_recording(mrhmm, segments):
    assert mrhmm("align", MODEL, "data", "--out", "own").status == 0
    assert mrhmm("align", MODEL, "data", "--out", "whole", "--per", "recording").status == 0
    places = {id: (name, start) for id, name, start, _ in segments}
    expected = sorted(
        (places[id][0], places[id][1] + float(start), float(length), word)
        for id, _, start, length, word in ctm("own/words.ctm")
    )
    assert len(expected) == 8
    for (name, channel, start, length, word), row in zip(
        ctm("whole/words.ctm"), expected, strict=True
    ):
        assert channel == "1" and (name, float(start), float(length), word) == pytest.approx(
            row, abs=0.0021
        )
    assert sorted(path.stem for path in Path("whole").glob("*.TextGrid")) == ["rec0", "rec1"]
    starts = [label.start for label in read_labels("whole/rec0.TextGrid", tier="ann - words")]
    assert starts == pytest.approx([row[1] for row in expected[1:4]], abs=1e-3)
    assert "xmax = 10" in Path("whole/rec0.TextGrid").read_text()


@pytest.mark.skipif(not shutil.which("sctk"), reason="sclite (Debian's sctk) is not installed")
def test_sclite_scores_the_ctm_against_the_recordings_stm(mrhmm, segments):
    mrhmm("align", MODEL, "data", "--out", ".", "--per", "recording", "--format", "ctm")
    rows = (f"{name} 1 ann {start} {start + 1} {e.words[0]}" for _, name, start, e in segments)
    lines(Path("ref.stm"), sorted(rows))
    command = "sctk sclite -r ref.stm stm -h words.ctm ctm -o pra stdout"
    report = subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout
    assert re.findall(r"Scores: \(#C #S #D #I\) (.*)", report) == ["1 0 0 0"] * 8


def test_a_missing_file_costs_only_its_own_utterance(mrhmm, segments):
    lines(
        Path("list.csv"),
        ["audio,text,start,end,id", "rec0.flac,see,1,2,good", "gone.wav,see,,,gone"],
    )
    run = mrhmm("align", MODEL, "list.csv", "--out", "out")
    assert run.status == 1 and "gone.wav" in run.err
    assert [row[0] for row in ctm("out/words.ctm")] == ["good"]


def write_joined(name, said):
    soundfile.write(
        name, np.concatenate([e.audio.samples for e in said]), said[0].audio.sample_rate
    )


@pytest.mark.parametrize("family", ["phones", "adapted", "hm-hmm"])
def test_a_word_that_the_lexicon_lacks_leaves_the_others_where_they_were(mrhmm, family):
    said = tiny.corpus().utterances[:9:2]
    write_joined("a.wav", said)
    words = [each.words[0] for each in said]
    odd = [*words[:2], "=sun", *words[3:]]
    lines(
        Path("list.csv"),
        ["audio,text,id", f"a.wav,{' '.join(words)},a", f"a.wav,{' '.join(odd)},b"],
    )
    run = mrhmm("align", MODEL.with_stem(family), "list.csv", "--out", ".")
    assert run.status == 0 and "lexicon: =sun; each is aligned as unknown speech" in run.err
    known, unknown = np.split(np.array([row[2:4] for row in ctm("words.ctm")], float), 2)
    np.testing.assert_allclose(unknown[[0, 1, 3, 4]], known[[0, 1, 3, 4]], atol=0.031)
    assert known[2, 0] - 0.1 < unknown[2, 0] < unknown[2].sum() < known[2].sum() + 0.1
    (row,) = (
        each
        for each in csv.DictReader(Path("scores.csv").read_text().splitlines())
        if each["label"] == "'=sun"
    )
    assert row["score"] == "" and float(row["duration"]) == pytest.approx(unknown[2, 1], abs=2e-3)


def test_an_utterance_with_anothers_transcript_is_named_and_its_words_score_low(mrhmm):
    said, rows = tiny.corpus().utterances, ["audio,text"]
    for number, each in enumerate(said):
        write_joined(f"u{number}.wav", [each])
        wrong = "moon" if each.words == ("see",) else "see"
        rows.append(f"u{number}.wav,{wrong if number in (4, 9) else each.words[0]}")
    lines(Path("list.csv"), rows)
    run = mrhmm("align", MODEL, "list.csv", "--out", ".")
    assert run.status == 0 and "2 of 27 utterances probably do not match" in run.err
    table = list(csv.DictReader(Path("scores.csv").read_text().splitlines()))
    assert {row["utterance"] for row in table if row["mismatched"] == "1"} == {"u4", "u9"}
    words = sorted(
        (float(row["score"]), row["utterance"]) for row in table if row["level"] == "word"
    )
    assert {id for _, id in words[:2]} == {"u4", "u9"} and len(words) == len(said)


def test_boundaries_are_evaluated_against_textgrids(mrhmm):
    Path("in").mkdir()
    for each in tiny.corpus().test:
        write_joined(f"in/{each.id}.wav", [each])
        phones = [(e.start, e.end, e.name) for e in each.phones if e.name != "sil"]
        tiers = {"words": [(phones[0][0], phones[-1][1], each.words[0])], "phones": phones}
        grid(f"in/{each.id}.TextGrid", tiers, len(each.audio.samples) / each.audio.sample_rate)
    row = json.loads(mrhmm("evaluate", MODEL, "in", "--boundaries", "--json").out)
    mrhmm("align", MODEL, "in", "--out", "out")
    errors = []
    for path in Path("in").glob("*.TextGrid"):
        ours, theirs = (read_labels(Path(folder, path.name)) for folder in ("out", "in"))
        errors += [a.start - b.start for a, b in zip(ours, theirs, strict=True)]
        errors.append(ours[-1].end - theirs[-1].end)
    assert row["boundaries"] == len(errors)
    assert row["mean_error"] == pytest.approx(1000 * np.abs(errors).mean(), abs=0.01)
    assert re.search(r"before a pause +9 ", mrhmm("evaluate", MODEL, "in", "--boundaries").out)
    lines(Path("list.csv"), ["audio,text", f"in/{each.id}.wav,see"])
    assert "has timed labels" in mrhmm("evaluate", MODEL, "list.csv", "--boundaries").err
    assert "has timed labels" in mrhmm("train", "list.csv", "--from-boundaries", "--out", "m").err


@pytest.mark.parametrize(
    ("starts", "names"),
    [
        ({"zoe": [2], "bob": [0]}, ["zoe - words", "bob - words"]),
        ({"zoe": [], "bob": [0]}, ["words", "words 2"]),
        (
            {"zoe": [4], "ann": [2], "eve": [], "bob": [0]},
            ["zoe - words", "ann - words", "bob - words", "words"],
        ),
    ],
)
def test_tiers_keep_their_order_and_so_their_channels(mrhmm, starts, names):
    said = tiny.corpus().utterances[0]
    rate, samples = said.audio.sample_rate, said.audio.samples
    stereo = np.zeros((6 * rate, 2))
    for place, own in enumerate(starts.values()):
        for start in own:
            stereo[start * rate :][: len(samples), 2 * place // len(starts)] = samples
    for folder in "in", "out":
        Path(folder).mkdir()
        soundfile.write(f"{folder}/call.wav", stereo, rate)
    tiers = {name: [(at, at + 1, said.words[0]) for at in own] for name, own in starts.items()}
    grid("in/call.TextGrid", tiers, 6)
    assert mrhmm("align", MODEL, "in", "--out", "out", "--per", "recording").status == 0
    written = Path("out/call.TextGrid")
    assert [name for name, _ in read_tiers(written, list(read_lines(written)))][::2] == names
    before, after = ([e.audio.channel for e in load_corpus(f).utterances] for f in ("in", "out"))
    assert after == before and before[0] == 1
