from pathlib import Path

import numpy as np
import pytest
import soundfile

from mrhmm_jax.cli.main import main
from mrhmm_jax.speech.recipes import stages
from mrhmm_jax.speech.study import inspection

MODEL = Path(__file__).parents[1] / "fixtures" / "format-1" / "phones.mrhmm"


@pytest.fixture(autouse=True)
def nothing_trains(monkeypatch):
    monkeypatch.setattr(stages, "begin", lambda *_, **__: pytest.fail("training began"))


@pytest.fixture
def listing(mrhmm):
    noise = np.random.default_rng(0).normal(0, 0.1, 16000)
    for name in "a.wav", "b.wav", "cut.flac":
        soundfile.write(name, noise, 16000)
    soundfile.write("slow.wav", noise, 8000)
    soundfile.write("brief.wav", noise[:1200], 16000)
    soundfile.write("nan.wav", np.r_[noise, np.nan, noise], 16000, "FLOAT")
    Path("cut.flac").write_bytes(Path("cut.flac").read_bytes()[:9000])
    Path("lexicon").write_text("see s iy\nmoon m uw n\n")
    return lambda *rows: Path("list.csv").write_text("\n".join(["audio,text,speaker,split", *rows]))


def test_a_sound_corpus_is_described(mrhmm, listing):
    listing("a.wav,see,ann,train", "b.wav,SEE moon,bob,test")
    assert mrhmm("check", "list.csv", "--lexicon", "lexicon")[:2] == (
        0,
        "list.csv: CSV manifest; 2 utterances (1 train, 1 test), 2 speakers, 0.00 hours (2 s), "
        "a vocabulary of 2 words\nwarning: list.csv: read 'SEE' as 'see'\n0 errors, 1 warning\n",
    )


@pytest.mark.parametrize("decodes", [True, False])
def test_every_fault_is_listed_at_once(mrhmm, listing, monkeypatch, decodes):
    monkeypatch.setattr(inspection, "HOURS_DECODED", int(decodes))
    bad = "cut.flac", "absent.wav", "nan.wav", "brief.wav"
    listing(
        "a.wav,see sun,ann,train", "slow.wav,star,ann,test", *(f"{n},moon,bob,train" for n in bad)
    )
    run = mrhmm("check", "list.csv", "--lexicon", "lexicon")
    errors = [line for line in run.out.splitlines() if line.startswith("error: ")]
    causes = [
        "cut.flac: is truncated",
        "absent.wav: cannot be read",
        *["nan.wav: the sample at 1.0000 s is not finite"] * decodes,
        "1 word is missing from the lexicon: sun",
        "brief.wav: too short for its transcript: 6 frames, and the words need 9",
    ]
    assert run.status == 1 and len(errors) == len(causes)
    assert all(cause in line for cause, line in zip(causes, errors, strict=True))
    for warning in (
        "1 at 8000 Hz",
        "1 speaker on both sides of the split: ann",
        "pronunciation: star",
    ):
        assert warning in run.out
    assert ("--thorough" in run.out) != decodes


def test_a_models_own_words_are_checked(mrhmm, listing):
    listing("a.wav,see,ann,train", "b.wav,sun,bob,test")
    assert (
        "error: 1 word is missing from the lexicon: sun"
        in mrhmm("check", "list.csv", "--model", MODEL).out
    )


def test_a_command_says_what_it_found(listing, capsys):
    listing("a.wav,see,ann,train", "b.wav,see,bob,train")
    assert main(["train", "list.csv", "--out", "m", "--family", "phmm", "--lag", "98"]) == 1
    found, *_, error = capsys.readouterr().err.splitlines()
    assert found.startswith("list.csv: CSV manifest; 2 utterances (2 train), 2 speakers")
    assert "lag must be below the 98 frames" in error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("compare --families hmm,mr --degree 17", "degree must be at most 16, not 17"),
        ("compare --families hmm,phmm --lag 10001", "lag must be at most 10,000"),
        ("compare --families hmm,phmm --arc-lag 10001", "arc_lag must be at most 10,000"),
        ("compare --families hmm,aux-discrete --bins 33", "bins must be at most 32"),
        ("compare --families hmm,sphmm --output-weight 1.5", "output_weight must be at most 1"),
        ("compare --variance-floor 0", "variance_floor must be a number above 0"),
        ("compare --families hmm,adapted --speaker-prior 0", "speaker_prior must be above 0"),
        ("compare --families hmm,mr --regress deltas --deltas 0", "the front end makes none"),
        ("compare --families hmm,semi-tied --covariance full", "needs --covariance diag"),
        ("compare --families hmm,phmm+sphmm", "phmm and sphmm are alternatives"),
        ("compare --families hmm,aux-discrete --aux log-f0,low-band", "one aux column, not 2"),
        ("compare --families hmm,hm-mw --modes 500", "modes must be at most"),
        ("compare --families hmm,mr --aux voiced-log-f0", "holds NaN"),
        ("compare --lm other.arpa", "none of the lexicon's words"),
        ("sweep --family mr --grid degree=1,17", "degree must be at most 16"),
        ("compare --layout timit", "that of a folder"),
    ],
)
def test_a_bad_setting_is_refused_before_any_training(mrhmm, listing, arguments, cause):
    listing("a.wav,see,ann,train", "b.wav,see,bob,test")
    Path("other.arpa").write_text("\\data\\\nngram 1=2\n\\1-grams:\n-1 </s>\n-1 x\n\\end\\\n")
    command, *flags = arguments.split()
    run = mrhmm(command, "list.csv", *flags)
    assert (run.status, run.err.count("\n")) == (1, 1) and cause in run.err


def test_running_speech_with_no_lexicon_is_refused_unless_words_are_asked_for(mrhmm, listing):
    words = [f"w{number}" for number in range(300)]
    listing(f"a.wav,{' '.join(words)},ann,train", "absent.wav,w1 w2,bob,test")
    cause = "300 of its 300 words are said fewer than 5 times, too seldom for a model each"
    checked = mrhmm("check", "list.csv").out
    assert f"error: list.csv: {cause}" in checked and "absent.wav" in checked
    assert cause not in mrhmm("check", "list.csv", "--units", "words").out
    listing(f"a.wav,{' '.join(words)},ann,train", "b.wav,w1 w2,bob,test")
    for command in "train", "compare":
        run = mrhmm(command, "list.csv", "--out", "out")
        assert run.status == 1 and f"{cause}; give --lexicon" in run.err
    listing(f"a.wav,{' '.join(words * 5)},ann,train", "b.wav,w1 w2,bob,test")
    assert "too seldom" not in mrhmm("check", "list.csv").out
