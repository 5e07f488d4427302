import re
import shutil
import subprocess

import jiwer
import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.scoring import ErrorCounts, by_speaker, count_errors, write_trn


def test_counts_equal_jiwers():
    random = np.random.default_rng(0)
    for _ in range(300):
        said, heard = (random.choice(list("abcd"), random.integers(n, 12)) for n in (1, 0))
        peer = jiwer.process_words(" ".join(said), " ".join(heard))
        counts = count_errors(said.tolist(), heard.tolist())
        assert counts == ErrorCounts(peer.substitutions, peer.deletions, peer.insertions, len(said))
        assert counts.accuracy == pytest.approx(1 - peer.wer)
        assert counts.correctness == pytest.approx(peer.hits / len(said))


def test_words_match_across_case_and_unicode_form():
    assert count_errors(["CAFE\u0301", "007"], "caf\u00e9 7") == ErrorCounts(1, 0, 0, 2)


def test_an_empty_reference_has_insertions_but_no_rate():
    counts = count_errors([], ["a"])
    assert counts == ErrorCounts(0, 0, 1, 0)
    with pytest.raises(InputError, match="no reference words"):
        _ = counts.accuracy


def test_counts_add_up_by_speaker():
    counts = [ErrorCounts(1, 0, 0, 3), ErrorCounts(0, 2, 0, 4), ErrorCounts(0, 0, 5, 1)]
    assert sum(counts) == ErrorCounts(1, 2, 5, 8)
    assert by_speaker(counts, "xyx") == {"x": ErrorCounts(1, 0, 5, 4), "y": counts[1]}
    with pytest.raises(InputError, match="3 utterances"):
        by_speaker(counts, "xy")


def test_a_repeated_id_is_refused(tmp_path):
    with pytest.raises(InputError, match="'u' occurs twice"):
        write_trn(tmp_path / "out.trn", ["u", "u"], ["s", "s"], [["a"], ["b"]])


@pytest.mark.skipif(not shutil.which("sctk"), reason="sclite (Debian's sctk) is not installed")
def test_sclite_counts_the_same_whatever_ids_and_words_hold(tmp_path):
    rows = [
        ("a b (c)", "ann-marie", "one two three", "ONE too three"),
        ("A B (C)", "ann-marie", "{ a / b } @ (uh)", "{ a / b } @"),
        ("../x", "ann_lee", ";; \u00c9t\u00e9 *x", ";; \u00e9t\u00e9 *x more"),
        ("line\nbreak", "\u0416", "<b> a_b&c", ""),
        ("", None, "", "=A1"),
        ("u", "Ann-Marie", "a;b c\\d %7b -x y-", "a;c cd { ax ya"),
    ]
    ids, speakers, said, heard = zip(*rows, strict=True)
    write_trn(tmp_path / "ref.trn", ids, speakers, said)
    write_trn(tmp_path / "hyp.trn", ids, speakers, heard)
    command = "sctk sclite -r ref.trn trn -h hyp.trn trn -i rm -o pra stdout"
    report = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True)
    text = report.stdout.decode(errors="replace")
    found = re.findall(r"Scores: \(#C #S #D #I\) \d+ (\d+) (\d+) (\d+)", text)
    counts = map(count_errors, said, heard)
    assert sorted(tuple(map(int, row)) for row in found) == sorted(
        (count.substitutions, count.deletions, count.insertions) for count in counts
    )
    assert len(re.findall(r"Speaker sentences", text)) == len(set(speakers))
