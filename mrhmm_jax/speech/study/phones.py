"""Classification of labelled phone segments: each segment is an isolated word of three states."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from mrhmm_jax.speech.corpus.corpus import Label
from mrhmm_jax.speech.corpus.labels import SILENCES
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recipes.user_code import fingerprint
from mrhmm_jax.speech.recognition.decoding import align_recordings, best_words, recognise
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.scoring import ErrorCounts
from mrhmm_jax.speech.study.comparison import Study, System
from mrhmm_jax.speech.study.results import Results, gathered, scored
from mrhmm_jax.speech.study.splits import Fold
from mrhmm_jax.speech.study.trainer import RecogniserTrainer

STATES = 3

Labels = Mapping[str, Sequence[Label]]


def cut_segments(recording: Recording, labels: Sequence[Label]) -> list[Recording]:
    """Cut a recording into its phones.

    Args:
        recording: From `measure_tracks`.
        labels: Its timed phones. Silences are passed over.

    Returns:
        A recording for each phone, whose one word is the phone and whose speaker is the utterance's
        id.
    """
    centres = (recording.edges[:-1] + recording.edges[1:]) / 2
    segments, whole = [], recording.utterance
    for number, label in enumerate(labels):
        start, stop = np.searchsorted(centres, [label.start, label.end])
        if label.name.lower() not in SILENCES:
            one = dataclasses.replace(
                whole, id=f"{whole.id}/{number}", words=(label.name,), speaker=whole.id
            )
            tracks = {name: track[start:stop] for name, track in recording.tracks.items()}
            segments.append(
                Recording(one, tracks, recording.edges[start : stop + 1], recording.duration)
            )
    return segments


def phone_labels(study: Study, aligner: System, fold: Fold, folds: Sequence[Fold]) -> Labels:
    """The corpus's own labels; failing those, model labels, from the fold's training utterances."""
    if all(each.phones for part in fold for each in part):
        return {each.id: each.phones or () for part in fold for each in part}
    recipe = for_corpus(aligner.recipe.but(units="phones"), study.corpus)
    by_id = study.recordings([recipe], folds)
    train, test = ([by_id[each.id] for each in part if each.id in by_id] for part in fold)
    found = align_recordings(study.trainer(train, study.progress).train(recipe), train + test)
    pairs = zip(train + test, found, strict=True)
    return {each.utterance.id: path.phones(each.edges) for each, path in pairs if path}


def classify_phones(
    study: Study,
    systems: Sequence[System],
    folds: Sequence[Fold],
    classes: Mapping[str, Collection[str]],
    aligner: System,
) -> dict[str, Results]:
    """Results for each class of phones that occurs, and for "all". The systems share a front end.

    Segments with fewer frames than states are left out, and counted as `too_short`.
    """
    fixed: dict[str, Any] = {"units": "words", "states": STATES, "silence_states": 0}
    recipes = [for_corpus(each.recipe.but(**fixed), study.corpus) for each in systems]
    recordings = cache(lambda: study.recordings(recipes, folds))

    @cache
    def prepared(number: int) -> tuple[RecogniserTrainer, list[Recording], int]:
        labels = phone_labels(study, aligner, folds[number], folds)
        train, test = (
            [
                s
                for each in part
                if each.id in recordings()
                for s in cut_segments(recordings()[each.id], labels.get(each.id, ()))
            ]
            for part in folds[number]
        )
        long_train, long_test = ([s for s in part if len(s) >= STATES] for part in (train, test))
        corpus = dataclasses.replace(
            study.corpus, utterances=tuple(s.utterance for s in long_train)
        )
        return (
            RecogniserTrainer(corpus, long_train, progress=study.progress),
            long_test,
            len(test) - len(long_test),
        )

    def classified(number: int, system: int) -> tuple[str, int]:
        trainer, test, too_short = prepared(number)
        heard = map(best_words, recognise(trainer.train(recipes[system]), test))
        pairs = zip(test, heard, strict=True)
        lines = (
            f"{s.utterance.words[0]} {int(s.utterance.words != w)} {s.utterance.speaker}"
            for s, w in pairs
        )
        return "\n".join(lines), too_short

    outcomes = [
        [
            study.cache.get(
                [
                    "phones",
                    fingerprint([[e.id for e in part] for part in fold]),
                    recipe,
                    aligner.recipe,
                ],
                partial(classified, number, system),
            )
            for number, fold in enumerate(folds)
        ]
        for system, recipe in enumerate(recipes)
    ]
    tested = [each for fold in folds for each in fold.test]
    ids, speakers, results = [e.id for e in tested], [e.speaker for e in tested], {}
    for name, members in {**classes, "all": None}.items():
        counts = [_counts([lines for lines, _ in own], ids, members) for own in outcomes]
        if any(each.total for each in counts[0]):
            rows = [
                {
                    "family": recipe.family,
                    "label": system.label,
                    "against": system.against or systems[0].label,
                    "settings": recipe.as_dict(),
                    **({"post_hoc": True} if system.post_hoc else {}),
                    **scored(own, speakers),
                }
                for system, recipe, own in zip(systems, recipes, counts, strict=True)
            ]
            results[name] = gathered(study.corpus, ids, speakers, rows)
            results[name]["corpus"]["digest"], results[name]["seed"] = study.digest, recipes[0].seed
            results[name]["too_short"] = sum(too_short for _, too_short in outcomes[0])
    return results


def _counts(folds: list[str], ids: list[str], members: Collection[str] | None) -> list[ErrorCounts]:
    counts = dict.fromkeys(ids, ErrorCounts())
    for line in "\n".join(folds).splitlines():
        phone, wrong, id = line.split(" ", 2)
        if members is None or phone.lower() in members:
            counts[id] += ErrorCounts(substitutions=int(wrong), total=1)
    return list(counts.values())
