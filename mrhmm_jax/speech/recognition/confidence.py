"""How well each frame fits the state that it was aligned with, and which transcripts look wrong.

A frame's score is the goodness of pronunciation of Witt and Young (2000), by states: the aligned
state's log density less the best state's. It is divided by how far the best lies above the average
state, so that it depends little on the model or the features: 0 is a perfect fit, and -1 no better
than a state taken at random.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from mrhmm_jax.speech.corpus.alignment_files import Aligned
from mrhmm_jax.speech.corpus.corpus import Label
from mrhmm_jax.speech.recognition.acoustics import state_scores
from mrhmm_jax.speech.recognition.alignment import Alignment
from mrhmm_jax.speech.recognition.long_alignment import PIECE, piece_scorer
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording

_SURELY_WRONG, _SURELY_RIGHT = -0.3, -0.1
_OUTLYING, _ENOUGH_FOR_OUTLIERS = 3.5, 10  # Standard deviations, and utterances.

Scores = Float[np.ndarray, " time"]


def frame_scores(
    recogniser: Recogniser, recordings: Sequence[Recording], alignments: Sequence[Alignment]
) -> Iterator[Scores]:
    """NaN where there is nothing to judge: in unknown speech, and in silence that sounds like it.

    The recogniser and the recordings must have been through `given_transcripts`.
    """
    if recogniser.model.modes is not None:  # It has no score of a state alone.
        recogniser = recogniser.passes[0]
    model, data = recogniser.model, recogniser.inputs.read(recordings)
    goodness = partial(_goodness, silence_states=recogniser.inventory.silence_states)
    is_short = data.lengths <= PIECE
    short = state_scores(model, data[is_short]) if is_short.any() else iter(())
    for number, (recording, alignment) in enumerate(zip(recordings, alignments, strict=True)):
        states = alignment.states
        if is_short[number]:
            scores = goodness(next(short)[0], states)
        else:
            tables, starts = piece_scorer(model, data[number]), range(0, len(states), PIECE)
            pieces = (
                goodness(tables(n)[0], states[at : at + PIECE]) for n, at in enumerate(starts)
            )
            scores = np.concatenate(list(pieces))
        yield np.where(recording.pauses | (states == model.states), np.nan, scores)


def _goodness(
    table: Float[np.ndarray, "time states"], states: np.ndarray, silence_states: int
) -> Scores:
    own, best = table[np.arange(len(table)), states.clip(max=table.shape[1] - 1)], table.max(1)
    usual = np.mean(table, 1, where=np.isfinite(table))
    is_silence = np.maximum(states, table.argmax(1)) < silence_states
    return np.where(is_silence, np.nan, (own - best) / np.maximum(best - usual, 1e-6))


def mean_score(scores: Scores) -> float | None:
    """None if none of the frames can be judged."""
    judged = scores[~np.isnan(scores)]
    return float(judged.mean()) if len(judged) else None


def label_score(label: Label, edges: Float[np.ndarray, " time+1"], scores: Scores) -> float | None:
    start, stop = np.searchsorted(edges, [label.start, label.end])
    return mean_score(scores[start:stop])


def mismatched(aligned: Sequence[Aligned]) -> list[str]:
    """The ids of the utterances whose scores are outliers, or low by any measure; worst first."""
    scores = {each.utterance.id: each.score for each in aligned if each.score is not None}
    values, limit = np.array(list(scores.values())), _SURELY_WRONG
    if len(values) >= _ENOUGH_FOR_OUTLIERS:
        middle = np.median(values)
        deviation = 1.4826 * np.median(np.abs(values - middle))  # A normal's, from its median's.
        limit = np.clip(middle - _OUTLYING * deviation, _SURELY_WRONG, _SURELY_RIGHT)
    return sorted((id for id in scores if scores[id] < limit), key=scores.__getitem__)
