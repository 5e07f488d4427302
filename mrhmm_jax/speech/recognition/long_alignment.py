"""Alignment of one recording of any length, which may have frames that must be silence."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning
from mrhmm_jax.queries.scoring import best_node_paths
from mrhmm_jax.speech.recognition.acoustics import state_scores
from mrhmm_jax.speech.recognition.alignment import MAX_CELLS, Alignment, run_edges
from mrhmm_jax.speech.recognition.graphs import Transcript
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.viterbi.pruned import BLOCK, Scorer, Table, best_path

PIECE = 8 * BLOCK
# Finite, so that a transcript which needs a pause's frames for its words still has a path.
_WORD_IN_A_PAUSE = -1e4
_UNKNOWN_SHARE = 0.1

Spans = list[tuple[int, int]]


def align_long(
    model: HMM, data: Sequences, recording: Recording, transcript: Transcript, silence_states: int
) -> Alignment | None:
    """`data` are those of this one recording. None if it has too few frames."""
    scorer = _scorer(model, data, recording.pauses, silence_states)
    whole = len(recording) * len(transcript) <= MAX_CELLS
    if (path := best_path(transcript, len(recording), scorer, whole=whole)) is None:
        return None
    if path.doubt is not None:
        warnings.warn(
            f"{recording.utterance.name}: the speech and the transcript part company near "
            f"{recording.edges[path.doubt]:.0f} s, and the alignment there may not be the best",
            DataWarning,
            stacklevel=2,
        )
    return Alignment(transcript, path.nodes)


def refine(model: HMM, data: Sequences, recording: Recording, guide: Alignment) -> Alignment:
    """For a model that only the engine can align: its best path between points of another's.

    The second round's pieces straddle the first round's cuts, which sets those free too.
    """
    nodes = guide.nodes.copy()
    for offset in (0, PIECE // 2):
        if not (spans := _spans(recording, guide, offset)):
            break
        paths = best_node_paths(model, _pieces(data, Alignment(guide.transcript, nodes), spans))
        for (start, stop), path in zip(spans, paths, strict=True):
            if path[0] >= 0:
                old, new = nodes[start:stop], path + (nodes[start] if start else 0)
                # Near a cut, a piece lacks the frames beyond it, so the older path stands there.
                same = np.flatnonzero(old == new)
                first, last = 0, len(old)
                if offset and start % PIECE == offset:
                    first = int(same[same < PIECE // 8].max())
                if offset and stop % PIECE == offset and stop < len(nodes):
                    last = int(same[same >= len(old) - PIECE // 8].min())
                old[first:last] = new[first:last]
    return Alignment(guide.transcript, nodes)


def in_pieces(data: Sequences, recording: Recording, alignment: Alignment) -> Sequences | None:
    """One recording as short sequences, each confined to its part of the transcript."""
    spans = _spans(recording, alignment, 0)
    return _pieces(data, alignment, spans) if spans else None


def _spans(recording: Recording, alignment: Alignment, offset: int) -> Spans:
    """Stretches of at most `PIECE` frames, with no unknown speech and only the edges of a pause."""
    pauses = np.pad(recording.pauses, 1)
    inner = pauses[:-2] & pauses[1:-1] & pauses[2:]
    inner |= alignment.states == alignment.transcript.model_states
    cuts = np.union1d(run_edges(inner.astype(int)), np.arange(offset, len(inner), PIECE))
    return [(start, stop) for start, stop in pairwise(cuts.tolist()) if not inner[start]]


def _pieces(data: Sequences, alignment: Alignment, spans: Spans) -> Sequences:
    graphs = [_pinned(alignment, start, stop) for start, stop in spans]
    return _rows(data, [np.arange(start, stop) for start, stop in spans]).with_graphs(graphs)


def _pinned(alignment: Alignment, start: int, stop: int) -> Graph:
    """The paths that agree with the alignment at both ends of a span, where those are cuts."""
    whole, nodes = alignment.transcript, alignment.nodes
    kept = slice(nodes[start] if start else 0, nodes[stop - 1] + 1 if stop < len(nodes) else None)
    sources = np.maximum(whole.sources[:, kept] - kept.start, -1)
    branching = np.where(sources >= 0, whole.branching[:, kept], -np.inf)
    only_first = np.where(np.arange(sources.shape[1]) == 0, 0.0, -np.inf)
    initial = only_first if start else whole.initial[kept]
    final = only_first[::-1] if stop < len(nodes) else whole.final[kept]
    return Graph(whole.states[kept], sources, branching, initial, final, whole.model_states)


def _rows(data: Sequences, sequences: list[Int[np.ndarray, " _time"]]) -> Sequences:
    rows, lengths = np.concatenate(sequences), np.array([len(each) for each in sequences])
    names = tuple(f"{data.names[0]} from frame {each[0]}" for each in sequences)
    return Sequences(data.all_outputs[rows], data.all_aux[rows], lengths, names)


def piece_scorer(model: HMM, data: Sequences) -> Callable[[int], tuple[Table, Table, Table]]:
    """`state_scores` of one long sequence, for each `PIECE` of its frames by number."""
    history, frames = max(model.needs().lags, default=0), len(data.all_outputs)

    def piece(number: int) -> tuple[Table, Table, Table]:
        start, stop = number * PIECE, min((number + 1) * PIECE, frames)
        # Every piece has one length, so one compiled program scores them all. A model looks only
        # backwards, so whatever follows the last frame changes nothing.
        first = max(start - history, 0)
        rows = np.minimum(first + np.arange(history + PIECE), frames - 1)
        scores, stay, leave = (
            table[None] if table.ndim == 1 else np.array(table[start - first : stop - first])
            for table in next(state_scores(model, _rows(data, [rows])))
        )
        return scores, stay, leave

    return piece


def _scorer(
    model: HMM, data: Sequences, pauses: Bool[np.ndarray, " time"], silence_states: int
) -> Scorer:
    """Its tables have a last column for unknown speech."""
    tables = piece_scorer(model, data)

    @lru_cache(maxsize=1)
    def piece(number: int) -> tuple[Table, Table, Table]:
        scores, *arcs = tables(number)
        scores = np.column_stack([scores, _unknown_speech(scores[:, silence_states:])])
        stay, leave = (np.column_stack([e, np.median(e[:, silence_states:], 1)]) for e in arcs)
        if silence_states:
            is_silence = np.arange(scores.shape[1]) < silence_states
            in_a_pause = pauses[number * PIECE :][: len(scores)]
            scores[in_a_pause] = np.where(is_silence, 0.0, _WORD_IN_A_PAUSE)
        return scores, stay, leave

    def scorer(start: int, stop: int) -> tuple[Table, Table, Table]:
        frames = slice(start % PIECE, start % PIECE + stop - start)
        scores, stay, leave = (
            table if len(table) == 1 else table[frames] for table in piece(start // PIECE)
        )
        return scores, stay, leave

    return scorer


def _unknown_speech(scores: Table) -> Float[np.ndarray, " time"]:
    """The mean of the best few states of speech: above a wrong word, and below the right one."""
    count = max(round(_UNKNOWN_SHARE * scores.shape[1]), 1)
    return np.partition(scores, -count, 1)[:, -count:].mean(1)
