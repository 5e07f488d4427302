"""Seeded properties of every parser: what is written is read, and damage gives a message.

MRHMM_FUZZ sets how many damaged files each parser gets.
"""

import csv
import io
import os
import random

import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Label
from mrhmm_jax.speech.corpus.labels import read_labels, write_textgrid
from mrhmm_jax.speech.corpus.lexicon import Lexicon, read_lexicon
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.corpus.tracks import read_track

pytestmark = pytest.mark.filterwarnings("error", "ignore::mrhmm_jax.errors.DataWarning")

SEEDS = range(25)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]


def words(rng, count, letters="abé語я07'\",;|=<&$./\\"):
    return tuple("".join(rng.choices(letters, k=rng.randint(1, 5))) for _ in range(count))


def test_manifests_and_kaldi_folders_return_their_transcripts(write, record):
    record("a.wav")
    for rng in map(random.Random, SEEDS):
        said = {f"u{index}": words(rng, rng.randint(1, 3)) for index in range(4)}
        table = io.StringIO()
        rows = [(id, "a.wav", " ".join(text)) for id, text in said.items()]
        csv.writer(table, delimiter=rng.choice(",;\t|")).writerows([("id", "audio", "text"), *rows])
        manifest = write("list.csv", table.getvalue().encode(rng.choice(ENCODINGS)))
        write("wav.scp", "".join(f"{id} {audio}\n" for id, audio, _ in rows))
        write("text", "".join(f"{id} {text}\n" for id, _, text in rows))
        for path in (manifest, manifest.parent):
            assert {each.id: each.words for each in load_corpus(path).utterances} == said


def test_lexicons_return_their_entries(write):
    for rng in map(random.Random, SEEDS):
        entries = {f"w{w}": [words(rng, 3, "abʃ@:{") for _ in range(2)] for w in words(rng, 5)}
        lines = [
            f"{word}{rng.choice(['', f'({number})'])}\t{' '.join(phones)}\n"
            for word, variants in entries.items()
            for number, phones in enumerate(variants, 1)
        ]
        path = write("lexicon", "".join(lines).encode(rng.choice(ENCODINGS)))
        assert read_lexicon(path) == Lexicon(entries)


def test_label_files_return_their_labels(tmp_path, write):
    for rng in map(random.Random, SEEDS):
        edges = [0, *sorted(rng.sample(range(1, 999), 4))]
        rows = list(zip(edges, edges[1:], words(rng, 4), strict=False))
        labels = tuple(Label(start / 100, end / 100, name) for start, end, name in rows)
        write_textgrid(tmp_path / "a.TextGrid", {"phones": labels}, 10)
        write("a.lab", "".join(f"{a * 10**5} {b * 10**5} {name}\n" for a, b, name in rows))
        write("a.phn", "".join(f"{a * 160} {b * 160} {name}\n" for a, b, name in rows))
        write("b.lab", "#\n" + "".join(f"{b / 100} 125 {name}\n" for _, b, name in rows))
        for name in ("a.TextGrid", "a.lab", "a.phn", "b.lab"):
            assert read_labels(tmp_path / name) == labels


def test_track_files_return_their_values(tmp_path):
    for rng in map(np.random.default_rng, SEEDS):
        values = rng.standard_normal(rng.integers(1, 5, 2)) * 10.0 ** rng.integers(-9, 9)
        values[rng.random(values.shape) < 0.3] = np.nan
        delimiter = rng.choice(list(",; \t"))
        header = delimiter.join("abcd"[: values.shape[1]]) * rng.integers(2)
        np.savetxt(tmp_path / "a.txt", values, delimiter=delimiter, header=header)
        np.save(tmp_path / "a.npy", values)
        for name in ("a.txt", "a.npy"):
            track = read_track(tmp_path / name, np.arange(len(values)))
            np.testing.assert_array_equal(track, values.astype(np.float32))


def _array():
    stream = io.BytesIO()
    np.save(stream, np.ones((3, 2)))
    return stream.getvalue()


def _folder(path):
    return load_corpus(path.parent)


def _track(path):
    track = read_track(path, [0, 0.1, 0.2])
    assert len(track) == 3
    assert not np.isinf(track).any()


SAMPLES = {
    "list.csv": (
        load_corpus,
        'audio,text,id,split,end,labels,track:f\na.wav,"é, b",1,test,2,a.phn,a.phn\na.wav,c,2,test',
    ),
    "wav.scp": (_folder, "r a.wav\ns a.wav\n"),
    "segments": (_folder, "u r 0 1.5\nv s 0.5 -1\n"),
    "text": (_folder, "u é b\nv c\n"),
    "utt2spk": (_folder, "u ann\nv bob\n"),
    "lexicon": (read_lexicon, ";;; c\né 1.0 AH0 B # c\né(2) 0.5 EY1\n#b 1 B\n"),
    "htk.lab": (read_labels, "0 1000000 a\n1000000 2000000 é\n"),
    "festival.lab": (read_labels, "nfields 1\n#\n0.1 125 a\n0.2 125 é\n"),
    "a.phn": (read_labels, "0 1600 a\n1600 3200 b\n"),
    "a.TextGrid": (
        read_labels,
        '"ooTextFile"\n"TextGrid"\n0 1 <exists> 2\n"TextTier" "t" 0 1 1 0.5 "x"\n'
        '"IntervalTier" "phones" 0 1 2\n0 0.5 "a"\n0.5 1 "é"\n',
    ),
    "timed.csv": (_track, "time,a,b\n0,1.5,2\n0.1,,3\n0.2,4,5\n"),
    "plain.txt": (_track, "# a b\n1 2\n3 4\n5 6\n"),
    "column.txt": (_track, "a\n1,5\n\n2\n"),
    "a.npy": (_track, _array()),
}
PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r\t "#,;|.-e09([\\\x1a\x1c\x81\xe9\xff'),
    *(text.encode() for text in ("\ufeff", "\u200b", "\u2028", "\u0301", "²", "nan", "time")),
    *(b"1e308", b"-1e308", b"1e-320", b"9" * 5000, b"\x1f\x8b", b"\xff\xfe", b"///", b'""'),
]


def damaged(rng, data):
    for _ in range(rng.randint(1, 4)):
        at, source = rng.randint(0, len(data)), rng.randint(0, len(data))
        piece = rng.choice([b"", data[source : source + 20], *rng.sample(PIECES, 3)])
        data = data[:at] + piece + data[at + rng.choice([0, 0, 1, 1, 3, 10, 999]) :]
    return data


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, write, record, name):
    record("a.wav")
    paths = {other: write(other, content) for other, (_, content) in SAMPLES.items()}
    read, whole, rng = SAMPLES[name][0], paths[name].read_bytes(), random.Random(name)
    read(paths[name])
    trials, refused = int(os.environ.get("MRHMM_FUZZ", 150)), 0
    for _ in range(trials):
        try:
            read(write(name, damaged(rng, whole)))
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
            refused += 1
    assert 0 < refused < trials


@pytest.mark.parametrize(
    ("name", "mebibytes"),
    [("list.csv", 128), ("lexicon", 128), ("timed.csv", 128), ("htk.lab", 32), ("a.npy", 512)],
)
def test_a_file_beyond_its_stated_limit_is_refused_unread(write, name, mebibytes):
    read, content = SAMPLES[name]
    os.truncate(path := write(name, content), mebibytes * 2**20 + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read(path)
