"""From recordings to ranked hypotheses, in as many passes as the model's family needs."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from mrhmm_jax.parallel import in_order
from mrhmm_jax.released_names import with_released_names
from mrhmm_jax.speech.frontend.names import ADAPTED, ALIGNED_RATE, SPEAKER
from mrhmm_jax.speech.recognition.acoustics import (
    Table,
    hypothesis_scores,
    long_list_scores,
    state_scores,
)
from mrhmm_jax.speech.recognition.aligners import align_transcripts, in_short_sequences
from mrhmm_jax.speech.recognition.alignment import Alignment
from mrhmm_jax.speech.recognition.graphs import Words
from mrhmm_jax.speech.recognition.recogniser import Decoding, Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.search.decoder import Hypothesis, NoPathError, rerank

# Best first. Empty if the recording has too few frames for any hypothesis.
Ranking = list[Hypothesis]
# Other language weights and insertion penalties, whose winners are wanted too.
Rivals = Sequence[tuple[float, float]]

_MOST_WORDS_SCORED_AT_ONCE = 100
_ADAPTATION_ROUNDS, _FILTERED_ROUNDS = 2, 4
_UTTERANCES_AT_ONCE = 32


def best_words(ranking: Ranking) -> Words:
    """The words of the best hypothesis.

    Args:
        ranking: One recording's hypotheses, best first.

    Returns:
        Its words; none if the recording was too short for any hypothesis.
    """
    return ranking[0].words if ranking else ()


@with_released_names
class LastPass(NamedTuple):
    """A model and recordings that need no further pass, and the lists to rescore, if any."""

    recogniser: Recogniser
    recordings: Sequence[Recording]
    lists: Sequence[Ranking] | None = None

    def decode(self, decoding: Decoding, rivals: Rivals = (), nbest: int = 1) -> list[Ranking]:
        if self.lists is None:
            recogniser = dataclasses.replace(self.recogniser, decoding=decoding)
            return _search(recogniser, self.recordings, nbest, rivals)
        weight, penalty, *_ = decoding
        ranked = (rerank(e, language_weight=weight, insertion_penalty=penalty) for e in self.lists)
        return [each if rivals else each[:nbest] for each in ranked]


def recognise(
    recogniser: Recogniser, recordings: Sequence[Recording], nbest: int = 1
) -> list[Ranking]:
    return MultiPassDecoder(recordings).recognise(recogniser, nbest)


class MultiPassDecoder:
    """Recognises the same recordings with several models, which share their first passes.

    Args:
        recordings: From `measure_tracks`, with every track that the models read.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = recordings
        self._rankings: dict[Recogniser, tuple[int, list[Ranking]]] = {}
        self._last_passes: dict[Recogniser, LastPass] = {}

    def recognise(self, recogniser: Recogniser, nbest: int = 1) -> list[Ranking]:
        """Recognise the recordings, in as many passes as the recogniser has.

        Args:
            recogniser: A trained one.
            nbest: The most hypotheses to give for each recording.

        Returns:
            For each recording its hypotheses, best first.
        """
        if not self.recordings:
            return []
        if self._rankings.get(recogniser, (0,))[0] < nbest:
            rankings = self.last_pass(recogniser).decode(recogniser.decoding, nbest=nbest)
            self._rankings[recogniser] = nbest, rankings
        return [ranking[:nbest] for ranking in self._rankings[recogniser][1]]

    def last_pass(self, recogniser: Recogniser) -> LastPass:
        """All the work that comes before the last choice of words."""
        if recogniser not in self._last_passes:
            self._last_passes[recogniser] = self._prepare(recogniser)
        return self._last_passes[recogniser]

    def _prepare(self, recogniser: Recogniser) -> LastPass:
        if recogniser.first_pass is None:
            return LastPass(recogniser, self.recordings)
        if ADAPTED in recogniser.inputs.outputs:
            adapted, recordings, lists = self.last_pass(recogniser.first_pass)
            recordings = _with_adapted_frames(adapted, recordings)
            return LastPass(
                recogniser, recordings, lists and rescore(recogniser, recordings, lists)
            )
        decoding, adapts = recogniser.decoding, SPEAKER in recogniser.inputs.aux
        filter_by_confidence = adapts and decoding.viterbi and recogniser.language_model is None
        depth = 2 if filter_by_confidence else 1
        first = self.recognise(recogniser.first_pass, decoding.nbest if decoding.rescore else depth)

        def after(rankings: Sequence[Ranking]) -> LastPass:
            trusted = (
                most_confident_half(self.recordings, rankings) if filter_by_confidence else None
            )
            known = given_transcripts(
                recogniser, self.recordings, list(map(best_words, rankings)), trusted
            )
            return LastPass(*known, rescore(*known, first) if decoding.rescore else None)

        last, heard = after(first), first
        narrow = decoding._replace(max_active=recogniser.first_pass.decoding.max_active)
        for _ in range(
            (_FILTERED_ROUNDS if filter_by_confidence else _ADAPTATION_ROUNDS if adapts else 1) - 1
        ):
            before, heard = heard, last.decode(narrow, nbest=depth)
            last = after(heard)
            if list(map(best_words, heard)) == list(map(best_words, before)):
                break
        return last


