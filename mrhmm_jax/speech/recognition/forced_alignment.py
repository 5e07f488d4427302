"""Timed words and phones of recordings, each with a score. A bad recording spoils no other."""

from collections.abc import Sequence

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.alignment_files import Aligned
from mrhmm_jax.speech.recognition.aligners import align_transcripts
from mrhmm_jax.speech.recognition.alignment import Alignment
from mrhmm_jax.speech.recognition.confidence import (
    Scores,
    frame_scores,
    label_score,
    mean_score,
)
from mrhmm_jax.speech.recognition.decoding import given_transcripts
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.timing import refined


def force_align(
    recogniser: Recogniser, recordings: Sequence[Recording]
) -> list[Aligned | InputError]:
    """Each recording against its own transcript, or in its place the reason why that fails."""
    try:
        return _align_together(recogniser, recordings) if recordings else []
    except (InputError, MemoryError) as error:
        if len(recordings) > 1:
            halves = recordings[: len(recordings) // 2], recordings[len(recordings) // 2 :]
            return [result for half in halves for result in force_align(recogniser, half)]
        cause = str(error) if isinstance(error, InputError) else "out of memory"
        return [InputError(f"{recordings[0].utterance.name}: {cause}")]


def _align_together(
    recogniser: Recogniser, recordings: Sequence[Recording]
) -> list[Aligned | InputError]:
    transcripts = [recording.utterance.words for recording in recordings]
    recogniser, recordings = given_transcripts(recogniser, recordings, transcripts)
    found = align_transcripts(recogniser, recordings, transcripts)
    fitting = [each for each, own in zip(recordings, found, strict=True) if own]
    scores = frame_scores(recogniser, fitting, list(filter(None, found)))
    return [
        _labelled(recogniser, recording, own, next(scores))
        if own
        else InputError(recording.too_short_for("its transcript"))
        for recording, own in zip(recordings, found, strict=True)
    ]


def _labelled(
    recogniser: Recogniser, recording: Recording, alignment: Alignment, scores: Scores
) -> Aligned:
    phones, words = alignment.phones(recording.edges), alignment.words(recording.edges)
    by_level = {
        level: [label_score(each, recording.edges, scores) for each in labels]
        for level, labels in (("words", words), ("phones", phones))
    }
    if recogniser.decoding.refine and phones and (sound := recording.utterance.sound):
        phones, words = refined(sound, recogniser.front_end, phones, words)
    labels = {"words": words, "phones": phones}
    return Aligned(
        recording.utterance,
        recording.duration,
        labels,
        by_level,
        mean_score(scores),
    )
