import shutil

import pytest

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Label, Utterance
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.frontend.sources import AudioFile

CLEAN = """audio,text,speaker,split
my takes/a.wav,café au lait,José,train
my takes/é.wav,NA null 007,007,test
"""
SAVED = {
    "clean": CLEAN,
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "My audio, with text,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
    "header case": CLEAN.replace("audio,text", "Audio, TEXT "),
    "backslashes": CLEAN.replace("/", "\\"),
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "decomposed": CLEAN.replace("é", "e\u0301"),
    "another column": CLEAN.replace("\n", ",notes\n"),
    "split's case": CLEAN.replace("train", "Training"),
}


@pytest.fixture(autouse=True)
def recordings(record):
    record("my takes/a.wav", "my takes/é.wav", "a.wav", "b.wav", rate=8000)


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("way", SAVED)
def test_however_it_is_saved_it_reads_as_the_clean_one(tmp_path, write, way):
    first, second = (AudioFile(tmp_path / "my takes" / name) for name in ("a.wav", "é.wav"))
    assert load_corpus(write("list.csv", SAVED[way])).utterances == (
        Utterance("a", first, ("café", "au", "lait"), "José", "train"),
        Utterance("é", second, ("NA", "null", "007"), "007", "test"),
    )


@pytest.mark.parametrize("text", ["NA", "null", "007", "=A1", "<b>", "a_b&c", "$x$", "../x", "語"])
def test_a_word_or_id_stays_text(write, text):
    [one] = load_corpus(write("list.csv", f"id,audio,text\n{text},a.wav,{text}\n")).utterances
    assert (one.id, one.words) == (text, (text,))


def test_without_a_split_or_speakers_every_row_is_used(write):
    corpus = load_corpus(write("list.csv", "audio,text\na.wav,x\nmy takes/a.wav,y\nb.wav,x\n"))
    assert [each.id for each in corpus.utterances] == ["a.wav", "my takes/a.wav", "b"]
    assert corpus.train == corpus.test == corpus.utterances
    assert (corpus.has_split, corpus.has_speakers, corpus.isolated) == (False, False, True)


def test_words_that_differ_only_in_case_are_one_word(write):
    path = write("list.csv", "audio,text\na.wav,Yes yes\nb.wav,yes\n")
    with pytest.warns(DataWarning, match="'Yes' as 'yes'"):
        assert load_corpus(path).utterances[0].words == ("yes", "yes")


def test_segments_labels_and_tracks(tmp_path, write):
    write("a.phn", "0 800 sh\n")
    track = write("a.txt", "1\n")
    rows = "audio;text;start;end;labels;Track:F1\na.wav;x;0,5;2;a.phn;a.txt\nb.wav;y\n"
    first, second = load_corpus(write("list.csv", rows)).utterances
    assert first.audio == AudioFile(tmp_path / "a.wav", 0.5, 2.0)
    assert (first.phones, first.tracks) == ((Label(0, 0.1, "sh"),), {"F1": track})
    assert (second.audio.end, second.phones, second.tracks) == (None, None, {})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "this file is empty"),
        ("file,words\na.wav,x", "columns audio and text, but this file begins 'file,words'"),
        ("audio,text", "no utterances"),
        ("audio,text,Text\na.wav,x,y", "line 1: the column 'text' appears twice"),
        ("audio,text\na.wav,", "line 2: the text is empty"),
        ("audio,text\n,x", "line 2: no audio"),
        ("audio,text\na.wav,yes, please", "line 2: more cells"),
        ('audio,text\na.wav,"x\nb.wav,y', "line 2: a quotation mark"),
        ('audio,text\na.wav,"x\nb.wav,y"', "line 2: a quotation mark"),
        ("audio,text\nc.wav,x\nd.wav,y", r"'c.wav' \(line 2\), 'd.wav' \(line 3\)"),
        ("audio,text\na.wav,x\na.wav,y", "line 3: 'a.wav' is already on line 2"),
        ("audio,text,split\na.wav,x,dev", "line 2: the split is 'dev'"),
        ("audio,text,split\na.wav,x,test\nb.wav,y,", "line 3: the split is ''"),
        ("audio,text,start,end\na.wav,x,2,1", "line 2: start and end"),
        ("audio,text,end\na.wav,x,0:05", "line 2: start and end"),
    ],
)
def test_a_fault_is_named_with_its_line(write, content, cause):
    with pytest.raises(InputError, match=f"list.csv.*{cause}"):
        load_corpus(write("list.csv", content))


def test_the_digest_covers_sound_and_words_but_not_order_or_names(tmp_path, write, record):
    def digest(rows):
        return load_corpus(write("list.csv", "audio,text\n" + rows)).digest()

    record("other.wav", rate=16000)
    shutil.copy(tmp_path / "a.wav", tmp_path / "copy.wav")
    first = digest("a.wav,x\nother.wav,y")
    assert first == digest("other.wav,y\ncopy.wav,x")
    assert first not in (digest("a.wav,y\nother.wav,x"), digest("a.wav,x\nb.wav,y"))


def test_words_that_the_lexicon_lists_apart_stay_apart(write):
    path = write("list.csv", "audio,text\na.wav,US us us\n")
    corpus = load_corpus(path, lexicon=Lexicon({"US": "y uw eh s", "us": "ah s"}))
    assert corpus.utterances[0].words == ("US", "us", "us")
