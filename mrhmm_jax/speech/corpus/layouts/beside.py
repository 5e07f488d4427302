"""Recordings beside `.lab`, `.txt` or TextGrid files, as the Montreal Forced Aligner takes them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Label, Utterance
from mrhmm_jax.speech.corpus.labels import MAX_LABEL_BYTES, SILENCES, checked_labels
from mrhmm_jax.speech.corpus.layouts.tree import Tree, distinct_names, read_each
from mrhmm_jax.speech.corpus.prose import prose_words
from mrhmm_jax.speech.corpus.table import parse_number
from mrhmm_jax.speech.corpus.text import read_lines, word_key
from mrhmm_jax.speech.corpus.textgrid import PHONE_TIER, WORD_TIER, read_tiers
from mrhmm_jax.speech.frontend.audio_files import open_sound
from mrhmm_jax.speech.frontend.sources import AudioFile

SUFFIXES = ".lab", ".txt", ".textgrid"  # In order of preference.

_NAMES_NO_SPEAKER = re.compile(
    r"(utt|utterance|sentence|phrase|text|transcript|transcription|ort|ortho|orthography)s?|"
)
_PAUSE_BETWEEN_TURNS = 0.5
_SAME_TIME = 1e-3

Turns = list[Label]


def read_beside(tree: Tree) -> list[Utterance]:
    transcribed = tree.companions(SUFFIXES)
    names, tiers = distinct_names(transcribed), set[str]()

    def read(file: Path) -> list[Utterance]:
        path = next(transcribed[file][suffix] for suffix in SUFFIXES if suffix in transcribed[file])
        # The speaker stays empty unless a tier names one.
        whole = Utterance(names[file], AudioFile(file), (), "", tree.split_of(file))
        lines = list(read_lines(path, max_bytes=MAX_LABEL_BYTES))
        if path.suffix.lower() == ".textgrid":
            found = list(_from_textgrid(path, lines, whole))
        else:
            found = [replace(whole, words=_words([line for _, line in lines]))]
        tiers.update(each.speaker for each in found)
        return [each for each in found if each.words]

    utterances = read_each(tree, transcribed, read)
    folders = {each.id: tree.speaker_of(Path(each.audio.name)) for each in utterances}
    # One tier name throughout, in several folders, is a habit of the annotator and no speaker.
    by_tier = len(tiers - {""}) > 1 or len(set(folders.values())) == 1
    return [
        replace(each, speaker=(by_tier and each.speaker) or folders[each.id] or each.id)
        for each in utterances
    ]


def _words(lines: list[str]) -> tuple[str, ...]:
    """Prose, or timed labels as HTK, Festival and Audacity write them."""
    rows = [line.split() for line in lines if line.strip()]
    body = rows[rows.index(["#"]) + 1 :] if ["#"] in rows else rows
    if not _are_timed(body):
        return prose_words(" ".join(lines))
    words: list[str] = []
    for _, _, *rest in body:
        has_score = len(rest) > 1 and "." in rest[1] and parse_number(rest[1]) is not None
        words += prose_words(" ".join(rest[:1] if has_score else rest))
    return tuple(word for word in words if word.lower() not in SILENCES)


def _are_timed(rows: list[list[str]]) -> bool:
    if not rows or any(len(row) < 2 or None in map(parse_number, row[:2]) for row in rows):
        return False
    # A transcript may itself be small whole numbers.
    return any(len(time) > 3 or not time.isdecimal() for row in rows for time in row[:2])


def _from_textgrid(
    path: Path, lines: Sequence[tuple[int, str]], whole: Utterance
) -> Iterator[Utterance]:
    tiers = [(name, checked_labels(path, tier)) for name, tier in read_tiers(path, lines)]
    aligned = [
        (name[: max(name.rfind(" - "), 0)], [e for e in labels if e.name.lower() not in SILENCES])
        for name, labels in tiers
        if WORD_TIER.fullmatch(word_key(name))
    ]
    phones = [labels for name, labels in tiers if PHONE_TIER.fullmatch(word_key(name))]
    if len(aligned) == 1:
        ((speaker, labels),) = aligned
        words = prose_words(" ".join(label.name for label in labels))
        timed = tuple(phones[0]) if len(phones) == 1 else None
        yield replace(whole, words=words, speaker=speaker, phones=timed)
        return
    speakers = [(speaker, _turns(labels)) for speaker, labels in aligned] or [
        ("" if _NAMES_NO_SPEAKER.fullmatch(word_key(name)) else name, labels)
        for name, labels in tiers
        if word_key(name) != "notes" and not PHONE_TIER.fullmatch(word_key(name))
    ]
    yield from _segments(whole, speakers)


def _turns(words: list[Label]) -> Turns:
    turns: Turns = []
    for word in words:
        if turns and word.start - turns[-1].end < _PAUSE_BETWEEN_TURNS:
            turns[-1] = Label(turns[-1].start, word.end, f"{turns[-1].name} {word.name}")
        else:
            turns.append(word)
    return turns


def _segments(whole: Utterance, speakers: list[tuple[str, Turns]]) -> Iterator[Utterance]:
    """An utterance for each interval. In stereo, the first half of the tiers are on the left."""
    path, duration, is_stereo = Path(whole.audio.name), None, False
    with suppress(InputError):  # It is reported when its features are measured.
        sound = open_sound(AudioFile(path))
        duration, is_stereo = sound.samples / sound.sample_rate, sound.channels == 2
    by_channel = is_stereo and len(speakers) % 2 == 0
    turns = [
        (turn, speaker, 2 * number // len(speakers) if by_channel else None)
        for number, (speaker, own) in enumerate(speakers)
        for turn in own
    ]
    turns.sort(key=lambda each: each[0].start)
    for number, (turn, speaker, channel) in enumerate(turns, 1):
        to_the_end = duration is not None and abs(turn.end - duration) < _SAME_TIME
        yield replace(
            whole,
            id=whole.id if len(turns) == 1 else f"{whole.id}-{number:04d}",
            audio=AudioFile(path, turn.start, None if to_the_end else turn.end, channel),
            words=prose_words(turn.name),
            speaker=speaker,
            recording=whole.id,
        )
