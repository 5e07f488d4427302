"""`mrhmm align` and `mrhmm evaluate --boundaries`."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mrhmm_jax.cli.console import Console
from mrhmm_jax.cli.corpora import open_corpus
from mrhmm_jax.cli.models import load_model, measure_for
from mrhmm_jax.errors import InputError, counted
from mrhmm_jax.files import check_writable, write_text
from mrhmm_jax.speech.corpus.alignment_files import (
    LEVELS,
    Aligned,
    Sheet,
    by_recording,
    by_utterance,
    scores_csv,
)
from mrhmm_jax.speech.corpus.corpus import Utterance, audio_digests
from mrhmm_jax.speech.corpus.labels import write_textgrid
from mrhmm_jax.speech.corpus.lexicon import missing_words
from mrhmm_jax.speech.corpus.names import safe_file_name
from mrhmm_jax.speech.corpus.text import first_few
from mrhmm_jax.speech.recognition.boundaries import TOLERANCES, by_kind, compare, summarise
from mrhmm_jax.speech.recognition.confidence import mismatched
from mrhmm_jax.speech.recognition.forced_alignment import force_align
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.study.tables import Table, percent


def _aligned(
    recogniser: Recogniser, utterances: Sequence[Utterance], console: Console
) -> tuple[list[Aligned], list[object]]:
    """Those that can be aligned, and what is wrong with the others."""
    transcripts = [each.words for each in utterances]
    lexicon, missing = recogniser.inventory.knowing(transcripts)
    if missing and set(missing).issuperset(word for words in transcripts for word in words):
        raise missing_words(missing)
    if missing:
        console.warn(f"{missing_words(missing)}; each is aligned as unknown speech")
    console.progress(f"features of {len(utterances)} recordings")
    recordings, errors = measure_for(recogniser, utterances, console)
    console.progress(f"aligning {len(recordings)} utterances")
    found = force_align(recogniser.using(lexicon=lexicon), recordings)
    errors += [each for each in found if isinstance(each, InputError)]
    return [each for each in found if isinstance(each, Aligned)], errors


def align(options: argparse.Namespace, console: Console) -> int:
    check_writable(options.out, options.out)
    recogniser = load_model(options)
    corpus = open_corpus(options, console, recogniser.inventory.lexicon, keep_missing=True)
    aligned, errors = _aligned(recogniser, corpus.utterances, console)
    sheets = by_recording(corpus, aligned) if options.per == "recording" else by_utterance(aligned)
    errors += _write_sheets(options.out, options.format, sheets)
    doubted = mismatched(aligned)
    write_text(options.out / "scores.csv", scores_csv(aligned, set(doubted)))
    if doubted:
        console.warn(
            f"{len(doubted)} of {counted(len(aligned), 'utterance')} probably do not match their "
            f"transcripts, the worst first: {first_few(doubted)}; scores.csv marks them all"
        )
    synthetic = " of synthetic speech" * corpus.synthetic
    console.result(f"{options.out}: aligned {len(aligned)} utterances{synthetic}")
    return console.fail(errors)


def _write_sheets(folder: Path, format: str, sheets: list[Sheet]) -> list[InputError]:
    errors = []
    for name, duration, tiers, _ in sheets if format != "ctm" else ():
        try:
            write_textgrid(folder / f"{safe_file_name(name)}.TextGrid", tiers, duration)
        except InputError as error:
            errors.append(error)
    for level in LEVELS if format != "textgrid" else ():
        lines = (f"{line}\n" for sheet in sheets for line in sheet.ctm[level])
        write_text(folder / f"{level}.ctm", "".join(lines))
    return errors


def boundaries(options: argparse.Namespace, console: Console) -> int:
    if options.out:
        raise InputError("--out writes transcripts; for the boundaries, use `mrhmm align`")
    recogniser = load_model(options)
    corpus = open_corpus(options, console, recogniser.inventory.lexicon)
    if not any(each.phones or each.timed_words for each in corpus.test):
        raise InputError(f"{corpus.name}: none of its test utterances has timed labels")
    aligned, errors = _aligned(recogniser, corpus.test, console)
    compared = [compare(e.utterance, e.labels["phones"], e.labels["words"]) for e in aligned]
    if not (found := [boundary for own, _ in compared for boundary in own]):
        console.fail(errors)
        raise InputError(f"{corpus.name}: no utterance with timed labels could be aligned")
    row = summarise(found) | {"by_kind": by_kind(found), "unaligned": len(errors)}
    row["unmatched_labels"] = sum(count for _, count in compared)
    row["unlabelled"] = sum(not own for own, _ in compared)
    row["trained_on_labels"] = _learnt_these_labels(recogniser, aligned)
    if row["trained_on_labels"]:
        console.warn(f"the model was trained on the labels of {row['trained_on_labels']} of these")
    console.result(json.dumps(row) if options.json else _report(row))
    return console.fail(f"{error} (left out)" for error in errors)


def _learnt_these_labels(recogniser: Recogniser, aligned: Sequence[Aligned]) -> int:
    known = set(str(recogniser.about.get("labels_of", "")).split())
    return (
        sum(each in known for each in audio_digests(e.utterance for e in aligned)) if known else 0
    )


def _report(row: dict[str, Any]) -> str:
    def cells(name: str, own: dict[str, Any]) -> list[str]:
        errors = (f"{own[each]:.0f}" for each in ("mean_error", "median_error"))
        shares = map(percent, own["within"].values())
        return [name, f"{own['boundaries']:,}", *errors, *shares, f"{own['bias']:+.0f}"]

    header = "boundary", "count", "mean", "median", *(f"to {most}" for most in TOLERANCES), "bias"
    rows = [cells("all", row), *(cells(*each) for each in row["by_kind"].items())]
    notes = {
        "labels with no counterpart in the alignment": row["unmatched_labels"],
        "utterances with no timed labels": row["unlabelled"],
    }
    return "\n".join(
        [
            "Errors in milliseconds, and the shares up to each. A positive bias is late.",
            Table(header, rows).text(),
            *(f"Not scored: {count:,} {what}" for what, count in notes.items() if count),
        ]
    )
