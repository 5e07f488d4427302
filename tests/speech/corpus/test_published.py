from collections import Counter

import numpy as np
import pytest
import soundfile

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus import published
from mrhmm_jax.speech.corpus.download import folder_digest, local_folder
from mrhmm_jax.speech.corpus.kana import phones_of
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
    [
        *((name, "no recordings") for name in ("fsdd", "commands", "japanese")),
        ("an4", "fileids: cannot be read"),
        ("festvox-ru", "no labels"),
    ],
)
def test_an_empty_copy_is_explained(tmp_path, monkeypatch, name, cause):
    (tmp_path / name).mkdir()
    monkeypatch.setenv("MRHMM_DATA", str(tmp_path))
    monkeypatch.setenv("MRHMM_OFFLINE", "1")
    with pytest.raises(InputError, match=cause):
        load_corpus(name)


@pytest.mark.parametrize(
    ("kana", "phones"),
    [
        ("しゃっきん", "sh a Q k i N"),
        ("きょうふ", "k y o u f u"),
        ("つづく", "ts u z u k u"),
        ("ちぇーん", "ch e e N"),
        ("か\u3099", "g a"),
    ],
)
def test_kana_give_their_phones(kana, phones):
    assert phones_of(kana) == tuple(phones.split())


def test_japanese_keeps_one_stereo_take_of_each_pronunciation(tmp_path, monkeypatch):
    (folder := tmp_path / "japanese" / "lib" / "mp3").mkdir(parents=True)
    takes = {"字【じ】": 2, "痔【ぢ】": 2, "木【き】": 1, "気【き】": 2, "手【て】": 1}
    for name, channels in takes.items():
        soundfile.write(folder / f"{name}.mp3", np.zeros((4410, channels)), 44100)
    monkeypatch.setenv("MRHMM_DATA", str(tmp_path))
    kept = [(each.audio.path.stem, each.split) for each in load_corpus("japanese").utterances]
    assert kept == [("字【じ】", "train"), ("気【き】", "test")]
    with soundfile.SoundFile(folder / "目【め】.mp3", "w", 44100, 1) as other_voice:
        other_voice.artist = "Hanako"
        other_voice.write(np.zeros(4410))
    mono = [(each.audio.path.stem, each.speaker) for each in load_corpus("japanese-man").utterances]
    assert mono == [("木【き】", "man"), ("手【て】", "man")]


def test_commands_names_speakers_and_yields_to_a_folder_of_ones_own(tmp_path, monkeypatch):
    published = "data/commands/go/a_nohash_0", "data/commands/cat/b_nohash_0"
    for name in *published, "commands/hop/c", "commands/skip/d":
        (tmp_path / name).parent.mkdir(parents=True)
        soundfile.write(tmp_path / f"{name}.wav", np.zeros(800), 16000)
    monkeypatch.setenv("MRHMM_DATA", str(tmp_path / "data"))
    assert [(e.words, e.speaker) for e in load_corpus("commands").utterances] == [(("go",), "a")]
    monkeypatch.chdir(tmp_path)
    assert [each.words for each in load_corpus("commands").utterances] == [("hop",), ("skip",)]
