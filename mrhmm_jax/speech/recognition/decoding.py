"""From recordings to ranked hypotheses, in as many passes as the model's family needs."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.acoustics import hypothesis_scores, state_scores
from mrhmm_jax.speech.recognition.aligners import align_transcripts, in_short_sequences
from mrhmm_jax.speech.recognition.alignment import Alignment
from mrhmm_jax.speech.recognition.graphs import Words
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import ALIGNED_RATE, SPEAKER, Recording
from mrhmm_jax.speech.recognition.search.decoder import Hypothesis, NoPathError, rerank

# Best first. Empty if the recording has too few frames for any hypothesis.
Ranking = list[Hypothesis]

_MOST_WORDS_SCORED_AT_ONCE = 100
_ADAPTATION_ROUNDS = 2


def best_words(ranking: Ranking) -> Words:
    return ranking[0].words if ranking else ()


def recognise(
    recogniser: Recogniser,
    recordings: Sequence[Recording],
    nbest: int = 1,
    first: Sequence[Ranking] | None = None,
) -> list[Ranking]:
    """`first` may give the first pass's result, if that is known already."""
    decoding = recogniser.decoding
    if not recordings:
        return []
    if recogniser.first_pass is None:
        return _search(recogniser, recordings, nbest)
    if first is None:
        first = recognise(recogniser.first_pass, recordings, _first_pass_depth(recogniser))
    rankings = list(first)
    for remaining in reversed(range(_ADAPTATION_ROUNDS if SPEAKER in recogniser.inputs.aux else 1)):
        guesses = [best_words(ranking) for ranking in rankings]
        adapted, prepared = informed(recogniser, recordings, guesses)
        if decoding.rescore:
            rankings = rescore(adapted, prepared, first)
        else:
            rankings = _search(adapted, prepared, 1 if remaining else nbest)
    return [ranking[:nbest] for ranking in rankings]


class Listener:
    """Recordings to be recognised by several models, which share their first passes."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = recordings
        self._heard: dict[Recogniser, tuple[int, list[Ranking]]] = {}

    def recognise(self, recogniser: Recogniser, nbest: int = 1) -> list[Ranking]:
        if self._heard.get(recogniser, (0,))[0] < nbest:
            earlier = recogniser.first_pass
            first = self.recognise(earlier, _first_pass_depth(recogniser)) if earlier else None
            self._heard[recogniser] = nbest, recognise(recogniser, self.recordings, nbest, first)
        return [ranking[:nbest] for ranking in self._heard[recogniser][1]]


def _first_pass_depth(recogniser: Recogniser) -> int:
    return recogniser.decoding.nbest if recogniser.decoding.rescore else 1


def informed(
    recogniser: Recogniser, recordings: Sequence[Recording], guesses: Sequence[Words]
) -> tuple[Recogniser, Sequence[Recording]]:
    """The recordings with their aligned rate, and the model adapted to their speakers."""
    if ALIGNED_RATE in recogniser.inputs.aux:
        assert recogniser.first_pass is not None
        truth = [recording.utterance.words for recording in recordings]
        heard = truth if recogniser.decoding.oracle else guesses
        recordings = with_aligned_rates(
            recordings, align_transcripts(recogniser.first_pass, recordings, heard)
        )
    if SPEAKER in recogniser.inputs.aux:
        recogniser = dataclasses.replace(
            recogniser, model=_adapted(recogniser, recordings, guesses)
        )
    return recogniser, recordings


def _adapted(
    recogniser: Recogniser, recordings: Sequence[Recording], guesses: Sequence[Words]
) -> HMM:
    from mrhmm_jax.families.adaptation.constructors import adapt
    from mrhmm_jax.speech.recognition.training import quietly

    if not any(guesses):
        return recogniser.model
    with quietly():
        return adapt(recogniser.model, in_short_sequences(recogniser, recordings, guesses))


def with_aligned_rates(
    recordings: Sequence[Recording], alignments: Sequence[Alignment | None]
) -> list[Recording]:
    """What cannot be aligned has too few frames, so it gets the fastest rate there is."""
    return [
        recording.with_track(
            ALIGNED_RATE,
            alignment.rate() if alignment else np.ones((len(recording), 1), np.float32),
        )
        for recording, alignment in zip(recordings, alignments, strict=True)
    ]


def align_recordings(
    recogniser: Recogniser, recordings: Sequence[Recording]
) -> list[Alignment | None]:
    """Each recording against its own transcript."""
    transcripts = [recording.utterance.words for recording in recordings]
    return align_transcripts(*informed(recogniser, recordings, transcripts), transcripts)


def align_each(
    recogniser: Recogniser, recordings: Sequence[Recording]
) -> list[Alignment | InputError]:
    """As `align_recordings`, with the cause in the place of each recording that fails."""
    try:
        found = align_recordings(recogniser, recordings) if recordings else []
    except (InputError, MemoryError) as error:
        if len(recordings) > 1:
            halves = recordings[: len(recordings) // 2], recordings[len(recordings) // 2 :]
            return [result for half in halves for result in align_each(recogniser, half)]
        cause = str(error) if isinstance(error, InputError) else "out of memory"
        return [InputError(f"{recordings[0].utterance.name}: {cause}")]
    return [
        alignment or InputError(recording.too_short_for("its transcript"))
        for recording, alignment in zip(recordings, found, strict=True)
    ]


def rescore(
    recogniser: Recogniser, recordings: Sequence[Recording], rankings: Sequence[Ranking]
) -> list[Ranking]:
    """The same hypotheses, each with its best path's score under this model."""
    lists = [tuple(entry.words for entry in ranking) or ((),) for ranking in rankings]
    data = recogniser.inputs.read(recordings)
    scores = hypothesis_scores(recogniser.model, recogniser.inventory, data, lists)
    return [
        rerank(
            (
                Hypothesis(entry.words, 0.0, acoustic, entry.language)
                for entry, acoustic in zip(ranking, own.tolist(), strict=False)
                if acoustic > -np.inf
            ),
            language_weight=recogniser.decoding.language_weight,
            insertion_penalty=recogniser.decoding.insertion_penalty,
        )
        for ranking, own in zip(rankings, scores, strict=True)
    ]


def _rank_words(
    recogniser: Recogniser, recordings: Sequence[Recording], nbest: int
) -> list[Ranking]:
    words = tuple((word,) for word in recogniser.inventory.vocabulary)
    data, lists = recogniser.inputs.read(recordings), [words] * len(recordings)
    scores = np.array(hypothesis_scores(recogniser.model, recogniser.inventory, data, lists))
    order = np.argsort(-scores, axis=1, kind="stable")[:, :nbest]
    return [
        [Hypothesis(words[word], own[word], own[word], 0.0) for word in best if own[word] > -np.inf]
        for own, best in zip(scores.tolist(), order.tolist(), strict=True)
    ]


def _search(recogniser: Recogniser, recordings: Sequence[Recording], nbest: int) -> list[Ranking]:
    words = recogniser.inventory.vocabulary
    if recogniser.language_model is None and len(words) <= _MOST_WORDS_SCORED_AT_ONCE:
        return _rank_words(recogniser, recordings, nbest)
    search, decoding, rankings = recogniser.search, recogniser.decoding, []
    for tables in state_scores(recogniser.model, recogniser.inputs.read(recordings)):
        try:
            found = search.decode(
                *tables,
                language_weight=decoding.language_weight,
                insertion_penalty=decoding.insertion_penalty,
                beam=decoding.beam,
                nbest=nbest,
            )
        except NoPathError:
            found = []
        rankings.append(found)
    return rankings
