import gzip
import os

import pytest

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.table import parse_number
from mrhmm_jax.speech.corpus.text import (
    MAX_FILE_BYTES,
    MAX_LINE_CHARACTERS,
    read_lines,
    split_words,
    word_key,
)

LINES = ["café 1", "", "слово 日本語 2"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_every_unicode_encoding_and_line_ending_is_read(write, encoding, mark):
    for ending in ("\n", "\r\n", "\r"):
        data = (mark + ending.join(LINES)).encode(encoding)
        for content in (data, gzip.compress(data)):
            assert list(read_lines(write("a", content))) == list(enumerate(LINES, 1))


@pytest.mark.parametrize(
    ("text", "page"),
    [
        ("café où garçon", "cp1252"),
        ("Straße über", "cp1252"),
        ("zażółć gęślą jaźń", "cp1250"),
        ("café où garçon", "mac_roman"),
        ("съешь же ещё этих мягких французских булок да выпей чаю", "cp1251"),
        ("これは日本語の文章です。音声認識の実験をします", "cp932"),
    ],
)
def test_a_legacy_code_page_is_read_and_named(write, text, page):
    with pytest.warns(DataWarning, match=f"read as {page}"):
        assert list(read_lines(write("a", text.encode(page)))) == [(1, text)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("é\n".encode() + "é\n".encode("cp1252"), "line 2: not UTF-8, and other lines are"),
        ("ab\ncd".encode("utf-16")[:-1], "line 2: not valid utf-16"),
        (b"a" * 5000 + b"\nb\0", "line 2: holds a NUL"),
        (b"u1 a\0b c\n", "line 1: holds a NUL"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(b"abc" * 99)[:-9], "cut short"),
        (b"a\n" + b"b" * (MAX_LINE_CHARACTERS + 1), "line 2: longer than"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_text_is_refused_with_its_place(write, content, cause):
    with pytest.raises(InputError, match=f"my file.*{cause}"):
        list(read_lines(write("my file", content)))


def test_size_limits_hold_before_and_after_unpacking(write):
    path = write("a", gzip.compress(b"a\n" * 10_000))
    with pytest.raises(InputError, match="unpacks to more than"):
        next(read_lines(path, max_bytes=1000))
    os.truncate(path, MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        next(read_lines(path))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_what_is_no_file_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("pipe", "regular file"), (".", "regular file"), ("no", "cannot be read")):
        with pytest.raises(InputError, match=cause):
            next(read_lines(tmp_path / name))


def test_keys_ignore_case_form_and_typography_but_not_accents():
    for one, two in [("CAFÉ", "cafe\u0301"), ("Straße", "STRASSE"), ("it\u2019s", "IT'S")]:
        assert word_key(one) == word_key(two)
    assert word_key("café") != word_key("cafe")
    assert split_words("\u200bcafe\u0301\u00a0au\tlait ") == ("café", "au", "lait")


def test_an_endless_run_of_accents_is_left_as_it_is():
    word = "a" + "\u0301\u0323" * 10_000
    assert split_words(f"e\u0301 {word}") == ("é", word)
    assert word_key(word) == word


def test_numbers():
    assert list(map(parse_number, ["1,5", "\u22122e1", ".5", "+3."])) == [1.5, -20, 0.5, 3]
    assert set(map(parse_number, ["", "nan", "inf", "1_0", "1e999", "1,2.3", "٣"])) == {None}
