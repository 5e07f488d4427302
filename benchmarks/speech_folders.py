"""Write AN4, or Debian's festvox-ru with noise, as Kaldi folders that any recogniser can read.

    python -m benchmarks.speech_folders {an4,russian} OUT [--voice FOLDER]

OUT gets `train`, `test`, `lexicon.txt` and `lm.arpa`.
"""

import argparse
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.recognition.language.arpa import write_arpa
from mrhmm_jax.speech.recognition.language.estimation import estimate

VOICE = Path("/usr/share/festival/voices/russian/msu_ru_nsh_clunits")
RATE = 16000
CONDITIONS, ONE_TESTED_IN = 20, 5
DECIBELS = 0.0, 8.0  # The range of the conditions' signal-to-noise ratios.


class Take(NamedTuple):
    split: str
    speaker: str
    name: str
    words: Sequence[str]
    samples: np.ndarray


def write_folders(out: Path, takes: Iterator[Take]) -> list[Take]:
    (out / "wav").mkdir(parents=True)
    written = []
    for take in takes:
        name = f"{take.speaker}-{take.name}"
        path = (out / "wav" / f"{name}.wav").resolve()
        soundfile.write(path, take.samples, RATE, "PCM_16")
        (out / take.split).mkdir(exist_ok=True)
        rows = {"wav.scp": path, "text": " ".join(take.words), "utt2spk": take.speaker}
        for file, value in rows.items():
            with (out / take.split / file).open("a", encoding="utf-8") as stream:
                print(name, value, file=stream)
        written.append(take._replace(samples=take.samples[:0].copy()))
    return written


def write_lexicon(out: Path, lexicon: Mapping[str, Sequence[Sequence[str]]]) -> None:
    lines = (f"{word} {' '.join(each)}\n" for word, own in lexicon.items() for each in own)
    (out / "lexicon.txt").write_text("".join(lines), encoding="utf-8")


def an4(out: Path) -> None:
    corpus = load_corpus("an4")
    takes = (
        Take(e.split, e.speaker, e.id, e.words, soundfile.read(e.audio.path, dtype="int16")[0])
        for e in corpus.utterances
    )
    write_folders(out, takes)
    write_lexicon(out, corpus.lexicon.pronunciations)
    shutil.copyfile(corpus.language_model, out / "lm.arpa")


def spelt_out(word: str) -> list[str]:
    """A phone for each Russian letter, with soft consonants and the glide that spelling implies."""
    word = re.sub("(?:^|(?<=[аеёиоуыэюяъь]))(?=[еёюя])", "й", word)
    pairs = re.findall("([^ъь])(?=([еёиюяь]?))", word)
    return [letter + "'" * bool(soft and letter in "бвгдзклмнпрстфх") for letter, soft in pairs]


def noisy_takes(voice: Path) -> Iterator[Take]:
    """The one reader becomes several speakers, each with a speed, a channel and a noise."""
    text = (voice / "etc" / "txt.done.data").read_text(encoding="utf-8")
    for number, (name, sentence) in enumerate(re.findall(r'\( (\S+) "(.*)" \)', text)):
        condition = number % CONDITIONS
        fixed, fresh = np.random.default_rng([0, condition]), np.random.default_rng([1, number])
        clean, rate = soundfile.read(voice / "wav" / f"{name}.wav")
        speech = soxr.resample(clean, rate * fixed.uniform(0.9, 1.15), RATE)
        size = 1 << len(speech).bit_length()
        place = np.sqrt(np.linspace(0, 1, size // 2 + 1))
        channel, colour = (
            10 ** (np.interp(place, np.linspace(0, 1, 8), fixed.normal(0, 4, 8)) / 20)
            for _ in range(2)
        )
        sources = (speech, channel), (fresh.normal(size=size), colour / (place + 0.1))
        speech, noise = (
            np.fft.irfft(np.fft.rfft(sound, size) * gain)[: len(speech)] for sound, gain in sources
        )
        mixed = speech / speech.std() + noise / noise.std() / 10 ** (fixed.uniform(*DECIBELS) / 20)
        words = re.findall("[а-яё]+", sentence.lower().replace("+", ""))  # noqa: RUF001
        split = "train" if condition % ONE_TESTED_IN else "test"
        yield Take(split, f"c{condition:02}", name, words, 0.9 * mixed / np.abs(mixed).max())


def russian(out: Path, voice: Path) -> None:
    """The lexicon has every word of the corpus. The bigram has seen only the training text."""
    takes = write_folders(out, noisy_takes(voice))
    words = sorted({word for take in takes for word in take.words})
    write_lexicon(out, {word: [spelt_out(word)] for word in words})
    text = [take.words for take in takes if take.split == "train"]
    write_arpa(out / "lm.arpa", estimate(text, 2, words))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", choices=["an4", "russian"])
    parser.add_argument("out", type=Path)
    parser.add_argument("--voice", type=Path, default=VOICE)
    options = parser.parse_args()
    if options.corpus == "an4":
        an4(options.out)
    elif options.voice.is_dir():
        russian(options.out, options.voice)
    else:
        parser.error("install Debian's festvox-ru, or give its folder with --voice")


if __name__ == "__main__":
    main()
