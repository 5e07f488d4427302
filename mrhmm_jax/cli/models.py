"""`mrhmm decode`, `evaluate` and `align`."""

import argparse
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

from mrhmm_jax.cli.console import Console
from mrhmm_jax.cli.flags import given
from mrhmm_jax.errors import InputError
from mrhmm_jax.files import write_text
from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.labels import ctm_lines, write_textgrid
from mrhmm_jax.speech.corpus.lexicon import read_lexicon
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.corpus.names import safe_file_name
from mrhmm_jax.speech.frontend.sources import AudioFile
from mrhmm_jax.speech.recognition.decoding import align_recordings, best_words, recognise
from mrhmm_jax.speech.recognition.language.arpa import read_arpa
from mrhmm_jax.speech.recognition.recogniser import Decoding, Recogniser, load_recogniser
from mrhmm_jax.speech.recognition.recordings import ALIGNED_RATE, Recording, measure
from mrhmm_jax.speech.recognition.scoring import count_errors, write_trn
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.results import scored
from mrhmm_jax.speech.study.tables import Table, percent


def _load(options: argparse.Namespace) -> Recogniser:
    lexicon = options.lexicon and read_lexicon(options.lexicon)
    language_model = read_arpa(options.lm) if getattr(options, "lm", None) else None
    recogniser = load_recogniser(options.model).using(
        lexicon=lexicon, language_model=language_model
    )
    changes = given(options, Decoding._fields)
    Recipe(**changes)  # It checks the values.
    if recogniser.first_pass is not None:
        earlier = recogniser.first_pass
        earlier = dataclasses.replace(earlier, decoding=earlier.decoding._replace(**changes))
        recogniser = dataclasses.replace(recogniser, first_pass=earlier)
    if getattr(options, "rate", None):
        if ALIGNED_RATE not in recogniser.inputs.aux:
            raise InputError(f"{options.model}: reads no aligned rate, so --rate does not apply")
        changes["oracle"] = options.rate == "oracle"
    elif options.command == "decode":
        changes["oracle"] = False
    return dataclasses.replace(recogniser, decoding=recogniser.decoding._replace(**changes))


def _measure(
    recogniser: Recogniser, utterances: Sequence[Utterance], console: Console
) -> tuple[list[Recording], list[object]]:
    recordings, failures = measure(utterances, recogniser.front_end, recogniser.tracks)
    if not recordings:
        *others, last = failures.values()
        console.fail(others)
        raise last
    return recordings, list(failures.values())


def _too_short(recording: Recording, what: str) -> str:
    return f"{recording.utterance.audio.name}: its {len(recording)} frames are too few for {what}"


def _beside(audio: Path, tracks: Sequence[str]) -> dict[str, Path]:
    """A user's tracks for `a.wav` are in `a.NAME.csv`, `.txt` or `.npy`."""
    return {
        name: path
        for name in tracks
        for suffix in ("csv", "txt", "npy")
        if (path := audio.parent / f"{audio.stem}.{safe_file_name(name)}.{suffix}").is_file()
    }


def decode(options: argparse.Namespace, console: Console) -> int:
    recogniser, paths = _load(options), list(dict.fromkeys(options.audio))
    stems = [path.stem for path in paths]
    ids = stems if len(set(stems)) == len(stems) else [str(path) for path in paths]
    utterances = [
        Utterance(
            id, AudioFile(path), (), "" if options.one_speaker else id,
            tracks=_beside(path, recogniser.tracks),
        )
        for id, path in zip(ids, paths, strict=True)
    ]  # fmt: skip
    recordings, errors = _measure(recogniser, utterances, console)
    for recording, ranking in zip(recordings, recognise(recogniser, recordings), strict=True):
        if ranking:
            console.result(f"{recording.utterance.id}\t{' '.join(best_words(ranking))}")
        else:
            errors.append(_too_short(recording, "any word"))
    return console.fail(errors)


def evaluate(options: argparse.Namespace, console: Console) -> int:
    recogniser, corpus = _load(options), load_corpus(options.corpus)
    if not corpus.test:
        raise InputError(f"{corpus.name}: has no test utterances")
    if recogniser.language_model is None and any(len(each.words) > 1 for each in corpus.test):
        console.warn("this model hears one word an utterance; give --lm for continuous speech")
    console.progress(f"recognising {len(corpus.test)} utterances")
    recordings, errors = _measure(recogniser, corpus.test, console)
    rankings, utterances = recognise(recogniser, recordings), [e.utterance for e in recordings]
    for recording, ranking in zip(recordings, rankings, strict=True):
        if not ranking:
            console.warn(_too_short(recording, "any word, so its words count as deleted"))
    said, heard = [each.words for each in utterances], list(map(best_words, rankings))
    speakers = [each.speaker for each in utterances]
    row = scored(list(map(count_errors, said, heard)), speakers)
    del row["utterance_errors"]
    row |= {"synthetic": corpus.synthetic, "sees_the_answer": recogniser.decoding.oracle}
    row["unreadable"] = len(errors)
    for name, transcripts in (("ref", said), ("hyp", heard)) if options.out else ():
        write_trn(options.out / f"{name}.trn", [e.id for e in utterances], speakers, transcripts)
    console.result(json.dumps(row) if options.json else _report(row, corpus.has_speakers))
    return console.fail(f"{error} (left out)" for error in errors)


def _report(row: dict, has_speakers: bool) -> str:
    low, high = map(percent, row["interval"])
    lines = [
        f"{row['errors']} errors in {row['total']} words: {percent(row['error_rate'])} "
        f"(95% interval {low} to {high})"
        + " on synthetic speech" * row["synthetic"]
        + "; ORACLE: the rate sees the answer" * row["sees_the_answer"],
        f"{row['substitutions']} substitutions, {row['deletions']} deletions, "
        f"{row['insertions']} insertions; correctness {percent(row['correctness'])}, "
        f"accuracy {percent(row['accuracy'])}",
    ]
    speakers = [
        [name, f"{errors}/{total}", percent(errors / total if total else None)]
        for name, (errors, total) in row["by_speaker"].items()
    ]
    return "\n".join(lines + [Table(("speaker", "errors", "rate"), speakers).text()] * has_speakers)


def align(options: argparse.Namespace, console: Console) -> int:
    recogniser, corpus = _load(options), load_corpus(options.corpus)
    recogniser.inventory.lexicon.respell(each.words for each in corpus.utterances)
    console.progress(f"aligning {len(corpus.utterances)} utterances")
    recordings, errors = _measure(recogniser, corpus.utterances, console)
    lines, aligned = {"words": list[str](), "phones": list[str]()}, 0
    for recording, found in zip(recordings, align_recordings(recogniser, recordings), strict=True):
        if found is None:
            errors.append(_too_short(recording, "its transcript"))
            continue
        id, aligned = recording.utterance.id, aligned + 1
        tiers = {"words": found.words(recording.edges), "phones": found.phones(recording.edges)}
        for name, labels in tiers.items():
            lines[name] += ctm_lines(id, labels)
        if options.format != "ctm":
            write_textgrid(
                options.out / f"{safe_file_name(id)}.TextGrid", tiers, recording.duration
            )
    for name in lines if options.format != "textgrid" else ():
        write_text(options.out / f"{name}.ctm", "".join(f"{line}\n" for line in lines[name]))
    synthetic = " of synthetic speech" * corpus.synthetic
    console.result(f"{options.out}: aligned {aligned} utterances{synthetic}")
    return console.fail(errors)
