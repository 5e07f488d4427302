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
    ("content", "cause"), [(";;; nothing", "no pronunciations"), ("a AH\nb", "line 2: 'b' has no")]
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
