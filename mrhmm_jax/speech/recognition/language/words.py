"""The symbols that are not words, and transcripts as word sequences."""

from collections.abc import Iterable

START, END, UNKNOWN = "<s>", "</s>", "<unk>"


def as_symbol(word: str) -> str:
    """A lexicon's entry may hold spaces, but a symbol in an ARPA file cannot."""
    return word.replace(" ", "_")


def as_words(transcript: Iterable[str]) -> Iterable[str]:
    """A string is a sequence of strings too, but nobody means its letters."""
    return transcript.split() if isinstance(transcript, str) else transcript
