"""Finding the speech in a recording, erring towards keeping too much."""

import numpy as np
from jaxtyping import Bool, Float

from mrhmm_jax.speech.frontend.frames import smoothed, stretches, windows
from mrhmm_jax.speech.frontend.resampling import in_blocks
from mrhmm_jax.speech.frontend.settings import FrontEnd

# A stretch is background if it lasts so many seconds, so many decibels under the loudest frame.
# A fricative can be as weak or as long as one of these asks, but is rarely both.
BACKGROUND_RULES = ((0.25, 35.0), (0.35, 25.0), (0.5, 18.0))
SHORTEST_SILENCE = BACKGROUND_RULES[0][0]
MARGIN_SECONDS = 0.03
CLICK_SECONDS = 0.03
CLEARLY_ABOVE, BARELY_ABOVE = 10 ** (6 / 10), 10 ** (2 / 10)
SPEECH_RANGE = 10 ** (-30 / 10)
TOO_WEAK_FOR_SPEECH = 10 ** (-55 / 10)
ANOTHER_BACKGROUND = 10 ** (10 / 10)
# Differencing doubles the power of white noise.
HISS = 2.2
INAUDIBLE = 10 ** (-70 / 10)
DIGITAL_SILENCE = 2e-5


def without_digital_silence(
    samples: Float[np.ndarray, " samples"], front_end: FrontEnd, peak: float
) -> slice:
    """The samples between constant ends. It is cut to the sample, so padding moves no frame."""
    width = front_end.window_samples
    first = _constant_run(samples, width, peak * DIGITAL_SILENCE)
    stop = len(samples) - _constant_run(samples[::-1], width, peak * DIGITAL_SILENCE)
    return slice(first, stop) if stop - first >= width else slice(0, len(samples))


def _constant_run(samples: Float[np.ndarray, " samples"], shortest: int, tolerance: float) -> int:
    # Resampling disturbs the outermost samples, so the comparison starts a little way in.
    done = shortest // 2
    level = samples[done]
    if np.abs(samples[done:shortest] - level).max() > tolerance:
        return 0
    if np.abs(samples[:done] - level).max() > 100 * tolerance:
        return 0
    for block in in_blocks(samples[done:]):
        moved = np.abs(block - level) > tolerance
        if moved.any():
            return done + int(moved.argmax())
        done += len(block)
    return done


def frame_powers(
    samples: Float[np.ndarray, " samples"], front_end: FrontEnd, peak: float
) -> Float[np.ndarray, "time 2"]:
    """The power of each frame, and that of its first difference, which shows weak fricatives."""
    width, shift = front_end.window_samples, front_end.shift_samples
    parts, ones = [], np.ones(width)
    for stretch in stretches(samples, front_end, peak):
        # In float64, a frame's squared mean can be taken off its mean square without loss.
        signal = stretch.astype(np.float64)
        frames = windows(signal, width, shift)
        steps = windows(signal[1:] - signal[:-1], width - 1, shift)
        powers = np.empty((len(frames), 2))
        powers[:, 0] = np.vecdot(frames, frames) - np.vecdot(frames, ones) ** 2 / width
        powers[:, 1] = np.vecdot(steps, steps)
        # A constant frame must have no power at all, whatever the rounding.
        powers[:, 0] *= (powers[:, 0] > 0) & (powers[:, 1] > 0)
        parts.append(powers / width)
    return np.concatenate(parts)


def background(
    powers: Float[np.ndarray, "time 2"], frame_rate: float
) -> Float[np.ndarray, " 2"] | None:
    """The powers of the quietest long stretch, or None if nothing is surely background."""
    loudest = powers[:, 0].max()
    for seconds, decibels in BACKGROUND_RULES:
        width = round(seconds * frame_rate)
        if len(powers) <= width:
            break
        totals = np.correlate(powers[:, 0], np.ones(width))
        at = int(totals.argmin())
        stretch = powers[at : at + width]
        quiet = totals[at] / width < loudest * 10 ** (-decibels / 10)
        if quiet and not _may_be_speech(stretch, loudest):
            return np.maximum(stretch.mean(axis=0), loudest * INAUDIBLE)
    return None


def _may_be_speech(stretch: Float[np.ndarray, "time 2"], loudest: float) -> bool:
    """Whether it is audible, and either unsteady or brighter than white noise, like a hiss."""
    mean = stretch.mean(axis=0)
    unsteady = (stretch.max(axis=0) > CLEARLY_ABOVE * mean).any()
    hisses = (stretch[:, 1] > HISS * stretch[:, 0]).mean() > 0.5
    return bool(mean[0] > loudest * TOO_WEAK_FOR_SPEECH and (unsteady or hisses))


def speech_frames(
    powers: Float[np.ndarray, "time 2"], frame_rate: float
) -> Bool[np.ndarray, " time"]:
    """The frames that statistics are taken over. There is always at least one."""
    noise = background(powers, frame_rate)
    threshold = powers[:, 0].max() * SPEECH_RANGE
    return powers[:, 0] >= max(threshold, 0 if noise is None else noise[0] * CLEARLY_ABOVE)


def without_background(powers: Float[np.ndarray, "time 2"], front_end: FrontEnd) -> slice:
    """The frames left when long background at either end is cut to a margin."""
    first, stop, removed = 0, len(powers), 0.0
    # Quieter padding can hide a recording's own background, and the two ends can differ.
    for _ in range(3):
        kept = powers[first:stop]
        noise = background(kept, front_end.frame_rate)
        if noise is None or noise[0] < removed * ANOTHER_BACKGROUND:
            break
        above = (kept / noise).max(axis=1)
        leading, trailing = _leading(above, front_end), _leading(above[::-1], front_end)
        if not 0 < leading + trailing < len(kept):
            break
        first, stop, removed = first + leading, stop - trailing, noise[0]
    return slice(first, stop)


def _leading(above: Float[np.ndarray, " time"], front_end: FrontEnd) -> int:
    """How many frames to cut from the start, given each one's power over the background."""
    frame_rate = front_end.frame_rate
    shortest = round(SHORTEST_SILENCE * frame_rate)
    loud = np.flatnonzero(above > CLEARLY_ABOVE)
    sounds = np.split(loud, np.flatnonzero(np.diff(loud) > shortest) + 1)
    click = (CLICK_SECONDS + front_end.window) * frame_rate
    onset = next((int(sound[0]) for sound in sounds if len(sound) > click), 0)
    if onset < shortest:
        return 0
    # Follow a weak onset back for as long as it stands out from the background at all.
    lead_in = smoothed(above[onset - shortest : onset], np.ones(max(1, shortest // 8)))
    quiet = np.flatnonzero(lead_in < BARELY_ABOVE)
    start = onset - shortest + (int(quiet[-1]) + 1 if len(quiet) else 0)
    return max(0, start - round(MARGIN_SECONDS * frame_rate))
