import contextlib
import gzip
import math
import os
from pathlib import Path

import arpa
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.language.arpa import read_arpa, write_arpa
from mrhmm_jax.speech.recognition.language.estimation import estimate
from tests.speech.recognition.language.random_models import random_arpa

TEN = math.log(10)
CLEAN = """\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99\t<s>\t-0.5
-1\t</s>
-0.25\tcafé\t-0.125
-2\t007

\\2-grams:
-0.75\t<s> café
-0.5\t007 007

\\end\\
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.lm"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_arpa(path)

    return read


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(seed=st.integers(0, 2**32), order=st.integers(1, 5))
def test_scores_equal_an_independent_readers(read, seed, order):
    random = np.random.default_rng(seed)
    text = random_arpa(random, ["a", "b", "<unk>"], order)
    model, peer = read(text), arpa.loads(text)[0]
    for length in range(1, 12):
        words = random.choice(["a", "b", "other"], length).tolist()
        assert model.log_probability(words) == pytest.approx(TEN * peer.log_s(words), abs=1e-9)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "The \\data\\ mark\nngram 1=nr\n\\1-grams:\np wd\n\\end\\\n" + CLEAN + "trailing words",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n\n", "\n").replace("\t", "   ").replace("\n", " \n ").replace("=", " = "),
        CLEAN.replace("-0.25", "-2.5E-1").replace("-99", "-inf"),
        CLEAN.replace("<s>", "<S>").replace("</s>", "</S>").replace("é", "E\u0301"),
        CLEAN.replace("007 007", "007 007\t-3"),
        CLEAN.replace("2=2", "2=2\nngram 3=0"),
        CLEAN.replace("2=2", "2=2\nngram 3=0").replace("\\end", "\\3-grams:\n\\end"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
    ],
    ids=lambda _: "",
)
def test_untidy_files_read_the_same_and_a_missing_back_off_is_zero(read, content):
    expected = -0.75 + (-0.125 - 2) - 0.5 + (0 - 1)
    assert read(content).log_probability(["café", "007", "007"]) == pytest.approx(TEN * expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\data\\", "data", "not an ARPA"),
        ("ngram 1=4\n", "", "line 2: expected the count of 1-grams"),
        ("1=4", "1=5", "line 11: the header gives 5 1-grams, but there are 4"),
        ("1=4", "1=3", "line 9: there are more 1-grams"),
        ("1=4", "1=999999999999", "line 2: the limits are 50,000,000"),
        ("\\end\\", "", "cut short"),
        ("\\2-grams:", "\\3-grams:", "line 11: expected"),
        ("-0.25", "nan", "line 8: expected a base-10 logarithm"),
        ("-0.125", "inf", "line 8: expected a base-10 logarithm"),
        ("-0.25", "-0,25", "line 8: expected a base-10 logarithm"),
        ("-0.25", "0.25", "line 8: .* above zero"),
        ("007 007", "007", "line 13: expected a log probability, 2 word"),
        ("007 007", "007 tea", "line 13: the word 'tea' is not among"),
        ("007 007", "<s> café", "line 13: this n-gram is already on line 12"),
        ("</s>", "stop", "has no </s>"),
    ],
)
def test_faults_are_named_with_file_and_line(read, old, new, message):
    with pytest.raises(InputError, match=rf"model\.lm.*{message}"):
        read(CLEAN.replace(old, new))


def test_an_empty_model_is_refused(read):
    with pytest.raises(InputError, match="has no </s>"):
        read("\\data\\\nngram 1=0\n\\end\\\n")


PIECES = ["", "\n", " ", "\t", "\\", "-", "0", "9", "e99", "-inf", "<s>", "\u00a0", "\x00", "="]


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 6), st.sampled_from(PIECES)),
        max_size=3,
    )
)
def test_a_damaged_file_is_refused_or_gives_a_sound_model(read, edits):
    text = CLEAN
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    with contextlib.suppress(InputError):
        model = read(text)
        assert model.log_probability(model.words) < math.inf


@pytest.mark.parametrize("name", ["model.lm", "model.lm.gz"])
def test_written_models_score_the_same_here_and_elsewhere(tmp_path, name):
    sentences = np.random.default_rng(0).choice(["да", "\\end\\", "-1.5", "b"], (30, 4)).tolist()
    model = estimate(sentences[:20], order=3)
    write_arpa(tmp_path / name, model)
    again, peer = read_arpa(tmp_path / name), arpa.loadf(tmp_path / name, encoding="utf-8")[0]
    for words in sentences:
        assert again.log_probability(words) == pytest.approx(model.log_probability(words), abs=1e-5)
        assert TEN * peer.log_s(words) == pytest.approx(model.log_probability(words), abs=1e-5)


def test_back_offs_before_an_empty_last_section_survive_writing(read, tmp_path):
    model = read(CLEAN.replace("2=2", "2=2\nngram 3=0").replace("<s> café", "<s> café -4"))
    write_arpa(tmp_path / "again.lm", model)
    again = read_arpa(tmp_path / "again.lm")
    assert again.log_probability("café") == pytest.approx(TEN * (-0.75 - 4 - 0.125 - 1))


@pytest.mark.skipif("MRHMM_DATA" not in os.environ, reason="MRHMM_DATA is not set")
def test_an4s_model_is_a_uniform_unigram():
    model = read_arpa(Path(os.environ["MRHMM_DATA"]) / "an4" / "etc" / "an4.lm")
    assert (model.order, len(model.words)) == (2, 104)
    assert model.log_probability(["yes", "NOT-LISTED"]) == pytest.approx(TEN * 3 * -2.0253)
