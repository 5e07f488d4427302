import dataclasses

import jiwer
import pytest

from mrhmm_jax.speech import (
    LetterLexicon,
    Recipe,
    Study,
    System,
    count_errors,
    load_corpus,
    make_folds,
)
from mrhmm_jax.speech.corpus.letters import spell, syllables
from mrhmm_jax.speech.corpus.load import with_lexicon
from mrhmm_jax.speech.recognition.decoding import align_recordings
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from tests.speech.study import tiny


@pytest.mark.parametrize(
    ("word", "letters"),
    [
        ("Don't", "d o n t"),
        ("cafe\u0301", "c a f \u00e9"),
        ("\ud55c\uad6d", "\u1112 \u1161 \u11ab \u1100 \u116e \u11a8"),
        ("\u0915\u093f", "\u0915 \u093f"),
        ("8\ub144", "8 \u1102 \u1167 \u11ab"),
        ("<noise>", "<noise>"),
        ("\u2014", "sil"),
    ],
)
def test_a_word_is_spelt_by_its_letters(word, letters):
    assert spell(word) == tuple(letters.split())


def test_errors_by_character_are_jiwers_without_the_spaces():
    said, heard = "the cat sat down", "thecat sit own now"
    counts = count_errors(said.split(), heard.split(), unit="characters")
    assert 1 - counts.accuracy == pytest.approx(
        jiwer.cer(*(e.replace(" ", "") for e in (said, heard)))
    )
    assert count_errors(["\u0915\u093f"], ["\u0915"], unit="characters").total == 1


def test_errors_by_syllable_ignore_the_spacing_and_keep_other_scripts_whole():
    assert syllables("TED\uc5d0\uc11c\u304d\u3087\u3046") == [
        "TED",
        "\uc5d0",
        "\uc11c",
        "\u304d\u3087",
        "\u3046",
    ]
    counts = count_errors(["\ud55c\uad6d", "\ub9d0"], ["\ud55c", "\uad6d\ubb3c"], unit="syllables")
    assert (counts.substitutions, counts.errors, counts.total) == (1, 1, 3)


def test_letters_train_on_the_training_words_alone_and_align_new_ones(tmp_path):
    whole = tiny.corpus()
    renamed = [
        dataclasses.replace(e, words=("soon",)) if e == whole.test[0] else e
        for e in whole.utterances
    ]
    corpus = with_lexicon(dataclasses.replace(whole, utterances=renamed), LetterLexicon())
    recipe, study = Recipe(units="phones", front_end={"cepstra": 4}, iterations=1), Study(corpus)
    save_recogniser(tmp_path / "model", study.train(recipe))
    loaded = load_recogniser(tmp_path / "model")
    assert loaded.inventory.vocabulary == ("dot", "moon", "see")
    (recording,), _ = measure(corpus.test[:1], loaded.front_end, loaded.tracks)
    phones = align_recordings(loaded, [recording])[0].phones(recording.edges)
    assert [each.name for each in phones] == list("soon")
    systems = [System("", recipe.but(score="characters"))]
    (row,) = study.compare(systems, make_folds(corpus, "official"))["rows"]
    assert row["total"] == sum(len(each.words[0]) for each in corpus.test)


def test_pansori_is_read_by_syllable_and_its_first_ten_speakers_train(tmp_path, monkeypatch):
    for speaker in range(12):
        (talk := tmp_path / "pansori" / "data" / f"s{speaker:02}" / "t").mkdir(parents=True)
        (talk / f"s{speaker:02}-t.trans.txt").write_text(
            f"s{speaker:02}-t-1 8\ub144 \ub3d9\uc548.", "utf-8"
        )
    monkeypatch.setenv("MRHMM_DATA", str(tmp_path))
    corpus = load_corpus("pansori")
    assert [each.speaker for each in corpus.test] == ["s10", "s11"]
    assert corpus.train[0].words == ("8", "\ub144", "\ub3d9", "\uc548")
    assert len(corpus.lexicon.pronunciations["\ub144"][0]) == 3
