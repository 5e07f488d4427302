"""A user's own features, in the formats of other toolkits, with and without audio."""

import json
import struct
from pathlib import Path

import kaldi_native_io as kaldi
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from mrhmm_jax.cli.main import main
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech import FrontEnd, Recipe, extract, load_corpus
from mrhmm_jax.speech.corpus.feature_files import read_features, read_script
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recognition.measuring import measure
from tests.speech.study import tiny

CORPUS, SHIFT = tiny.corpus(), 0.02
MATRIX = np.random.default_rng(0).normal(size=(30, 5)).astype(np.float32)


def write_htk(path, rows, order=">", compressed=False):
    """As the HTK Book lays it out, with the kind USER."""
    count, width, kind, body = len(rows), 4 * rows.shape[1], 9, rows.astype(f"{order}f4").tobytes()
    if compressed:
        high, low = rows.max(0), rows.min(0)
        scale, bias = 2 * 32767 / (high - low), (high + low) * 32767 / (high - low)
        body = np.array([scale, bias], f"{order}f4").tobytes()
        body += (scale * rows - bias).round().astype(f"{order}i2").tobytes()
        count, width, kind = count + 4, width // 2, kind | 0o2000
    path.write_bytes(struct.pack(f"{order}iihh", count, round(SHIFT * 1e7), width, kind) + body)


@pytest.mark.parametrize(("order", "compressed"), [(">", False), ("<", False), (">", True)])
def test_htk_files_give_their_values_and_their_shift(tmp_path, order, compressed):
    write_htk(tmp_path / "a.mfc", MATRIX, order, compressed)
    table = read_features(tmp_path / "a.mfc")
    assert_allclose(table.values, MATRIX, atol=1e-4 * compressed)
    assert table.shift == SHIFT


@pytest.mark.parametrize("form", ["binary", "text", "double", "compressed"])
def test_kaldi_scripts_lead_into_every_kind_of_archive(tmp_path, form):
    where = f"ark,scp{',t' * (form == 'text')}:{tmp_path}/a.ark,{tmp_path}/a.scp"
    kinds = {"double": kaldi.DoubleMatrixWriter, "compressed": kaldi.CompressedMatrixWriter}
    more = [kaldi.CompressionMethod.kSpeechFeature] * (form == "compressed")
    with kinds.get(form, kaldi.FloatMatrixWriter)(where) as writer:
        for id, rows in ("one", MATRIX[:9]), ("two", MATRIX):
            writer.write(id, rows.astype(float) if form == "double" else rows, *more)
    place = read_script(tmp_path / "a.scp")["two"]
    assert_allclose(read_features(place).values, MATRIX, atol=0.03 if more else 1e-5)
    assert_array_equal(
        read_features(Path(f"{place}[2:4]")).values, read_features(place).values[2:5]
    )


