"""NeMo's manifests: a JSON object on each line, with `audio_filepath` and `text`."""

from collections import Counter
from pathlib import Path

from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.layouts.json_entries import Entry, read_entries
from mrhmm_jax.speech.corpus.layouts.tree import distinct_names, warn_of_left_out
from mrhmm_jax.speech.corpus.prose import prose_words
from mrhmm_jax.speech.corpus.text import quoted, read_lines
from mrhmm_jax.speech.frontend.sources import AudioFile


def read_nemo(path: Path) -> list[Utterance]:
    entries = [(each, each.file("audio_filepath", "audio_file")) for each in read_entries(path)]
    uses = Counter(file for _, file in entries)
    names, utterances, lines = distinct_names(uses), [], dict[str, int]()
    for entry, file in entries:
        offset, duration = entry.seconds("offset"), entry.seconds("duration")
        start, id = offset or 0.0, names[file]
        # For a whole file the duration is a rounded note of its length, and no place to cut.
        is_part = offset is not None or uses[file] > 1
        audio = AudioFile(file, start, round(start + duration, 6) if is_part and duration else None)
        if uses[file] > 1:
            id = f"{id}-{round(1000 * start):08d}"
        if lines.setdefault(id, entry.line) != entry.line:
            raise entry.error(
                f"{quoted(file.name)} from {start:g} s is already on line {lines[id]}"
            )
        speaker = entry.name("speaker", "speaker_id") or id
        utterances.append(Utterance(id, audio, _words(entry), speaker, recording=names[file]))
    warn_of_left_out(path, [each.id for each in utterances if not each.words])
    return [each for each in utterances if each.words]


def _words(entry: Entry) -> tuple[str, ...]:
    text = entry.text("text", "normalized_text")
    if not text and entry.text("text_filepath"):
        text = " ".join(line for _, line in read_lines(entry.file("text_filepath")))
    return prose_words(text)
