import struct

import numpy as np
import pytest
import soundfile

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.corpus import Label
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.corpus.tracks import read_track
from mrhmm_jax.speech.frontend.audio import load_audio
from mrhmm_jax.speech.frontend.extract import extract
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.frontend.sources import Audio, AudioFile
from mrhmm_jax.speech.recognition.measuring import measure

TIMES = np.array([0.0, 0.1, 0.2])
VALUES = np.array([[1.5, -2], [np.nan, 3], [5, 4]])


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n,3\n5,4\n",
        "# a b\n 1.5e0  -2\n nan  3\n 5  4\n",
        "My track;\n\na;b\n1,5;-2\nNA;3\n5;4\n;\n",
        "time,a,b\ns,Hz,dB\n0,1.5,-2\n0.1,#N/A,3\n0.2,5,4\n",
        ",a,b\n0,1.5,-2\n1,,3\n2,5,4\n",
        "Time_s a b\n0 1.5 -2\n0.1 --undefined-- 3\n0.2 5 4\n",
        "a\ttime (ms)\tb\n1.5\t0\t-2\n\t100\t3\n5\t200\t4\n",
    ],
)
def test_every_layout_gives_the_values(write, content):
    track = read_track(write("a.txt", content), TIMES)
    assert track.dtype == np.float32
    np.testing.assert_array_equal(track, VALUES)


def test_a_blank_line_in_one_column_is_a_missing_value(write):
    np.testing.assert_array_equal(read_track(write("a", "f0\n1.5\n\n5\n"), TIMES), VALUES[:, :1])


def test_columns_are_found_when_every_row_begins_with_a_missing_value(write):
    track = read_track(write("a", "nan 1\nNA 2\nnan 3\n"), TIMES)
    np.testing.assert_array_equal(track.T, [[np.nan] * 3, [1, 2, 3]])


def test_times_are_interpolated_and_never_stretched(write):
    path = write("a.csv", "time,x\n0,0\n0.04,4\n0.08,0\n")
    with pytest.warns(DataWarning, match="1 of 3 frames are marked missing"):
        np.testing.assert_allclose(read_track(path, [0.01, 0.1, 0.5])[:, 0], [1, 0, np.nan])


def test_a_track_is_cut_as_its_recording_is_trimmed(tmp_path):
    audio = Audio(np.pad(np.sin(np.arange(4000)), 8000), 16000)
    [found] = extract([audio], FrontEnd(), ["low-band"], cache=False)
    np.save(tmp_path / "centres.npy", np.arange(200, 19801, 160) / 16000)
    track = read_track(tmp_path / "centres.npy", found.times, found.frames, found.total)
    assert len(track) == 23
    np.testing.assert_allclose(track[:, 0], found.times, atol=0.005)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("f0\n", "no rows of numbers"),
        ("1\n2\n", "has 2 rows, but the recording has 3 frames"),
        ("1\ninf\n3\n", "line 2: 'inf' is not a finite number"),
        ("1\n1e39\n3\n", "row 2 .*infinite"),
        ("1 2\n3\n4 5\n", "line 2: has 1 cells"),
        ("1,5\n2,5\n3,5\n", "line 1: '1,5' may be one number or two"),
        ("1,200\t1\n2\t2\n3\t3\n", "decimals or thousands"),
        ("time,x\n0,1\n#DIV/0!,2\n0.2,3\n", "line 3: '#DIV/0!' is not a finite number"),
        ("time,x\nabout 0,1\n0.1,2\n0.2,3\n", "line 2: 'about 0' is not a finite number"),
        ("time,x\n0,1\n0,2\n", "line 3: each time must be a number above"),
        ("time,x\n0,1\n100,2\n200,3\n", "are they in seconds"),
    ],
)
def test_a_fault_is_named(write, content, cause):
    with pytest.raises(InputError, match=f"a.csv.*{cause}"):
        read_track(write("a.csv", content), TIMES)


