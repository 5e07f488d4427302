"""All that would go wrong with a corpus, found without training."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from mrhmm_jax.errors import InputError, counted
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance
from mrhmm_jax.speech.corpus.lexicon import missing_words
from mrhmm_jax.speech.corpus.text import first_few
from mrhmm_jax.speech.frontend.audio import native_size
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recognition.alignment import too_long_to_train_on
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.measuring import measure

HOURS_DECODED = 3

_MEASURED_AT_ONCE = 200


class Finding(NamedTuple):
    """An error costs an utterance or stops the run. Anything else may only mislead."""

    message: str
    is_error: bool = True


class Setup(NamedTuple):
    """What the corpus is to be used with. `is_trained` if that is a finished model."""

    front_end: FrontEnd
    tracks: Sequence[str]
    inventory: Inventory
    language_model: NGramModel | None
    is_trained: bool


def inspect_corpus(
    corpus: Corpus, setup: Setup, thorough: bool, progress: Callable[[int, int], object]
) -> Iterator[Finding]:
    """Beyond `HOURS_DECODED`, only each file's structure and end are read, unless `thorough`."""
    sizes = {}
    for done, utterance in enumerate(corpus.utterances, 1):
        try:
            if utterance.sound:
                sizes[utterance] = native_size(utterance.sound, to_the_end=True)
        except InputError as error:
            yield Finding(str(error))
        progress(done, len(corpus.utterances))
    seconds = {each: samples / rate for each, (rate, samples) in sizes.items()}
    front_end = setup.front_end
    frames = {
        each: max(int(1 + (length - front_end.window) * front_end.frame_rate), 0)
        for each, length in seconds.items()
    }
    frames |= {each: 0 for each in corpus.utterances if not each.sound}
    if thorough or len(frames) > len(sizes) or sum(seconds.values()) <= 3600 * HOURS_DECODED:
        yield from _decoded(frames, setup, progress)
    else:
        note = "only the headers and ends of the files were read; --thorough decodes them all"
        yield Finding(note, is_error=False)
    yield from _rates({each: rate for each, (rate, _) in sizes.items()})
    yield from _words(corpus, setup)
    yield from _lengths(corpus, frames, setup)
    yield from _split(corpus)


def _decoded(
    frames: dict[Utterance, int], setup: Setup, progress: Callable[[int, int], object]
) -> Iterator[Finding]:
    """Put in `frames` the numbers that trimming leaves, and take out what cannot be decoded."""
    utterances, own = list(frames), {name for each in frames for name in each.tracks}
    for start in range(0, len(utterances), _MEASURED_AT_ONCE):
        part = utterances[start : start + _MEASURED_AT_ONCE]
        recordings, failures = measure(part, setup.front_end, setup.tracks, own=own)
        frames.update((each.utterance, len(each)) for each in recordings)
        for each in part:
            if each.id in failures:
                del frames[each]
                yield Finding(str(failures[each.id]))
        progress(start + len(part), len(utterances))


def _rates(rates: dict[Utterance, int]) -> Iterator[Finding]:
    if len(counts := Counter(rates.values())) > 1:
        examples = {rate: each.audio.name for each, rate in reversed(rates.items())}
        listed = (
            f"{n:,} at {rate} Hz (such as {examples[rate]})" for rate, n in counts.most_common()
        )
        yield Finding(f"mixed sample rates: {', '.join(listed)}", is_error=False)


def _words(corpus: Corpus, setup: Setup) -> Iterator[Finding]:
    lexicon = setup.inventory.lexicon
    needed = lexicon.missing(
        e.words for e in (corpus.utterances if setup.is_trained else corpus.train)
    )
    if needed:
        yield Finding(str(missing_words(needed)))
    if others := sorted(set(lexicon.missing(e.words for e in corpus.utterances)) - set(needed)):
        message = f"{counted(len(others), 'word')} outside the training set can never be recognised"
        yield Finding(f"{message}, having no model or pronunciation: {' '.join(others)}", False)
    if (model := setup.language_model) is not None:
        said = {word for each in corpus.utterances for word in each.words}
        words = setup.inventory.spoken(filter(None, map(lexicon.spelling, said)))
        if unknown := sorted({word for word in words if model.find(word) is None}):
            message = (
                f"the language model lacks {counted(len(unknown), 'word')}: {' '.join(unknown)}"
            )
            yield Finding(message, is_error=len(unknown) == len(set(words)))


def _lengths(corpus: Corpus, frames: dict[Utterance, int], setup: Setup) -> Iterator[Finding]:
    inventory, training = setup.inventory, set() if setup.is_trained else set(corpus.train)
    shortest = cache(
        lambda word: min(map(len, inventory.paths(word))) * (not inventory.is_silence(word))
    )
    for utterance, count in frames.items():
        missing = inventory.lexicon.missing([utterance.words])
        (words,) = inventory.lexicon.respell([[w for w in utterance.words if w not in missing]])
        if count < (needed := sum(map(shortest, words))):
            yield Finding(
                f"{utterance.name}: too short for its transcript: {count} frames, "
                f"and the words need {needed}"
            )
        elif utterance in training and (cause := too_long_to_train_on(inventory, words, count)):
            yield Finding(f"{utterance.name}: {cause}; `mrhmm align` takes it as it is")


def _split(corpus: Corpus) -> Iterator[Finding]:
    if not corpus.has_split:
        return
    for name, part in (("training", corpus.train), ("test", corpus.test)):
        if not part:
            yield Finding(f"the split has no {name} utterances", is_error=False)
    if both := sorted({e.speaker for e in corpus.train} & {e.speaker for e in corpus.test}):
        message = f"{counted(len(both), 'speaker')} on both sides of the split: {first_few(both)}"
        yield Finding(f"{message}; errors will be fewer than on new voices", is_error=False)
    trained_on = {each.audio for each in corpus.train if each.sound}
    if repeated := [each.name for each in corpus.test if each.audio in trained_on]:
        yield Finding(f"the same audio on both sides of the split: {first_few(repeated)}")
