"""Moving an alignment's boundaries: to those of timed labels, or to where the spectrum changes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Label
from mrhmm_jax.speech.frontend.extract import extract
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.frontend.sources import Source
from mrhmm_jax.speech.recognition.alignment import Alignment, run_edges
from mrhmm_jax.speech.recognition.boundaries import matched, reference_labels
from mrhmm_jax.speech.recognition.recordings import Recording

FINE_SHIFT, FINE_WINDOW = 0.005, 0.015
_REACH, _CONTEXT, _SHORTEST = 8, 60, 3  # Fine frames.
_ROUNDS = 2

Spans = Int[np.ndarray, "phones 2"]  # The first frame of each spoken phone, and one past its last.


def _spoken(alignment: Alignment) -> tuple[Int[np.ndarray, " phones"], Spans]:
    """Each spoken phone's number in the transcript, and its frames."""
    phone = alignment.transcript.phone[alignment.nodes]
    edges = run_edges(phone)
    numbers, spans = phone[edges[:-1]], np.column_stack([edges[:-1], edges[1:]])
    is_spoken = np.array([alignment.transcript.contexts[n] is not None for n in numbers], bool)
    return numbers[is_spoken], spans[is_spoken]


def evenly_divided(alignment: Alignment, spans: Spans | None = None) -> Alignment:
    """The same phones, perhaps over other frames, each shared evenly among its states."""
    graph, (numbers, own) = alignment.transcript, _spoken(alignment)
    if not len(numbers):
        return alignment
    spans, positions = own if spans is None else spans, np.array(graph.positions)
    pauses, words = np.flatnonzero(positions < 0), positions[numbers]
    segments = []
    for number, word, before, (start, _), end in zip(
        numbers, words, [-1, *words], spans, [0, *spans[:, 1]], strict=False
    ):
        if word != before and len(pauses):  # Any other gap goes to the phone before it.
            segments.append((end, pauses[word]))
        segments.append((start, number))
    segments += [(spans[-1, 1], pause) for pause in pauses[-1:]]
    starts, order = np.array(segments)[:, 0], np.array(segments)[:, 1]
    lengths = np.diff([0, *starts[1:], len(alignment.nodes)])
    firsts, stops = graph.phone.searchsorted(order), graph.phone.searchsorted(order, "right")
    nodes = [
        first + np.arange(length) * (stop - first) // max(length, 1)
        for first, stop, length in zip(firsts, stops, lengths, strict=True)
    ]
    return Alignment(graph, np.concatenate(nodes))


def at_labels(alignment: Alignment, recording: Recording) -> Alignment:
    """With the boundaries of the recording's timed labels. Any others move in proportion."""
    phones, words = alignment.phones(recording.edges), alignment.words(recording.edges)
    labels, are_phones = reference_labels(recording.utterance, len(phones), len(words))
    # A boundary between two phones may part into an end and a start, so no two times are the same.
    times = np.ravel([(each.start, each.end) for each in phones]) + 1e-9 * np.arange(
        2 * len(phones)
    )
    firsts, lasts = np.arange(len(phones)), np.arange(len(phones))
    if not are_phones:
        firsts = np.searchsorted([e.start for e in phones], [e.start for e in words])
        lasts = np.searchsorted([e.end for e in phones], [e.end for e in words], "right") - 1
    pairs = [
        (n, e) for n, e in matched(phones if are_phones else words, labels) if firsts[n] <= lasts[n]
    ]
    if not pairs:
        return evenly_divided(alignment)
    old = times[np.ravel([(2 * firsts[n], 2 * lasts[n] + 1) for n, _ in pairs])]
    new = np.ravel([(label.start, label.end) for _, label in pairs])
    moved = np.maximum.accumulate(times + np.interp(times, old, new - old))
    centres = (recording.edges[1:] + recording.edges[:-1]) / 2
    return evenly_divided(alignment, np.searchsorted(centres, moved).reshape(-1, 2))


def refined(
    sound: Source, front_end: FrontEnd, phones: Sequence[Label], words: Sequence[Label]
) -> tuple[list[Label], list[Label]]:
    """Each boundary at the best change point near it, in cepstra of a short window.

    That is the cut which leaves the least squared error about the means of its two sides. They are
    this recording's own means, so they know its speaker and its background as no model does.
    """
    fine = dataclasses.replace(
        front_end, shift=FINE_SHIFT, window=FINE_WINDOW, deltas=0, trim=False
    )
    (features,) = extract([sound], fine, ["cepstra"], cache=False)
    if isinstance(features, InputError):
        raise features
    times = np.unique([(each.start, each.end) for each in phones])
    cuts = np.searchsorted(features.times, times)
    moved = _change_points(features.tracks["cepstra"], cuts)
    middles = (
        features.times[moved.clip(1) - 1] + features.times[moved.clip(max=len(features.times) - 1)]
    ) / 2
    new = dict(zip(times.tolist(), np.where(moved == cuts, times, middles).tolist(), strict=True))
    phones, words = (
        [Label(new.get(e.start, e.start), new.get(e.end, e.end), e.name) for e in labels]
        for labels in (phones, words)
    )
    return phones, words


def _change_points(
    frames: Float[np.ndarray, "time dim"], cuts: Int[np.ndarray, " cuts"]
) -> Int[np.ndarray, " cuts"]:
    """Every other cut moves at a time, so that each has two fixed neighbours."""
    edges = np.concatenate([[0], cuts, [len(frames)]])
    sums = np.cumsum(np.pad(frames, ((1, 0), (0, 0))), 0, dtype=float)
    lengths = np.diff(edges)
    means = np.diff(sums[edges], axis=0) / np.maximum(lengths, 1)[:, None]
    residuals = (frames - np.repeat(means.astype(frames.dtype), lengths, 0))[cuts[0] : cuts[-1]]
    sums /= np.maximum(np.sqrt((residuals**2).sum(0) / max(len(residuals), 1)), 1e-6)
    for first in (1, 2) * _ROUNDS:
        places = np.arange(first, len(edges) - 1, 2)
        start = np.maximum(edges[places - 1], cuts[places - 1] - _CONTEXT)
        stop = np.minimum(edges[places + 1], cuts[places - 1] + _CONTEXT)
        best = np.full(len(places), -np.inf)
        for offset in range(-_REACH, _REACH + 1):
            cut = (cuts[places - 1] + offset).clip(0, len(frames))
            sides = (sums[cut] - sums[start], cut - start), (sums[stop] - sums[cut], stop - cut)
            explained: Any = sum((total**2).sum(1) / np.maximum(count, 1) for total, count in sides)
            is_better = (np.minimum(cut - start, stop - cut) >= _SHORTEST) & (explained > best)
            best[is_better], edges[places[is_better]] = explained[is_better], cut[is_better]
    return edges[1:-1]
