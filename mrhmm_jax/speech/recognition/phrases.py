"""Training utterances cut at their pauses. A pass costs frames times states, so short is cheap."""

import dataclasses
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mrhmm_jax.speech.recognition.alignment import Alignment, run_edges
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.recordings import Recording

_SHORTEST_PAUSE, _SHORTEST_PHRASE = 12, 100  # Frames.

Cut = tuple[int, int]  # The frames and the spoken words that come before it.


def cuts_of(alignment: Alignment | None) -> list[Cut]:
    """The middles of the clear pauses between words."""
    if alignment is None:
        return []
    positions, cuts = alignment.positions, [(0, 0)]
    for start, stop in pairwise(run_edges(positions)[1:-1].tolist()):
        middle = (start + stop) // 2
        is_clear = positions[start] < 0 and stop - start >= _SHORTEST_PAUSE
        if is_clear and min(middle - cuts[-1][0], len(positions) - middle) >= _SHORTEST_PHRASE:
            cuts.append((middle, int(positions[stop])))
    return cuts[1:]


def phrases(
    recordings: Sequence[Recording], inventory: Inventory, cuts: Sequence[Sequence[Cut]]
) -> list[Recording]:
    transcripts = inventory.lexicon.respell(each.utterance.words for each in recordings)
    said = (tuple(w for w in words if not inventory.is_silence(w)) for words in transcripts)
    return [phrase for each in zip(recordings, said, cuts, strict=True) for phrase in _cut(*each)]


def _cut(recording: Recording, words: tuple[str, ...], cuts: Sequence[Cut]) -> list[Recording]:
    if not cuts:
        return [recording]
    return [
        Recording(
            dataclasses.replace(recording.utterance, words=words[first:last]),
            {name: track[start:stop] for name, track in recording.tracks.items()},
            recording.edges[start : stop + 1],
            float(np.ptp(recording.edges[[start, stop]])),
            None if recording.gaps is None else recording.gaps[start:stop],
        )
        for (start, first), (stop, last) in pairwise([(0, 0), *cuts, (len(recording), len(words))])
    ]
