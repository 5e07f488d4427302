"""Which aligner takes a recording: the engine, for many short ones at once, or the long aligner."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning
from mrhmm_jax.speech.corpus.text import first_few
from mrhmm_jax.speech.recognition.alignment import MAX_CELLS, Alignment, align
from mrhmm_jax.speech.recognition.graphs import Transcript, Words, transcript_graphs
from mrhmm_jax.speech.recognition.long_alignment import align_long, in_pieces, refine
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording

# Beyond about a minute, the engine's memory and its compilation for a new shape outweigh its speed.
_MOST_CELLS_IN_A_BATCH = 10_000_000


def align_transcripts(
    recogniser: Recogniser, recordings: Sequence[Recording], transcripts: Sequence[Words]
) -> list[Alignment | None]:
    """None where a recording has too few frames. The recordings must have all their tracks."""
    data, graphs = recogniser.inputs.read(recordings), _graphs(recogniser, transcripts)
    most = _MOST_CELLS_IN_A_BATCH if recogniser.model.modes is None else MAX_CELLS
    short = [n for n, each in enumerate(recordings) if _suits_the_engine(each, graphs[n], most)]
    found = {}
    if short:
        batch = data[short].with_graphs([graphs[number] for number in short])
        found = dict(zip(short, align(recogniser.model, batch), strict=True))
    return [
        found[n] if n in found else _align_alone(recogniser, _one(data, n), each, graphs[n])
        for n, each in enumerate(recordings)
    ]


def in_short_sequences(
    recogniser: Recogniser, recordings: Sequence[Recording], transcripts: Sequence[Words]
) -> Sequences:
    """Sequences that the engine can train on. The first pass says where to cut a long recording."""
    data, graphs = recogniser.inputs.read(recordings), _graphs(recogniser, transcripts)
    parts = []
    for number, (recording, graph) in enumerate(zip(recordings, graphs, strict=True)):
        own = _one(data, number)
        if _suits_the_engine(recording, graph, MAX_CELLS):
            parts.append(own.with_graphs([graph]))
        elif guide := _guide(recogniser, recording, graph):
            parts += filter(None, [in_pieces(own, recording, guide)])
    if not parts:  # Nothing fits its transcript, which the caller will find and report.
        return data.with_graphs(_graphs(recogniser, [()] * len(data)))
    return Sequences(
        np.concatenate([part.all_outputs for part in parts]),
        np.concatenate([part.all_aux for part in parts]),
        np.concatenate([part.lengths for part in parts]),
        tuple(name for part in parts for name in part.names),
    ).with_graphs([graph for part in parts for graph in part.graphs or ()])


def _one(data: Sequences, number: int) -> Sequences:
    """As `data[number]`, but a view, and in a time that does not grow with the others."""
    rows = slice(data.starts[number], data.starts[number] + data.lengths[number])
    lengths, names = data.lengths[number : number + 1], data.names[number : number + 1]
    return Sequences(data.all_outputs[rows], data.all_aux[rows], lengths, names)


def _graphs(recogniser: Recogniser, transcripts: Sequence[Words]) -> list[Transcript]:
    """A word that is spelt with letters which the model never met is taken for unknown speech."""
    inventory = recogniser.inventory
    lexicon, unknown = inventory.knowing(transcripts)
    if unknown:
        inventory.lexicon.for_words(unknown).respell([(word,) for word in unknown])
        message = f"aligned as unknown speech, for want of their letters: {first_few(unknown)}"
        warnings.warn(message, DataWarning, stacklevel=3)
    if lexicon is not inventory.lexicon:
        inventory = dataclasses.replace(inventory, lexicon=lexicon)
    return transcript_graphs(inventory, inventory.lexicon.respell(transcripts))


def _suits_the_engine(recording: Recording, graph: Transcript, most_cells: int) -> bool:
    needs_more_than_states = recording.pauses.any() or graph.states.max() == graph.model_states
    return len(recording) * len(graph) <= most_cells and not needs_more_than_states


def _align_alone(
    recogniser: Recogniser, data: Sequences, recording: Recording, graph: Transcript
) -> Alignment | None:
    model = recogniser.model
    if model.modes is None:
        return align_long(model, data, recording, graph, recogniser.inventory.silence_states)
    guide = _guide(recogniser, recording, graph)
    return guide and refine(model, data, recording, guide)


def _guide(recogniser: Recogniser, recording: Recording, graph: Transcript) -> Alignment | None:
    first = recogniser.passes[0]
    return _align_alone(first, first.inputs.read([recording]), recording, graph)
