"""NeMo's manifests: a JSON object on each line, with `audio_filepath` and `text`."""

from collections import Counter
from pathlib import Path

from mrhmm_jax.speech.corpus.corpus import Utterance
from mrhmm_jax.speech.corpus.layouts.json_entries import SAME_TIME, JsonEntry, read_entries
from mrhmm_jax.speech.corpus.layouts.tree import distinct_names, warn_of_left_out
from mrhmm_jax.speech.corpus.prose import WordsOf
from mrhmm_jax.speech.corpus.text import quoted, read_lines
from mrhmm_jax.speech.frontend.audio import file_seconds
from mrhmm_jax.speech.frontend.sources import AudioFile

_AUDIO_KEYS = "audio_filepath", "audio_filename", "audio_file"


def read_nemo(path: Path, words_of: WordsOf) -> list[Utterance]:
    listed = list(read_entries(path))
    skipped = [f"line {each.line}" for each in listed if each.is_set("_skipme")]
    warn_of_left_out(path, skipped, "as marked by _skipme")
    entries = [(each, each.file(*_AUDIO_KEYS)) for each in listed if not each.is_set("_skipme")]
    uses = Counter(file for _, file in entries)
    names, utterances, lines = distinct_names(uses), [], dict[str, int]()
    for entry, file in entries:
        start, duration, id = entry.seconds("offset") or 0.0, entry.seconds("duration"), names[file]
        end = round(start + duration, 6) if duration else None
        if end and not start and file_seconds(file) < end + SAME_TIME:
            end = None
        audio = AudioFile(file, start, end)
        if uses[file] > 1:
            id = f"{id}-{round(1000 * start):08d}"
        if lines.setdefault(id, entry.line) != entry.line:
            raise entry.error(
                f"{quoted(file.name)} from {start:g} s is already on line {lines[id]}"
            )
        speaker = entry.name("speaker", "speaker_id") or id
        utterances.append(
            Utterance(id, audio, words_of(_text(entry)), speaker, recording=names[file])
        )
    warn_of_left_out(path, [each.id for each in utterances if not each.words])
    return [each for each in utterances if each.words]


def _text(entry: JsonEntry) -> str:
    text = entry.text("text", "normalized_text")
    if not text and entry.text("text_filepath"):
        text = " ".join(line for _, line in read_lines(entry.file("text_filepath")))
    return text
