"""The utterances of a TextGrid. As in the Montreal Forced Aligner, word tiers are a last resort."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Label, Utterance
from mrhmm_jax.speech.corpus.labels import SILENCES, checked_labels, labels_within
from mrhmm_jax.speech.corpus.layouts.tree import warn_of_left_out
from mrhmm_jax.speech.corpus.prose import WordsOf, prose_words
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.corpus.textgrid import read_tiers
from mrhmm_jax.speech.frontend.audio_files import open_sound
from mrhmm_jax.speech.frontend.sources import AudioFile

_WORDS = re.compile(r"(words?|wrd|ort-mau)( \d+)?")
_PHONES = re.compile(r"(phones?|phonemes?|phn)( \d+)?")
_PERHAPS_PHONES = re.compile(r"segments?|mau")
_NAMES_NO_SPEAKER = re.compile(
    r"(utt|utterance|sentence|phrase|segment|text|transcript|transcription|ort|ortho|orthography)s?|"
)
_PAUSE_BETWEEN_TURNS = 0.5
_SAME_TIME = 1e-3


class Tier(NamedTuple):
    """`name` is `OWNER - KIND`, or a kind alone, or a speaker."""

    name: str
    labels: list[Label]

    @property
    def owner(self) -> str:
        return self.name.rpartition(" - ")[0]

    @property
    def kind(self) -> str:
        return word_key(self.name.rpartition(" - ")[2])

    @property
    def speaker(self) -> str:
        is_kind = _NAMES_NO_SPEAKER.fullmatch(self.kind) or _WORDS.fullmatch(self.kind)
        return self.owner if is_kind else self.name


def textgrid_utterances(
    path: Path, lines: Sequence[tuple[int, str]], whole: Utterance, words_of: WordsOf
) -> Iterator[Utterance]:
    tiers = [Tier(name, checked_labels(path, tier)) for name, tier in read_tiers(path, lines)]
    words = [
        Tier(tier.name, [each for each in tier.labels if each.name.lower() not in SILENCES])
        for tier in tiers
        if _WORDS.fullmatch(tier.kind)
    ]
    phones = [tier for tier in tiers if _holds_phones(tier, tiers, words)]
    spoken = [
        tier
        for tier in tiers
        if not (_WORDS.fullmatch(tier.kind) or tier.kind == "notes" or tier in phones)
        and not any(_annotates(tier, each) for each in words)
    ]
    if any(tier.labels for tier in spoken):
        speakers = {"", *(tier.speaker for tier in spoken if tier.labels)}
        unused = [tier.name for tier in words if tier.labels and tier.owner not in speakers]
        warn_of_left_out(path, unused, "for want of a tier of that speaker's utterances")
        yield from _segments(whole, spoken, phones, words, words_of)
    elif len(words) == 1:
        said = words_of(" ".join(label.name for label in words[0].labels))
        timed = tuple(phones[0].labels) if len(phones) == 1 else None
        yield replace(
            whole,
            words=said,
            speaker=words[0].owner,
            phones=timed,
            timed_words=tuple(words[0].labels),
        )
    else:
        yield from _segments(whole, list(map(_turns, words)), phones, words, words_of)


def _holds_phones(tier: Tier, tiers: list[Tier], words: list[Tier]) -> bool:
    """`segments` may as well be utterances, and `Mau` a speaker, so there the labels decide."""
    if not _PERHAPS_PHONES.fullmatch(tier.kind):
        return bool(_PHONES.fullmatch(tier.kind))
    return any(_annotates(tier, each) for each in words) or any(_divides(tier, e) for e in tiers)


def _annotates(tier: Tier, words: Tier) -> bool:
    """Whether it shares the boundaries of most words but says something else, as syllables do."""
    names = {_tick(label.start): _plain(label) for label in tier.labels}
    ends = {_tick(label.end) for label in tier.labels}
    shared = sum(
        names.get(_tick(word.start), _plain(word)) != _plain(word) and _tick(word.end) in ends
        for word in words.labels
    )
    return 2 * shared > len(words.labels) > 0


def _divides(fine: Tier, coarse: Tier) -> bool:
    """Whether most of its labels are single symbols that meet inside a label of the other."""
    if not fine.labels or any(" " in label.name for label in fine.labels):
        return False
    joins = [b.start for a, b in pairwise(fine.labels) if b.start - a.end < _SAME_TIME]
    inner = sum(
        bisect(joins, label.end - _SAME_TIME) - bisect(joins, label.start + _SAME_TIME)
        for label in coarse.labels
        if label.end - label.start > 2 * _SAME_TIME
    )
    return 2 * inner >= len(fine.labels)


def _tick(seconds: float) -> int:
    return round(seconds / _SAME_TIME)


def _plain(label: Label) -> tuple[str, ...]:
    return prose_words(word_key(label.name))


def _turns(words: Tier) -> Tier:
    turns: list[Label] = []
    for word in words.labels:
        if turns and word.start - turns[-1].end < _PAUSE_BETWEEN_TURNS:
            turns[-1] = Label(turns[-1].start, word.end, f"{turns[-1].name} {word.name}")
        else:
            turns.append(word)
    return Tier(words.name, turns)


def _segments(
    whole: Utterance, spoken: list[Tier], phones: list[Tier], words: list[Tier], words_of: WordsOf
) -> Iterator[Utterance]:
    """An utterance for each interval. In stereo, the first half of the tiers are on the left."""
    path, duration, is_stereo = Path(whole.audio.name), None, False
    with suppress(InputError):  # It is reported when its features are measured.
        sound = open_sound(AudioFile(path))
        duration, is_stereo = sound.samples / sound.sample_rate, sound.channels == 2
    by_channel = is_stereo and len(spoken) % 2 == 0
    turns = [(turn, place) for place, tier in enumerate(spoken) for turn in tier.labels]
    turns.sort(key=lambda each: each[0].start)
    for number, (turn, place) in enumerate(turns, 1):
        to_the_end = duration is not None and abs(turn.end - duration) < _SAME_TIME
        speaker, channel = spoken[place].speaker, 2 * place // len(spoken) if by_channel else None
        owner = speaker if len(spoken) > 1 else None
        yield replace(
            whole,
            id=whole.id if len(turns) == 1 else f"{whole.id}-{number:04d}",
            audio=AudioFile(path, turn.start, None if to_the_end else turn.end, channel),
            words=words_of(turn.name),
            speaker=speaker,
            phones=_within(phones, owner, turn),
            timed_words=_within(words, owner, turn),
            recording=whole.id,
            tier=place,
        )


def _within(tiers: list[Tier], owner: str | None, turn: Label) -> tuple[Label, ...] | None:
    """The labels of a turn, if just one of these tiers is its speaker's."""
    own = [tier.labels for tier in tiers if owner in (None, tier.owner)]
    return labels_within(own[0], turn.start, turn.end) or None if len(own) == 1 else None
