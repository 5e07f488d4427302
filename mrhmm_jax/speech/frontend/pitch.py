"""F0 on the frame grid: each frame's likely periods, then the best path through them.

The path's costs are those of Boersma (1993), at the values that Praat uses by default.
"""

import math

import numpy as np
from jaxtyping import Float

from mrhmm_jax.speech.frontend.frames import blocks, centred, frame_times, peak_amplitude, windows
from mrhmm_jax.speech.frontend.periodicity import LAG_RATE, METHODS
from mrhmm_jax.speech.frontend.resampling import in_blocks, resampled
from mrhmm_jax.speech.frontend.settings import FrontEnd

CANDIDATES = 6
SILENCE_THRESHOLD = 0.03
# A window whose middle is this much weaker than its edge only sees a neighbouring vowel.
NEIGHBOUR_THRESHOLD = 0.2
OCTAVE_COST = 0.01
OCTAVE_JUMP_COST = 0.35
VOICING_CHANGE_COST = 0.14
COSTS_FRAME_RATE = 100


def track_pitch(
    samples: Float[np.ndarray, " samples"], front_end: FrontEnd, count: int
) -> Float[np.ndarray, " time"]:
    """F0 in hertz at each of `count` frames, and zero where unvoiced."""
    method = METHODS[front_end.pitch]
    rate = method.sample_rate
    width = round(rate * max(method.seconds, method.periods / front_end.min_f0))
    whole_peak = peak_amplitude(samples)
    if rate != front_end.sample_rate:
        samples = resampled(in_blocks(samples), len(samples), front_end.sample_rate, rate)
    # Loudness is judged within the band that is analysed, unless that band is all but empty.
    peak = max(peak_amplitude(samples), whole_peak / 10)
    if len(samples) < width:
        samples = np.pad(samples, (width - len(samples) + 1) // 2, mode="mean")
    every_window = windows(samples, width)
    # These windows are longer than the grid's, so the outermost ones move inwards to fit.
    starts = np.rint(frame_times(count, front_end) * rate - width / 2).astype(int)
    starts = starts.clip(0, len(every_window) - 1)
    lags = math.ceil(LAG_RATE / front_end.min_f0) + 2

    # Candidate zero is "unvoiced".
    frequencies = np.zeros((count, 1 + CANDIDATES), np.float32)
    strengths = np.full((count, 1 + CANDIDATES), -np.inf, np.float32)
    for block in blocks(count):
        frames = centred(every_window[starts[block]], peak)
        magnitudes = np.abs(frames)
        loudness = magnitudes[:, width // 3 : -width // 3].max(axis=1)
        silent = np.maximum(SILENCE_THRESHOLD, NEIGHBOUR_THRESHOLD * magnitudes.max(axis=1))
        quietness = 2 - loudness * (1 + method.voicing_threshold) / silent
        strengths[block, 0] = method.voicing_threshold + np.maximum(0, quietness)
        # Where even perfect periodicity could not win, there is no need to measure it.
        audible = np.flatnonzero(strengths[block, 0] < 1 + 2 * _change_cost(front_end))
        if len(audible):
            found = _candidates(method.periodicity(frames[audible], rate, lags), front_end)
            frequencies[block.start + audible, 1:], strengths[block.start + audible, 1:] = found
    return _best_path(frequencies, strengths, front_end)


def _change_cost(front_end: FrontEnd) -> float:
    return VOICING_CHANGE_COST * front_end.frame_rate / COSTS_FRAME_RATE


def _candidates(
    periodicity: Float[np.ndarray, "time lags"], front_end: FrontEnd
) -> tuple[Float[np.ndarray, "time candidates"], Float[np.ndarray, "time candidates"]]:
    """The frequencies and strengths of each frame's best peaks, placed by a parabola."""
    shortest = int(LAG_RATE / front_end.max_f0)
    middle = periodicity[:, shortest:-1]
    is_peak = (middle > periodicity[:, shortest - 1 : -2]) & (
        middle >= periodicity[:, shortest + 1 :]
    )
    frame, lag = np.nonzero(is_peak & (middle > 0.2))
    lag += shortest
    before, top, after = (periodicity[frame, lag + step] for step in (-1, 0, 1))
    offset = (after - before) / (2 * ((top - before) + (top - after)))
    height = top + (after - before) * offset / 4
    frequency = LAG_RATE / (lag + offset)
    # A height over one comes from a changing amplitude, not from better periodicity.
    strength = np.minimum(height, 1 / height) - OCTAVE_COST * np.log2(front_end.max_f0 / frequency)
    strength[(frequency < front_end.min_f0) | (frequency > front_end.max_f0)] = -np.inf

    order = np.lexsort((-strength, frame))
    rank = np.arange(len(frame)) - np.searchsorted(frame, frame)
    best, places = order[rank < CANDIDATES], (frame[rank < CANDIDATES], rank[rank < CANDIDATES])
    frequencies = np.zeros((len(periodicity), CANDIDATES), np.float32)
    strengths = np.full_like(frequencies, -np.inf)
    frequencies[places], strengths[places] = frequency[best], strength[best]
    return frequencies, strengths


def _best_path(
    frequencies: Float[np.ndarray, "time options"],
    strengths: Float[np.ndarray, "time options"],
    front_end: FrontEnd,
) -> Float[np.ndarray, " time"]:
    """Viterbi over the candidates, with costs for jumps in pitch and for changes of voicing."""
    # After one frame with no voiced candidate the path is settled, so the rest of such a run
    # can be skipped.
    has_choice = np.isfinite(strengths[:, 1:]).any(axis=1)
    visited = np.flatnonzero(np.convolve(has_choice, np.ones(3))[1:-1])
    octaves = np.log2(np.maximum(frequencies[visited], 1))
    earlier = np.concatenate([octaves[:1], octaves[:-1]])
    jump_cost = OCTAVE_JUMP_COST * front_end.frame_rate / COSTS_FRAME_RATE
    options = np.arange(frequencies.shape[1])
    came_from = np.zeros(octaves.shape, np.intp)
    score = np.zeros(len(options))
    for block in blocks(len(visited)):
        costs = jump_cost * np.abs(octaves[block, :, None] - earlier[block, None, :])
        costs[:, 0, 1:] = costs[:, 1:, 0] = _change_cost(front_end)
        gains = (strengths[visited[block], :, None] - costs).astype(np.float64)
        for gain, previous in zip(gains, came_from[block], strict=True):
            gain += score
            score = gain[options, gain.argmax(axis=1, out=previous)]

    f0 = np.zeros(len(frequencies), np.float32)
    path = np.zeros(len(visited), np.intp)
    choice = score.argmax()
    for step in range(len(visited) - 1, -1, -1):
        path[step] = choice
        choice = came_from[step, choice]
    f0[visited] = frequencies[visited, path]
    return f0
