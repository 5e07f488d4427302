"""`mrhmm decode` and `evaluate`."""

import argparse
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mrhmm_jax.cli.console import Console
from mrhmm_jax.cli.corpora import open_corpus
from mrhmm_jax.cli.flags import code_of, given
from mrhmm_jax.errors import InputError
from mrhmm_jax.files import check_writable
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance, audio_digests
from mrhmm_jax.speech.corpus.feature_files import holds_features, is_archive, read_archive
from mrhmm_jax.speech.corpus.letters import named_lexicon
from mrhmm_jax.speech.corpus.names import safe_file_name
from mrhmm_jax.speech.frontend.names import ALIGNED_RATE, own_outputs, track_behind
from mrhmm_jax.speech.frontend.sources import AudioFile, FeatureFile
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recognition.decoding import best_words, recognise
from mrhmm_jax.speech.recognition.language.arpa import read_arpa
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import Decoding, Recogniser, load_recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.scoring import count_errors, write_trn
from mrhmm_jax.speech.study.results import scored
from mrhmm_jax.speech.study.tables import Table, percent


def load_model(options: argparse.Namespace) -> Recogniser:
    lexicon = named_lexicon(options.lexicon)
    language_model = read_arpa(options.lm) if getattr(options, "lm", None) else None
    recogniser = load_recogniser(options.model, code=code_of(options)).using(
        lexicon=lexicon, language_model=language_model
    )
    changes = given(options, Decoding._fields)
    Recipe(**changes)  # It checks the values.
    if getattr(options, "rate", None):
        if ALIGNED_RATE not in recogniser.inputs.aux:
            raise InputError(f"{options.model}: reads no aligned rate, so --rate does not apply")
        changes["oracle"] = options.rate == "oracle"
    elif options.command == "decode":
        changes["oracle"] = False
    return recogniser.in_every_pass(lambda own: {"decoding": _changed(own.decoding, changes)})


def _changed(decoding: Decoding, changes: dict[str, Any]) -> Decoding:
    weight = changes.get("language_weight", decoding.language_weight)
    return decoding.weighted(weight, decoding.insertion_penalty)._replace(**changes)


def measure_for(
    recogniser: Recogniser, utterances: Sequence[Utterance], console: Console
) -> tuple[list[Recording], list[object]]:
    recordings, failures = measure(
        utterances, recogniser.front_end, recogniser.tracks, progress=console.count
    )
    if not recordings:
        *others, last = failures.values()
        console.fail(others)
        raise last
    return recordings, list(failures.values())


def _to_decode(path: Path, recogniser: Recogniser) -> Iterator[Utterance]:
    """A recording, or what a file of features holds. Tracks of `a.wav` are in `a.NAME.SUFFIX`."""
    tracks = {
        name: file
        for name in map(track_behind, recogniser.tracks)
        for suffix in ("htk", "ark", "csv", "txt", "npy")
        if (file := path.parent / f"{path.stem}.{safe_file_name(name)}.{suffix}").is_file()
    }
    own = own_outputs(recogniser.passes[0].inputs.outputs[0])
    if own is None or not holds_features(path):
        yield Utterance(path.stem, AudioFile(path), (), "", tracks=tracks)
        return
    for id in read_archive(path) if is_archive(path) else [path.stem]:
        yield Utterance(id, FeatureFile(path), (), "", tracks=tracks | {own.track: path})


def decode(options: argparse.Namespace, console: Console) -> int:
    recogniser = load_model(options)
    utterances = [e for path in dict.fromkeys(options.audio) for e in _to_decode(path, recogniser)]
    if not utterances:
        raise InputError(f"{options.audio[0]}: lists no utterances")
    if len({each.id for each in utterances}) < len(utterances):
        if any(is_archive(path) for path in options.audio):
            raise InputError("two of the files have an utterance of the same id")
        utterances = [replace(each, id=each.audio.name) for each in utterances]
    utterances = [replace(e, speaker="" if options.one_speaker else e.id) for e in utterances]
    recordings, errors = measure_for(recogniser, utterances, console)
    for recording, ranking in zip(recordings, recognise(recogniser, recordings), strict=True):
        if ranking:
            console.result(f"{recording.utterance.id}\t{' '.join(best_words(ranking))}")
        else:
            errors.append(recording.too_short_for("any word"))
    return console.fail(errors)


