"""Digital silence inside a recording, as editors, noise gates and joined files leave it.

No model has heard it, so some word always fits it best. It is cut out before the analysis, and a
few frames like those beside it then stand for the time that it took.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrhmm_jax.speech.frontend.frames import peak_amplitude
from mrhmm_jax.speech.frontend.silence import DIGITAL_SILENCE, SHORTEST_SILENCE

SHORTEST_GAP = 0.1
FRAMES_IN_A_GAP = 8

_STEPS_IN_SHORTEST = 10
# Silence may be dithered by one step of 16 bits each way, which counts if it is 60 dB down.
_DITHER, _LOUDEST_DITHER = 2**-14, 2e-3

Gaps = Int[np.ndarray, "gaps 2"]  # The first sample, and the one after the last.


class Bridged(NamedTuple):
    """For each frame: the one whose values it takes, its centre, and whether it is surely a pause.

    `edges` are the times at which frames meet.
    """

    rows: Int[np.ndarray, " time"]
    times: Float[np.ndarray, " time"]
    pauses: Bool[np.ndarray, " time"]
    edges: Float[np.ndarray, " time+1"]


def find_gaps(samples: Float[np.ndarray, " samples"], sample_rate: int) -> Gaps:
    """The constant stretches that have sound on both sides."""
    step, peak = round(SHORTEST_GAP * sample_rate / _STEPS_IN_SHORTEST), peak_amplitude(samples)
    tolerance = max(2 * peak * DIGITAL_SILENCE, min(_DITHER, peak * _LOUDEST_DITHER))
    blocks = samples[: len(samples) // step * step].reshape(-1, step)
    if np.count_nonzero(np.abs(blocks[:, 0] - blocks[:, -1]) <= tolerance) < _STEPS_IN_SHORTEST - 1:
        return np.zeros((0, 2), int)
    flat = np.ptp(blocks, axis=1) <= tolerance
    gaps = []
    for first, stop in np.flatnonzero(np.diff(flat, prepend=False, append=False)).reshape(-1, 2):
        if first > 0 and stop < len(blocks) and stop - first >= _STEPS_IN_SHORTEST - 1:
            before, after = (
                np.argmax(np.abs(outer - inner.mean()) > tolerance / 2)
                for outer, inner in (
                    (blocks[first - 1, ::-1], blocks[first]),
                    (blocks[stop], blocks[stop - 1]),
                )
            )
            gaps.append((first * step - before, stop * step + after))
    long_enough = [gap for gap in gaps if gap[1] - gap[0] >= step * _STEPS_IN_SHORTEST]
    return np.array(long_enough, int).reshape(-1, 2)


def without_gaps(samples: Float[np.ndarray, " samples"], gaps: Gaps) -> Float[np.ndarray, " fewer"]:
    return np.concatenate(np.split(samples, gaps.ravel())[::2]) if len(gaps) else samples


def bridge(
    times: Float[np.ndarray, " frames"], shift: float, gaps: Float[np.ndarray, "gaps 2"]
) -> Bridged:
    """From the centres of frames measured without the gaps, all in seconds, to the true times."""
    lengths = gaps[:, 1] - gaps[:, 0]
    earlier = np.concatenate([[0], np.cumsum(lengths)])
    joins = gaps[:, 0] - earlier[:-1]
    true = times + earlier[np.searchsorted(joins, times, "right")]
    places = np.searchsorted(times, joins)
    # Trimming may have taken a gap away, and two gaps may have no frame between them.
    places = np.unique(places[(places > 0) & (places < len(times))])
    starts, stops = true[places - 1] + shift / 2, true[places] - shift / 2
    width = ((stops - starts) / FRAMES_IN_A_GAP)[:, None]
    steps, at = np.arange(FRAMES_IN_A_GAP), np.repeat(places, FRAMES_IN_A_GAP)
    nearer = places[:, None] - (steps < FRAMES_IN_A_GAP // 2)
    lefts = starts[:, None] + width * steps
    # A shorter gap may be the closure of a stop, inside a word.
    is_pause = np.repeat(stops - starts >= SHORTEST_SILENCE - 1e-6, FRAMES_IN_A_GAP)
    return Bridged(
        np.insert(np.arange(len(times)), at, nearer.ravel()),
        np.insert(true, at, (lefts + width / 2).ravel()),
        np.insert(np.zeros(len(times), bool), at, is_pause),
        np.append(np.insert(true - shift / 2, at, lefts.ravel()), true[-1] + shift / 2),
    )
