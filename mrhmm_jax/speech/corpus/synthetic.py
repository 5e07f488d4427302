"""The built-in synthetic corpus, whose pitch, rate and boundaries are known."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus, Label, Split, Utterance
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.synthesiser import (
    HOP,
    PHONES,
    SAMPLE_RATE,
    SILENCE,
    Voice,
    frame_times,
    synthesise,
)
from mrhmm_jax.speech.frontend.sources import Audio

VOICES = (
    Voice("man1", f0=105, tract=0.97, tilt=0.90, rate=0.95),
    Voice("woman1", f0=205, tract=1.14, tilt=0.92, rate=1.05),
    Voice("man2", f0=135, tract=1.04, tilt=0.86, rate=1.15),
    Voice("child1", f0=265, tract=1.22, tilt=0.88, rate=0.9),
    Voice("woman2", f0=180, tract=1.10, tilt=0.87, rate=0.9),
    Voice("man3", f0=118, tract=1.00, tilt=0.93, rate=1.0),
    Voice("child2", f0=295, tract=1.26, tilt=0.91, rate=1.0),
    Voice("woman3", f0=228, tract=1.17, tilt=0.89, rate=1.1),
)
WORDS = {
    "see": ["s iy"],
    "she": ["sh iy"],
    "sell": ["s eh l"],
    "shell": ["sh eh l"],
    "moon": ["m uw n"],
    "noon": ["n uw n"],
    "meet": ["m iy t"],
    "need": ["n iy d"],
    "dot": ["d aa t"],
    "not": ["n aa t"],
    "lead": ["l iy d", "l eh d"],
    "melody": ["m eh l ah d iy"],
}
_LEXICON = Lexicon(WORDS)
_TEST_SHARE = 0.3
_PAUSE_CHANCE = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class SyntheticAudio(Audio):
    """Audio with the truth behind it."""

    words: tuple[Label, ...]
    phones: tuple[Label, ...]
    _pitch: Float[np.ndarray, " frames"] = field(repr=False)
    _voiced: np.ndarray = field(repr=False)
    _word_rates: tuple[float, ...] = field(repr=False)

    def f0(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """The pitch in Hz at `times` in seconds; zero where there is no voicing."""
        grid = np.arange(len(self._pitch)) * HOP / SAMPLE_RATE
        voiced = np.interp(times, grid, self._voiced.astype(float), left=0, right=0) > 0.5
        return np.where(voiced, np.interp(times, grid, self._pitch), 0.0)

    def rate(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """The tempo of the word being spoken, or last spoken: one is usual, two twice as fast."""
        word = np.searchsorted([word.start for word in self.words], times, side="right") - 1
        return np.array(self._word_rates)[np.maximum(word, 0)]


def synthetic_corpus(
    connected: bool = False, seed: int = 0, *, voices: int = len(VOICES), takes: int | None = None
) -> Corpus:
    """Generated speech with known words, phones and pitch, for trying the software.

    The first 30% of each voice's takes, rounded up, are the test set.

    Args:
        connected: Strings of two to five words, in place of isolated words.
        seed: Of the synthesiser.
        voices: How many of the eight voices speak. Fewer give a subset of the same recordings.
        takes: Of each word by each voice (5), or strings by each voice (25).

    Returns:
        A corpus of 12 words, with their lexicon.

    Examples:
        >>> from mrhmm_jax.speech import synthetic_corpus
        >>> corpus = synthetic_corpus(voices=2, takes=2)
        >>> len(corpus.train), corpus.speakers
        (24, ('man1', 'woman1'))
    """
    takes = (25 if connected else 5) if takes is None else takes
    if not 1 <= voices <= len(VOICES) or takes < 2 or seed < 0:
        raise InputError(
            f"the synthetic corpus needs 1 to {len(VOICES)} voices, at least 2 takes "
            "and a seed that is not negative"
        )
    return _generate(bool(connected), seed, voices, takes)


@lru_cache(maxsize=8)
def _generate(connected: bool, seed: int, voices: int, takes: int) -> Corpus:
    vocabulary = list(WORDS)
    utterances = []
    for speaker, item, take in np.ndindex(voices, 1 if connected else len(WORDS), takes):
        rng = np.random.default_rng([seed, connected, speaker, item, take])
        chosen = rng.integers(len(WORDS), size=rng.integers(2, 6)) if connected else [item]
        words = tuple(vocabulary[index] for index in chosen)
        voice = VOICES[speaker]
        name = f"{voice.name}-{'words' if connected else words[0]}-{take:02d}"
        audio = _speak(rng, voice, words, name)
        split: Split = "test" if take < _TEST_SHARE * takes else "train"
        utterances.append(Utterance(name, audio, words, voice.name, split, audio.phones))
    name = "synthetic-connected" if connected else "synthetic"
    return Corpus(name, tuple(utterances), _LEXICON, synthetic=True, use_lexicon=connected)


def _speak(
    rng: np.random.Generator, voice: Voice, words: tuple[str, ...], name: str
) -> SyntheticAudio:
    rates = voice.rate * rng.lognormal(0, 0.15) * rng.lognormal(0, 0.1, len(words))
    phones, word_labels = _timing(rng, words, rates)
    pitch = _intonation(rng, voice, frame_times(phones[-1].end))
    today = replace(voice, tilt=voice.tilt + rng.uniform(-0.04, 0.04))
    speech, voiced = synthesise(rng, today, phones, pitch)
    noise = 10 ** (-rng.uniform(26, 38) / 20) * rng.standard_normal(len(speech))
    samples = speech + noise
    samples = (samples * rng.uniform(0.2, 0.8) / np.abs(samples).max()).astype(np.float32)
    # The corpus is cached, so nobody may change it in place.
    samples.flags.writeable = False
    return SyntheticAudio(
        samples,
        SAMPLE_RATE,
        f"synthetic {name}",
        words=word_labels,
        phones=phones,
        _pitch=pitch,
        _voiced=voiced,
        _word_rates=tuple(rates),
    )


def _timing(
    rng: np.random.Generator, words: tuple[str, ...], rates: Float[np.ndarray, " words"]
) -> tuple[tuple[Label, ...], tuple[Label, ...]]:
    phones: list[Label] = []
    word_labels = []

    def add(phone: str, seconds: float) -> None:
        start = phones[-1].end if phones else 0.0
        phones.append(Label(start, round(float(start + max(seconds, 0.035)), 3), phone))

    for word, rate in zip(words, rates, strict=True):
        if not phones or rng.random() < _PAUSE_CHANCE:
            add(SILENCE, rng.uniform(0.08, 0.2))
        start = phones[-1].end
        variants = _LEXICON.pronunciations[word]
        for phone in variants[rng.integers(len(variants))]:
            add(phone, PHONES[phone].seconds * rng.lognormal(0, 0.15) / rate)
        word_labels.append(Label(start, phones[-1].end, word))
    add(SILENCE, rng.uniform(0.08, 0.2))
    return tuple(phones), tuple(word_labels)


def _intonation(
    rng: np.random.Generator, voice: Voice, times: Float[np.ndarray, " frames"]
) -> Float[np.ndarray, " frames"]:
    """A level for the utterance, a fall or rise across it, and accents."""
    slope = rng.normal(-0.1, 0.15) * (times / times[-1] - 0.5)
    accents = rng.uniform(0.03, 0.1) * np.sin(
        2 * np.pi * (rng.uniform(1, 2.5) * times + rng.random())
    )
    return voice.f0 * np.exp(rng.uniform(-0.18, 0.18) + slope + accents)
