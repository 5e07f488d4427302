import pytest

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.frontend.sources import AudioFile

KALDI = {
    "wav.scp": "r1 my audio/a.wav\n",
    "segments": "u1 r1 0.0 0.5\nu2 r1 0.5 -1\n",
    "text": "u1 NA 007\nu2 слово\n",
    "utt2spk": "u1 ann\nu2 bob\n",
}


@pytest.fixture
def kaldi(tmp_path, write, record):
    """A data folder two below its recipe, with some files changed or (None) left out."""
    record("my audio/a.wav")

    def make(changes, part="train"):
        for name, content in (KALDI | changes).items():
            if content is not None:
                write(f"data/{part}/{name}", content)
        return tmp_path / "data" / part

    return make


def test_a_kaldi_folder(tmp_path, kaldi):
    path = tmp_path / "my audio/a.wav"
    assert load_corpus(kaldi({})).utterances == (
        Utterance("u1", AudioFile(path, 0, 0.5), ("NA", "007"), "ann"),
        Utterance("u2", AudioFile(path, 0.5), ("слово",), "bob"),
    )


def test_train_and_test_folders_give_the_split(kaldi):
    kaldi({})
    folder = kaldi({"segments": None, "utt2spk": None, "text": "r1 x"}, "test")
    corpus = load_corpus(folder.parent)
    assert [each.id for each in corpus.train] == ["u1", "u2"]
    assert [(each.id, each.speaker) for each in corpus.test] == [("r1", "r1")]


@pytest.mark.parametrize("entry", ["touch {} |", "touch {}|  ", "| touch {}"])
def test_a_pipe_is_refused_and_never_run(tmp_path, kaldi, entry):
    folder = kaldi({"wav.scp": "r1 " + entry.format(tmp_path / "ran")})
    with pytest.raises(InputError, match=r"wav.scp, line 1: .*shell pipe, which is never run"):
        load_corpus(folder)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("wav.scp", "r1 all.ark:17", "offset into an archive"),
        ("wav.scp", "r1 b.wav", "no such file: 'b.wav'"),
        ("text", None, "cannot be read"),
        ("text", "u1 a\nu1 b", "line 2: 'u1' is already on line 1"),
        ("text", "u3 a", "'u3' is not in segments"),
        ("utt2spk", "u1 ann", "'u2' is not in utt2spk"),
        ("utt2spk", "u1 ann lee", "one speaker"),
        ("segments", "u1 r2 0 1", "'r2' is not in wav.scp"),
        ("segments", "u1 r1 2 1", "cannot run from 2 to 1"),
        ("segments", "u1 r1 0 nan", "expected"),
    ],
)
def test_a_fault_in_a_kaldi_folder_is_named(kaldi, name, content, cause):
    with pytest.raises(InputError, match=cause):
        load_corpus(kaldi({name: content}))


def test_a_recording_without_a_transcript_is_reported(kaldi):
    with pytest.warns(DataWarning, match="want of a transcript: u2"):
        assert len(load_corpus(kaldi({"text": "u1 a\nu2"})).utterances) == 1


def test_word_folders(tmp_path, record, write):
    record("go on/1.wav", "go on/1.flac", "да/ann/2.WAV", "да/.3.wav", "_noise_/1.wav", "4.wav")
    write("да/notes.txt", "")
    with pytest.warns(DataWarning, match="left out.*4.wav, _noise_"):
        corpus = load_corpus(tmp_path)
    assert {each.id: each.words for each in corpus.utterances} == {
        "go on/1.flac": ("go", "on"),
        "go on/1.wav": ("go", "on"),
        "да/ann/2": ("да",),
    }


def test_word_folders_in_train_and_test_share_their_spelling(tmp_path, record):
    record("train/yes/1.wav", "train/no/1.wav", "test/Yes/1.wav")
    assert [(each.id, each.words) for each in load_corpus(tmp_path).test] == [
        ("test/Yes/1", ("yes",))
    ]


def test_train_and_test_can_be_words(tmp_path, record):
    record("train/1.wav", "test/1.wav")
    assert [each.words for each in load_corpus(tmp_path).train] == [("test",), ("train",)]


def test_what_is_no_corpus_is_explained(tmp_path, record):
    record("yes/1.wav")
    causes = {".": "two or more words", "yes/1.wav": "is a recording", "fssd": "none of synthetic"}
    for name, cause in (causes | {"x" * 999: "x", "a\0": "no file"}).items():
        with pytest.raises(InputError, match=cause):
            load_corpus(tmp_path / name)
