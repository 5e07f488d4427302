from collections import Counter

import pytest
import soundfile

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus import published
from mrhmm_jax.speech.corpus.download import folder_digest, local_folder
from mrhmm_jax.speech.corpus.load import load_corpus


def test_fsdd(real_corpus):
    corpus = real_corpus("fsdd")
    assert (len(corpus.train), len(corpus.test), len(corpus.speakers)) == (2700, 300, 6)
    words = Counter(each.words[0] for each in corpus.utterances)
    assert words == dict.fromkeys(corpus.lexicon.pronunciations, 300)
    [one] = (each for each in corpus.utterances if each.id == "7_theo_4")
    assert (one.words, one.speaker, one.split) == (("seven",), "theo", "test")
    assert folder_digest(local_folder("fsdd"), published.FSDD) == published.FSDD.digest


def test_an4(real_corpus):
    corpus = real_corpus("an4")
    assert (len(corpus.train), len(corpus.test), len(corpus.speakers)) == (948, 130, 84)
    assert sum(len(each.words) for each in corpus.test) == 773
    assert not {each.speaker for each in corpus.train} & {each.speaker for each in corpus.test}
    transcripts = [each.words for each in corpus.train]
    assert corpus.lexicon.respell(transcripts) == transcripts
    assert corpus.lexicon.pronunciations["A"] == (("AH",), ("EY",))
    assert corpus.language_model.is_file()
    assert all(each.audio.path.is_file() for each in corpus.utterances)
    assert folder_digest(local_folder("an4"), published.AN4) == published.AN4.digest


def test_festvox_ru():
    if not (local_folder("festvox-ru") or published.FESTVOX_RU_FOLDER.is_dir()):
        pytest.skip("needs Debian's package festvox-ru")
    corpus = load_corpus("festvox-ru")
    assert (len(corpus.train), len(corpus.test)) == (496, 124)
    assert sum(len(each.phones) for each in corpus.utterances) == 54_372
    for each in corpus.test:
        assert each.phones[-1].end == pytest.approx(
            soundfile.info(each.audio.path).duration, abs=0.1
        )


@pytest.mark.parametrize(
    ("name", "cause"),
    [("fsdd", "no recordings"), ("an4", "fileids: cannot be read"), ("festvox-ru", "no labels")],
)
def test_an_empty_copy_is_explained(tmp_path, monkeypatch, name, cause):
    (tmp_path / name).mkdir()
    monkeypatch.setenv("MRHMM_DATA", str(tmp_path))
    monkeypatch.setenv("MRHMM_OFFLINE", "1")
    with pytest.raises(InputError, match=cause):
        load_corpus(name)