def evaluate(options: argparse.Namespace, console: Console) -> int:
    if options.out:
        check_writable(options.out, options.out)
    recogniser = load_model(options)
    lexicon = recogniser.inventory.lexicon
    corpus = open_corpus(options, console, lexicon)
    if not corpus.test:
        raise InputError(f"{corpus.name}: has no test utterances")
    if recogniser.language_model is None and any(len(each.words) > 1 for each in corpus.test):
        console.warn("this model hears one word an utterance; give --lm for continuous speech")
    console.progress(f"recognising {len(corpus.test)} utterances")
    recordings, errors = measure_for(recogniser, corpus.test, console)
    rankings, utterances = recognise(recogniser, recordings), [e.utterance for e in recordings]
    for recording, ranking in zip(recordings, rankings, strict=True):
        if not ranking:
            console.warn(recording.too_short_for("any word, so its words count as deleted"))
    said, heard = [each.words for each in utterances], list(map(best_words, rankings))
    speakers = [each.speaker for each in utterances]
    unit = options.score or recogniser.about.get("settings", {}).get("score", "words")
    row = scored(
        list(map(partial(count_errors, lexicon=lexicon, unit=unit), said, heard)), speakers
    )
    del row["utterance_errors"]
    row |= {"synthetic": corpus.synthetic, "sees_the_answer": recogniser.decoding.oracle}
    row |= {"unreadable": len(errors), "unit": unit}
    row["trained_on"] = _warn_of_training_audio(recogniser, corpus, utterances, console)
    for name, transcripts in (("ref", said), ("hyp", heard)) if options.out else ():
        write_trn(
            options.out / f"{name}.trn",
            [e.id for e in utterances],
            speakers,
            transcripts,
            lexicon=lexicon,
            unit=unit,
        )
    console.result(json.dumps(row) if options.json else _report(row, corpus.has_speakers))
    return console.fail(f"{error} (left out)" for error in errors)


def _warn_of_training_audio(
    recogniser: Recogniser, corpus: Corpus, tested: Sequence[Utterance], console: Console
) -> int | None:
    """How many of them were trained on. An older model knows only its corpus's name."""
    effect = "so errors will be fewer than on new speech; `mrhmm compare` holds speech out"
    if "trained_on" not in recogniser.about:
        if not corpus.has_split and recogniser.about.get("corpus") == Path(corpus.name).name:
            console.warn(
                f"{corpus.name}: has no split, and seems to have been trained on, {effect}"
            )
        return None
    known = set(str(recogniser.about["trained_on"]).split())
    if count := sum(each in known for each in audio_digests(tested)):
        console.warn(f"{count} of these {len(tested)} utterances were trained on, {effect}")
    return count


def _report(row: dict, has_speakers: bool) -> str:
    low, high = map(percent, row["interval"])
    lines = [
        f"{row['errors']} errors in {row['total']} {row['unit']}: {percent(row['error_rate'])} "
        f"(95% interval {low} to {high})"
        + " on synthetic speech" * row["synthetic"]
        + "; ORACLE: the rate sees the answer" * row["sees_the_answer"]
        + f"; {row['trained_on']} of the utterances were trained on" * bool(row["trained_on"]),
        f"{row['substitutions']} substitutions, {row['deletions']} deletions, "
        f"{row['insertions']} insertions; correctness {percent(row['correctness'])}, "
        f"accuracy {percent(row['accuracy'])}",
    ]
    speakers = [
        [name, f"{errors}/{total}", percent(errors / total if total else None)]
        for name, (errors, total) in row["by_speaker"].items()
    ]
    return "\n".join(lines + [Table(("speaker", "errors", "rate"), speakers).text()] * has_speakers)
