"""Forced alignment by the engine. It has no beam, so only an impossible transcript fails."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.queries.scoring import best_node_paths
from mrhmm_jax.speech.corpus.corpus import Label
from mrhmm_jax.speech.recognition.graphs import Transcript, Words, transcript_graphs
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.pronunciation_probabilities import Use
from mrhmm_jax.speech.recognition.tying import FIRST, LAST, ONLY, WORD_EDGE, Triphone

MAX_CELLS = 200_000_000  # Frames times nodes: about four minutes of continuous speech.
_SURELY_SHORT = 3000
_RATE_WINDOW = 20.0 - np.abs(np.arange(-20, 21))


@dataclass(frozen=True, eq=False)
class Alignment:
    transcript: Transcript
    nodes: Int[np.ndarray, " time"]

    @property
    def states(self) -> Int[np.ndarray, " time"]:
        return self.transcript.states[self.nodes]

    @property
    def positions(self) -> Int[np.ndarray, " time"]:
        """Each frame's word, by its place in the transcript; -1 between words."""
        return np.array(self.transcript.positions)[self.transcript.phone[self.nodes]]

    def contexts(
        self, cross_word: bool
    ) -> tuple[list[Triphone | None], Int[np.ndarray, " phones"]]:
        """The phones that were said, with the neighbours that they had, and their frames."""
        phone = self.transcript.phone[self.nodes]
        edges = run_edges(phone)
        said = [self.transcript.contexts[number] for number in phone[edges[:-1]]]
        if cross_word:
            names = [WORD_EDGE, *(each[1] if each else WORD_EDGE for each in said), WORD_EDGE]
            said = [
                own
                and (
                    left if own[3] in (FIRST, ONLY) else own[0],
                    own[1],
                    right if own[3] in (LAST, ONLY) else own[2],
                    own[3],
                )
                for left, own, right in zip(names, said, names[2:], strict=False)
            ]
        return said, np.diff(edges)

    def uses(self) -> Iterator[Use]:
        """How each word was said. A pause after the last word says nothing of that word."""
        graph, phone = self.transcript, self.transcript.phone[self.nodes]
        said = groupby(phone[run_edges(phone)[:-1]].tolist(), graph.positions.__getitem__)
        runs = [(position, [graph.contexts[n] for n in numbers]) for position, numbers in said]
        for (position, own), (following, _) in pairwise([*runs, (-1, [])]):
            if position >= 0:
                paused = following < 0 if position + 1 < len(graph.words) else None
                yield graph.words[position], tuple(each[1] for each in own if each), paused

    def phones(self, edges: Float[np.ndarray, " time+1"]) -> list[Label]:
        """Timed phones without the silences, given the times at which frames meet."""
        names = [context[1] if context else "" for context in self.transcript.contexts]
        return _labels(self.transcript.phone[self.nodes], names, edges)

    def words(self, edges: Float[np.ndarray, " time+1"]) -> list[Label]:
        return _labels(self.positions, [*self.transcript.words, ""], edges)

    def rate(self) -> Float[np.ndarray, "time 1"]:
        """States a frame: the inverse holding time, smoothed (Shinozaki 2003, equation 2)."""
        holding = np.diff(run_edges(self.nodes))
        centred = slice(len(_RATE_WINDOW) // 2, len(_RATE_WINDOW) // 2 + len(self.nodes))
        total, weight = (
            np.convolve(track, _RATE_WINDOW)[centred]
            for track in (np.repeat(1 / holding, holding), np.ones(len(self.nodes)))
        )
        return (total / weight).astype(np.float32)[:, None]


def run_edges(values: Int[np.ndarray, " time"]) -> Int[np.ndarray, " runs+1"]:
    return np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])


def _labels(numbers: np.ndarray, names: list[str], edges: np.ndarray) -> list[Label]:
    cuts = run_edges(numbers)
    return [
        Label(float(edges[start]), float(edges[stop]), names[numbers[start]])
        for start, stop in pairwise(cuts)
        if names[numbers[start]]
    ]


def too_long_to_train_on(inventory: Inventory, words: Words, frames: int) -> str | None:
    """The reason, if it is. The words are in the lexicon's spelling."""
    # A transcript that fits has no more nodes than a few for each frame.
    if frames < _SURELY_SHORT:
        return None
    return _too_long(frames, *transcript_graphs(inventory, [words]))


def _too_long(frames: int, graph: Transcript) -> str | None:
    if frames * len(graph) <= MAX_CELLS:
        return None
    return (
        f"{frames} frames with {len(graph.words)} words are too many to train on at once; "
        "cut the recording into pieces of a few minutes or less"
    )


def transcribed(data: Sequences, inventory: Inventory, transcripts: Iterable[Words]) -> Sequences:
    """The data, each sequence confined to its transcript."""
    graphs = transcript_graphs(inventory, inventory.lexicon.respell(transcripts))
    for name, frames, graph in zip(data.names, data.lengths, graphs, strict=True):
        if cause := _too_long(int(frames), graph):
            raise InputError(f"{name}: {cause}")
    return data.with_graphs(graphs)


def align(model: HMM, data: Sequences) -> list[Alignment | None]:
    """The best path of each `transcribed` sequence; None where it has too few frames."""
    return as_alignments(data, best_node_paths(model, data))


def as_alignments(data: Sequences, paths: Iterable[np.ndarray]) -> list[Alignment | None]:
    return [
        Alignment(graph, nodes) if isinstance(graph, Transcript) and nodes[0] >= 0 else None
        for graph, nodes in zip(data.graphs or (), paths, strict=True)
    ]
