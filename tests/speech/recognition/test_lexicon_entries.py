"""Entries that are more than a word and its phones, from graphs through to scoring and saving."""

from pathlib import Path

import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.recognition import recogniser as recognisers
from mrhmm_jax.speech.recognition.graphs import transcript_graphs
from mrhmm_jax.speech.recognition.inventory import Inventory, whole_word_lexicon
from mrhmm_jax.speech.recognition.language.arpa import read_arpa
from mrhmm_jax.speech.recognition.language.estimation import estimate
from mrhmm_jax.speech.recognition.scoring import ErrorCounts, count_errors, write_trn
from mrhmm_jax.storage.model_files import read_file

PHONES = Path(__file__).parents[2] / "fixtures" / "format-1" / "phones.mrhmm"
LEXICON = Lexicon(
    {"A": ["a", "e"], "US": "e s sp", "us": "a s", "a s": "a sil s", "!SIL": "SIL", "{BR}": "sil"}
)


def test_silence_is_the_models_own_and_a_mark_chooses_the_variant():
    inventory = Inventory.untied(LEXICON, 1, 1)
    assert inventory.tying.roots == {"a": (1,), "e": (2,), "s": (3,)}
    assert inventory.pronunciations() == {
        "A": [[1], [2]], "US": [[2, 3]], "us": [[1, 3]], "a s": [[1, 0, 3]]
    }  # fmt: skip
    (graph,) = transcript_graphs(inventory, LEXICON.respell([["{br}", "a(2)", "!SIL"]]))
    assert (graph.words, graph.states.tolist()) == (("A",), [0, 2, 0])


def test_a_whole_word_called_sil_is_a_word():
    assert Inventory.untied(whole_word_lexicon([["sil"], ["go"]]), 1, 1).vocabulary == ("go", "sil")


def test_scoring_follows_the_lexicon(tmp_path):
    said, heard = ["!SIL", "US", "us", "A(2)", "a", "s"], ["us", "us", "A", "a s"]
    assert count_errors(said, heard, lexicon=LEXICON) == ErrorCounts(1, 0, 0, 5)
    write_trn(tmp_path / "ref.trn", ["u"], ["s"], [said], lexicon=LEXICON)
    assert (tmp_path / "ref.trn").read_text() == "%55%53 us a a s (s-u)\n"


def test_a_language_model_can_keep_them_apart():
    model = estimate([["us"]] * 9 + [["US"]], 1, ["US", "us"], as_listed=True)
    assert model.log_probability(["us"]) > model.log_probability(["US"]) + 1


@pytest.mark.parametrize("first_line", ["iARPA", "qARPA 2 256 256"])
def test_irstlms_own_formats_are_refused(tmp_path, first_line):
    (tmp_path / "lm").write_text(
        f"{first_line}\n\\data\\\nngram 1=1\n\\1-grams:\n0 </s>\n\\end\\\n"
    )
    with pytest.raises(InputError, match=r"line 1: this is IRSTLM's.*(compile|quantize)-lm"):
        read_arpa(tmp_path / "lm")


def test_a_lexicon_too_long_for_the_header_is_saved_whole(tmp_path, monkeypatch):
    stored = recognisers.load_recogniser(PHONES)
    words = {"s\u00e9e": ["s iy", "iy"], "!SIL": "SIL", "<unk>": "spn"}
    lexicon = Lexicon(words, marks={"s\u00e9e(1)": 1})
    monkeypatch.setattr(recognisers, "_MOST_LEXICON_CHARACTERS", 10)
    recognisers.save_recogniser(tmp_path / "m", stored.using(lexicon=lexicon))
    assert read_file(tmp_path / "m")["speech"]["lexicon"].dtype == "uint8"
    loaded = recognisers.load_recogniser(tmp_path / "m").inventory
    assert (loaded.lexicon, loaded.lexicon.marks) == (lexicon, lexicon.marks)
    assert loaded.vocabulary == ("s\u00e9e",)