def most_confident_half(recordings: Sequence[Recording], rankings: Sequence[Ranking]) -> list[int]:
    """Of the recordings in which one speaker is heard to say one word, those with the widest lead.

    A speaker's habit can turn every take of a word into another, and a warp fitted to those takes
    makes the mistake surer. They seldom lead by as much as the true takes of the other word.
    """
    leads = defaultdict(list)
    for number, (recording, ranking) in enumerate(zip(recordings, rankings, strict=True)):
        lead = ranking[0].score - ranking[1].score if len(ranking) > 1 else np.inf
        kind = recording.utterance.speaker, best_words(ranking)
        leads[kind].append((-lead / len(recording), number))
    halves = (sorted(own)[: (len(own) + 1) // 2] for own in leads.values())
    return sorted(number for half in halves for _, number in half)


def given_transcripts(
    recogniser: Recogniser,
    recordings: Sequence[Recording],
    guesses: Sequence[Words],
    trusted: Sequence[int] | None = None,
) -> tuple[Recogniser, Sequence[Recording]]:
    """The recordings with their aligned rate, and the model adapted to the `trusted` ones."""
    if ADAPTED in recogniser.inputs.outputs:
        assert recogniser.first_pass is not None
        adapted = given_transcripts(recogniser.first_pass, recordings, guesses, trusted)
        return recogniser, _with_adapted_frames(*adapted)
    if ALIGNED_RATE in recogniser.inputs.aux:
        assert recogniser.first_pass is not None
        truth = [recording.utterance.words for recording in recordings]
        heard = truth if recogniser.decoding.oracle else guesses
        recordings = with_aligned_rates(
            recordings, align_transcripts(recogniser.first_pass, recordings, heard)
        )
    if SPEAKER in recogniser.inputs.aux:
        kept = range(len(recordings)) if trusted is None else trusted
        recogniser = _adapted(recogniser, [recordings[n] for n in kept], [guesses[n] for n in kept])
    return recogniser, recordings


def _adapted(
    recogniser: Recogniser, recordings: Sequence[Recording], guesses: Sequence[Words]
) -> Recogniser:
    from mrhmm_jax.speech.recognition.viterbi.training import estimate_fmllr

    if not any(guesses):
        return recogniser
    data = in_short_sequences(recogniser, recordings, guesses)
    model = estimate_fmllr(recogniser.model, data, on_best_paths=recogniser.decoding.viterbi)
    return dataclasses.replace(recogniser, model=model)


def _with_adapted_frames(adapted: Recogniser, recordings: Sequence[Recording]) -> list[Recording]:
    from mrhmm_jax.speech.recognition.fmllr import adapted_data

    tracks = adapted_data(adapted.model, adapted.inputs.read(recordings)).outputs
    return [e.with_track(ADAPTED, track) for e, track in zip(recordings, tracks, strict=True)]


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
    """Align each recording with its own transcript.

    Args:
        recogniser: A trained one. If it adapts, it does so on these transcripts.
        recordings: From `measure_tracks`.

    Returns:
        For each an `Alignment`, whose `words(recording.edges)` and `phones(recording.edges)` are
        timed labels; or None where the recording has too few frames.
    """
    transcripts = [recording.utterance.words for recording in recordings]
    return align_transcripts(*given_transcripts(recogniser, recordings, transcripts), transcripts)


def rescore(
    recogniser: Recogniser, recordings: Sequence[Recording], rankings: Sequence[Ranking]
) -> list[Ranking]:
    """The same hypotheses, each with its best path's score under this model."""
    lists = [tuple(entry.words for entry in ranking) or ((),) for ranking in rankings]
    data = recogniser.inputs.read(recordings)
    scores = long_list_scores(recogniser.model, recogniser.inventory, data, lists)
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


def _search(
    recogniser: Recogniser, recordings: Sequence[Recording], nbest: int, rivals: Rivals
) -> list[Ranking]:
    words = recogniser.inventory.vocabulary
    if recogniser.language_model is None and len(words) <= _MOST_WORDS_SCORED_AT_ONCE:
        return _rank_words(recogniser, recordings, nbest)
    search, decoding, rankings = recogniser.search, recogniser.decoding, list[Ranking]()

    def decode(tables: tuple[Table, Table, Table]) -> Ranking:
        try:
            return search.decode(
                *tables,
                language_weight=decoding.language_weight,
                insertion_penalty=decoding.insertion_penalty,
                beam=decoding.beam,
                nbest=nbest,
                max_active=decoding.max_active,
                rivals=rivals,
            )
        except NoPathError:
            return []

    scored = state_scores(recogniser.model, recogniser.inputs.read(recordings))
    while batch := list(islice(scored, _UTTERANCES_AT_ONCE)):
        rankings += in_order(decode, batch)
    return rankings
