import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.lexicon import Lexicon, read_lexicon

STYLES = {
    "CMUdict 0.7": ";;; # CMUdict\nTHE  DH AH0\nTHE(1)  DH AH1\nTHE(2)  DH IY0\nA  AH0\n",
    "CMUdict": "THE DH AH0 # weak\nTHE(2) DH IY1\n# a comment\nA AH0\n",
    "Sphinx": "## words\r\nTHE\t\tDH AH\r\nA\t\tAH\r\n\r\nTHE(2)\t\tDH IY\r\n",
    "Kaldi": "THE DH AH\nTHE DH IY\nA AH",
    "Kaldi with probabilities": "THE 1 DH AH\nTHE 0.25 DH IY\nA 1.0 AH",
    "Montreal": "THE\t0.99\t0.1\t1.2\t0.8\tDH AH\nTHE\tDH IY\nA\t1.0\tAH",
}


@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_same_lexicon(write, style):
    lexicon = read_lexicon(write("lexicon", STYLES[style]))
    assert lexicon.pronunciations == {"THE": (("DH", "AH"), ("DH", "IY")), "A": (("AH",),)}
    assert lexicon.phones == ("AH", "DH", "IY")


def test_digits_stay_when_they_are_not_stress_or_are_asked_for(write):
    assert read_lexicon(write("a", "妈 m a1\n马 m a3")).phones == ("a1", "a3", "m")
    assert read_lexicon(write("a", "deux d 2\nun 9")).phones == ("2", "9", "d")
    assert read_lexicon(write("a", "A AH0"), keep_stress=True).phones == ("AH0",)


def test_words_that_look_like_something_else_are_words(write):
    words = ["#HASH", ";SEMI", "(PAREN", "<unk>", "NA", "007", "(2)"]
    lexicon = read_lexicon(write("a", "".join(f"{word} HH AE1\n" for word in words)))
    assert list(lexicon.pronunciations) == words


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (";;; nothing", "no pronunciations"),
        ("a AH\nb", "line 2: 'b' has no"),
        ("one,w ah n", "line 1: 'one,w' looks like a row of CSV"),
        ("one\tNaN\t0.14\t1\t1\tw ah n", "line 1: expected numbers and then phones"),
    ],
)
def test_a_fault_is_named(write, content, cause):
    with pytest.raises(InputError, match=f"lexicon.*{cause}"):
        read_lexicon(write("lexicon", content))


def test_transcripts_match_in_any_case_or_unicode_form():
    lexicon = Lexicon({"CAFÉ": "k", "Да": "d a", "が": "g a", "US": "y u", "us": "a s"})
    heard = [["cafe\u0301", "да"], ["か\u3099", "us", "US"]]
    assert lexicon.respell(heard) == [("CAFÉ", "Да"), ("が", "us", "US")]


def test_missing_words_are_all_listed_at_once():
    missing = [f"w{index:03}" for index in range(200)]
    with pytest.raises(InputError, match=f"200 words are missing.*: {' '.join(missing)}$"):
        Lexicon({"a": "AH"}).respell([["a", word, word] for word in missing])


def test_an_entry_without_phones_is_refused():
    with pytest.raises(InputError, match="'a' lacks"):
        Lexicon({"a": [[]]})


@pytest.mark.parametrize(
    "line",
    [
        "one [ONE] 0.8 w ah n",
        "one [] 1 w ah n",
        "one [ONE]\tw ah n",
        "one\t1\t0.14\t-0.12\t1\tw ah n",
        "one 1 0.14 -0.12 1 w ah n",
        "one    0.16\t  0.08\t  2.17\t  1.13\t  w ah n",
        "one\t1\tw ah n",
        "one\t1E+00\t0.14\t\u22120.12\t1\tw ah n",
        "one~n  /w ah1 n/",
    ],
)
def test_only_the_phones_are_phones(write, line):
    lexicon = read_lexicon(write("a", f"{line}\n[noise] [noise]\n"))
    assert lexicon.pronunciations == {"one": (("w", "ah", "n"),), "[noise]": (("[noise]",),)}


def test_a_word_ends_at_the_tab_and_the_longest_entry_matches(write):
    lexicon = read_lexicon(write("a", "new york\tn uw y k\nnew\tn uw\n"))
    assert lexicon.phones == ("k", "n", "uw", "y")
    assert lexicon.respell([["new", "New", "York"]]) == [("new", "new york")]
    slip = read_lexicon(write("a", "a b c\nd c b\ne b\tc\n"))
    assert slip.pronunciations["e"] == (("b", "c"),)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("A AH0\nA(2) EY1", "A(2)"),
        ("A AH0\nA(1) EY1", "A(1)"),
        ("A AH0\nA(2) AH1\nA(3) EY1", "A(3)"),
        ("A AH0\nA EY1", "A(2)"),
    ],
)
def test_a_transcript_can_name_a_variant(write, content, name):
    lexicon = read_lexicon(write("a", content))
    assert lexicon.entry(lexicon.spelling(name.lower())) == ("A", (("EY",),))
    assert lexicon.missing([[name, "A(4)", "A(0)"]]) == ["A(0)", "A(4)"]


def test_punctuation_is_looked_past_only_when_the_word_is_not_listed():
    lexicon = Lexicon({"mr.": "m", "no": "n", "'em": "m", "em": "e m"})
    assert lexicon.respell([["Mr", '"no,', "'em"]]) == [("mr.", "no", "'em")]
    assert lexicon.missing([["(no", "no).", "(no)", "[no]", "no-"]]) == ["(no)", "[no]", "no-"]