def test_a_pipe_is_never_run_and_a_cut_archive_is_refused(tmp_path):
    with kaldi.FloatMatrixWriter(f"ark:{tmp_path}/a.ark") as writer:
        writer.write("u", MATRIX)
    (tmp_path / "a.ark").write_bytes((tmp_path / "a.ark").read_bytes()[:99])
    (tmp_path / "a.scp").write_text(f"u a.ark:2\nv touch {tmp_path}/ran |\nw |touch {tmp_path}/ran")
    causes = "no whole Kaldi matrix", "pipe", "cannot be read"
    for place, cause in zip(read_script(tmp_path / "a.scp").values(), causes, strict=True):
        with pytest.raises(InputError, match=cause):
            read_features(place)
    assert not (tmp_path / "ran").exists()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The same cepstra, 20 ms apart and with a frame more than ours have, in each format."""
    folder = tmp_path_factory.mktemp("features")
    front_end = FrontEnd(8000, shift=SHIFT, cepstra=4, trim=False)
    found = extract([each.audio for each in CORPUS.utterances], front_end, ["cepstra"])
    with kaldi.FloatMatrixWriter(f"ark,scp:{folder}/all.ark,{folder}/feats.scp") as writer:
        for each, features in zip(CORPUS.utterances, found, strict=True):
            rows = np.pad(features.tracks["cepstra"], ((0, 1), (0, 0)), "edge")
            writer.write(each.id, rows)
            np.save(folder / f"{each.id}.npy", rows)
            write_htk(folder / f"{each.id}.htk", rows)
            soundfile.write(folder / f"{each.id}.wav", each.audio.samples, each.audio.sample_rate)
    (folder / "text").write_text("".join(f"{e.id} {e.words[0]}\n" for e in CORPUS.utterances))
    (folder / "frame_shift").write_text(f"{SHIFT}\n")
    return folder


def manifest(folder, cell, audio=False):
    rows = [f"id,text,split,track:mine{',audio' * audio}"]
    for e in CORPUS.utterances:
        rows.append(f"{e.id},{e.words[0]},{e.split},{cell.format(e.id)}" + f",{e.id}.wav" * audio)
    (folder / "list.csv").write_text("\n".join(rows))
    return folder / "list.csv"


@pytest.mark.parametrize("cell", ["{}.npy", "{}.htk", "all.ark", "feats.scp", None])
def test_every_format_gives_the_same_frames_with_no_audio(folder, cell):
    corpus = load_corpus(manifest(folder, cell) if cell else folder)
    says_its_shift = cell in ("{}.htk", None)
    recipe = for_corpus(Recipe(front_end={} if says_its_shift else {"shift": SHIFT}), corpus)
    recordings, failures = measure(corpus.utterances, FrontEnd(**recipe.front_end), recipe.tracks)
    assert not failures
    for each in recordings:
        assert_array_equal(
            rows := np.load(folder / f"{each.utterance.id}.npy"), each.tracks[recipe.outputs]
        )
        assert_allclose(each.edges, SHIFT * np.arange(len(rows) + 1), atol=1e-9)


def test_beside_audio_the_shift_is_found_and_our_tracks_follow_the_users_frames(folder):
    corpus = load_corpus(manifest(folder, "{}.npy", audio=True))
    recipe = for_corpus(Recipe("mr", outputs="mine", front_end={"trim": False}), corpus)
    assert recipe.front_end["shift"] == SHIFT
    own, ours = (
        measure(corpus.test[:1], FrontEnd(**recipe.front_end), names)[0][0]
        for names in (recipe.tracks, ["low-band"])
    )
    assert len(own) == len(ours) + 1 == len(own.tracks["low-band"])
    assert np.corrcoef(own.tracks["low-band"][1:, 0], ours.tracks["low-band"][:, 0])[0, 1] > 0.8
    _, failures = measure(corpus.test[:1], FrontEnd(8000), recipe.tracks)
    assert "--shift" in str(*failures.values())


def test_features_alone_train_decode_and_align(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    corpus, first = str(manifest(folder, "{}.htk")), CORPUS.test[0]
    assert not main(["check", corpus, "--states", "3"])
    assert "features without audio" in capsys.readouterr().out
    assert not main(
        ["train", corpus, "--states", "3", "--family", "best", "--budget", "0", "--out", "m"]
    )
    capsys.readouterr()
    assert not main(["evaluate", "m", corpus, "--json"])
    assert json.loads(capsys.readouterr().out)["errors"] == 0
    for name in f"{first.id}.npy", "all.ark", "feats.scp":
        assert not main(["decode", "m", name])
        assert f"{first.id}\t{first.words[0]}\n" in capsys.readouterr().out
    assert not main(["align", "m", corpus, "--out", "aligned", "--format", "ctm"])
    line = next(e for e in Path("aligned/words.ctm").read_text().splitlines() if first.id in e)
    middle = float(line.split()[2]) + float(line.split()[3]) / 2
    assert first.phones[1].start < middle < first.phones[-2].end
    assert main(["train", corpus, "--family", "mr", "--out", "m"])
    assert "has no audio for the track 'low-band'" in capsys.readouterr().err


def test_a_kaldi_folder_whose_audio_is_piped_is_read_by_its_features(folder, tmp_path):
    for name in "text", "feats.scp":
        (tmp_path / name).write_text((folder / name).read_text())
    (tmp_path / "wav.scp").write_text("a sox a.sph -t wav - |")
    with pytest.warns(DataWarning, match="only feats.scp is used"):
        assert not any(each.sound for each in load_corpus(tmp_path).utterances)


def test_an_empty_script_file_is_named_as_the_fault(tmp_path):
    (tmp_path / "text").write_text("u1 one\n")
    (tmp_path / "feats.scp").write_text("")
    with pytest.raises(InputError, match=r"feats\.scp: lists no features"):
        load_corpus(tmp_path)
