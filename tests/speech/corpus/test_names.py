from urllib.parse import unquote

import pytest

from mrhmm_jax.speech.corpus.names import safe_file_name
from mrhmm_jax.spreadsheets import spreadsheet_text

AWKWARD = ["../x", "..", ".", "/etc", "a\\b", "C:x", "-rf", "NUL", "con.txt", "a b", "%41", "a\0"]


@pytest.mark.parametrize("id", AWKWARD)
def test_an_awkward_id_is_escaped_and_can_be_recovered(id):
    name = safe_file_name(id)
    assert name != id == unquote(name)
    assert not set(name) & set("/\\: \0")
    assert name[0] not in ".-"


def test_ordinary_ids_stay_and_long_ones_stay_apart():
    for id in ("cen7-fash-b", "0_george.1", "слово"):
        assert safe_file_name(id) == id
    names = {safe_file_name(id) for id in ("", "語" * 99, "語" * 100, "é", "e\u0301")}
    assert len(names) == 5
    assert all(0 < len(name.encode()) <= 200 for name in names)


def test_a_spreadsheet_takes_no_word_for_a_formula_or_number():
    for cell in ("=A1", "+1", "-x", "@a", " =A1", "007", "TRUE", "'tis"):
        assert spreadsheet_text(cell) == "'" + cell
    for cell in ("yes", "<b>", "a=b", "truest"):
        assert spreadsheet_text(cell) == cell
