"""What a corpus holds, in a line."""

from collections import Counter
from collections.abc import Iterable

from mrhmm_jax.errors import InputError, counted
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.frontend.audio import native_size


def summary(corpus: Corpus) -> str:
    splits = Counter(each.split for each in corpus.utterances)
    parts = ", ".join(
        f"{splits[name]:,} {name}" for name in ("train", "dev", "test") if splits[name]
    )
    written = {word for each in corpus.utterances for word in each.words}
    lexicon = corpus.lexicon
    words = {(lexicon and lexicon.spelling(word)) or word_key(word) for word in written}
    seconds = total_seconds(corpus.utterances)
    length = f", {seconds / 3600:,.2f} hours" + f" ({seconds:.0f} s)" * (seconds < 360)
    return (
        f"{corpus.name}: {corpus.kind}; "
        + counted(len(corpus.utterances), "utterance")
        + (f" ({parts}), " if parts else ", ")
        + (counted(len(corpus.speakers), "speaker") if corpus.has_speakers else "no speakers named")
        + (length if any(each.sound for each in corpus.utterances) else ", features without audio")
        + f", a vocabulary of {counted(len(words), 'word')}"
    )


def total_seconds(utterances: Iterable[Utterance]) -> float:
    """From the headers, and without the audio that cannot be read."""
    total = 0.0
    for sound in filter(None, (each.sound for each in utterances)):
        try:
            rate, samples = native_size(sound)
        except InputError:
            continue
        total += samples / rate
    return total