def test_a_pickle_is_refused_and_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()] * 3), allow_pickle=True)
    with pytest.raises(InputError, match=r"a\.npy"):
        read_track(tmp_path / "a.npy", TIMES)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("array", [np.zeros((3, 1, 1)), np.zeros((3, 0)), np.zeros(3, complex)])
def test_an_array_of_another_kind_is_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=r"a\.npy"):
        read_track(tmp_path / "a.npy", TIMES)


@pytest.mark.parametrize(
    ("toolkit", "content"),
    [
        (
            "Kaldi",
            b"utt \0BFM " + struct.pack("<bibi", 4, 3, 4, 2) + VALUES.astype("<f4").tobytes(),
        ),
        ("Kaldi", b"\0BCM " + bytes(40)),
        ("Kaldi", b"utt  [\n  1.5 -2\n  0 3\n  5 4 ]\n"),
        ("HTK", struct.pack(">iihh", 3, 100000, 8, 9) + VALUES.astype(">f4").tobytes()),
        ("HTK", struct.pack("<iihh", 3, 100000, 8, 0o10006) + bytes(26)),
    ],
)
def test_another_toolkits_features_are_not_taken_for_audio(write, toolkit, content):
    path, cause = write("a.feat", content), f"a.feat: holds {toolkit} features; list it as a track"
    with pytest.raises(InputError, match=cause):
        load_audio(AudioFile(path), 16000)


@pytest.fixture
def segments(tmp_path, write):
    """Three segments of one recording, which all name these files."""
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, 48000), 16000)

    def load(column, name):
        rows = (f"a.wav,x,{n},{times},{name}" for n, times in enumerate(["0,1", "0.2,1.2", "2,"]))
        return load_corpus(
            write("list.csv", "\n".join([f"audio,text,id,start,end,{column}", *rows]))
        ).utterances

    return load


@pytest.mark.parametrize(("seconds", "origins"), [(3, [0, 0.2, 2]), (1, [0, 0, 0])])
@pytest.mark.parametrize("name", ["timed.csv", "rows.npy"])
def test_a_segment_reads_its_own_part_of_a_track(tmp_path, write, segments, name, seconds, origins):
    centres = np.arange(200, 16000 * seconds - 199, 160) / 16000
    write("timed.csv", "time,x\n" + "".join(f"{time},{time}\n" for time in centres))
    np.save(tmp_path / "rows.npy", centres)
    recordings, failures = measure(segments("track:clock", name), FrontEnd(trim=False), ["clock"])
    assert not failures
    for recording, origin in zip(recordings, origins, strict=True):
        np.testing.assert_allclose(
            recording.tracks["clock"][:, 0], origin + centres[:98], atol=1e-5
        )


def test_a_segments_milliseconds_are_not_taken_for_the_recordings_seconds(write, segments):
    write("a.csv", "time,x\n" + "".join(f"{time},1\n" for time in range(0, 200, 10)))
    _, failures = measure(segments("track:x", "a.csv"), FrontEnd(trim=False), ["x"])
    assert len(failures) == 3 and all("in seconds?" in str(each) for each in failures.values())


def test_a_segment_has_its_own_part_of_the_recordings_labels(write, segments):
    write("a.lab", "0.0 1.1 a\n1.1 2.5 b\n2.5 3.0 c\n")
    assert [each.phones for each in segments("labels", "a.lab")] == [
        (Label(0, 1, "a"),),
        (Label(0, 0.9, "a"), Label(0.9, 1, "b")),
        (Label(0, 0.5, "b"), Label(0.5, 1, "c")),
    ]
    write("a.lab", "0.0 1.0 a\n")
    assert {each.phones for each in segments("labels", "a.lab")} == {(Label(0, 1, "a"),)}


def test_an_archive_under_another_name_says_how_to_name_it(write):
    with pytest.raises(InputError, match=r"must be named \*\.ark"):
        read_track(write("a.feat", b"utt  [\n  1.5 -2\n  0 3\n  5 4 ]\n"), TIMES)
