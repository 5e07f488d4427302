"""The frame-synchronous pass. A token is a history, a tree node and a score.

All tokens move together in array operations. They carry no back-pointers: the word ends are
enough for the backward pass to recover the words.
"""

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.frames import Frames
from mrhmm_jax.speech.recognition.search.grammar import Grammar
from mrhmm_jax.speech.recognition.search.tree import ROOT, Groups, Tree
from mrhmm_jax.speech.recognition.search.trellis import Weights, WordEnds, best_by_key, opening


class BeamPass:
    def __init__(self, tree: Tree, grammar: Grammar, states: int) -> None:
        self._tree, self._grammar, self._states = tree, grammar, states
        nodes, firsts = np.arange(1, tree.size), tree.first_nodes
        after_silence = firsts if tree.silent else firsts[:0]
        parents = tree.parents[nodes]
        entry = np.where(parents == ROOT, np.where(tree.in_word[nodes], tree.skip, tree.take), 0.0)
        sources = np.concatenate([nodes, parents, np.full_like(after_silence, tree.silent)])
        targets = np.concatenate([nodes, nodes, after_silence])
        weights = np.concatenate([np.zeros(len(nodes)), entry, np.zeros(len(after_silence))])
        order = np.lexsort((targets, sources))
        sources, self._targets, self._weights = sources[order], targets[order], weights[order]
        self._arcs = Groups(sources, tree.size)
        self._emitting = tree.states[self._targets]
        # Columns of a frame's arc weights: each state's stay, each state's leave, and a zero.
        self._columns = tree.states[sources] + states * (sources != self._targets)
        self._columns[sources == ROOT] = 2 * states

    def run(self, frames: Frames, weights: Weights, beam: float, max_active: float) -> WordEnds:
        tree, grammar, states = self._tree, self._grammar, self._states
        look_ahead = np.where(tree.in_word, weights.word(tree.look_ahead), 0.0)
        shift = tree.size.bit_length()
        found = [opening(grammar, weights)]
        histories, nodes, scores = found[0].targets, np.array([ROOT]), found[0].scores
        arc_weights = np.zeros(2 * states + 1)
        for time in range(frames.length):
            tokens, arcs = self._arcs.expand(nodes)
            scores = scores[tokens] + self._weights[arcs] + arc_weights[self._columns[arcs]]
            scores += frames.scores[time].astype(float)[self._emitting[arcs]]
            nodes = self._targets[arcs]
            if grammar.closed is not None:
                scores[(histories[tokens] == grammar.closed) & tree.in_word[nodes]] = -np.inf
            promise = scores + look_ahead[nodes]
            floor = _floor(promise, beam, max_active)
            kept = (promise >= floor).nonzero()[0]
            if not len(kept):
                break
            keys, scores = best_by_key(histories[tokens[kept]] << shift | nodes[kept], scores[kept])
            histories, nodes = keys >> shift, keys & (1 << shift) - 1

            if time + 1 < frames.length:
                arc_weights[:states], arc_weights[states:-1] = frames.stay[time], frames.leave[time]
            else:
                arc_weights[:] = 0.0
            ending = tree.ends.counts[nodes].nonzero()[0]
            if not len(ending):
                continue
            leaving = scores[ending] + arc_weights[states + tree.states[nodes[ending]]]
            ends = self._end_words(time, histories[ending], nodes[ending], leaving, weights)
            if time + 1 < frames.length:
                ends = ends.select((ends.scores >= floor).nonzero()[0])
            found.append(ends)
            new_histories, new_scores = best_by_key(ends.targets, ends.scores)
            histories = np.concatenate([histories, new_histories])
            nodes = np.concatenate([nodes, np.zeros(len(new_scores), np.int64)])
            scores = np.concatenate([scores, new_scores])
        return WordEnds.join(found)

    def _end_words(
        self,
        time: int,
        histories: Int[np.ndarray, " token"],
        nodes: Int[np.ndarray, " token"],
        scores: Float[np.ndarray, " token"],
        weights: Weights,
    ) -> WordEnds:
        tokens, ends = self._tree.ends.expand(nodes)
        sources, words = histories[tokens], self._tree.end_words[ends]
        language, targets = self._grammar.step(sources, words)
        scores = scores[tokens] + weights.word(language)
        return WordEnds(np.full(len(words), time + 1), sources, words, targets, scores)


def _floor(promise: Float[np.ndarray, " token"], beam: float, max_active: float) -> float:
    """The lowest promise that survives. It is finite, so impossible paths never do."""
    floor = max(promise.max() - beam, np.finfo(float).min)
    if len(promise) > max_active and len(inside := promise[promise >= floor]) > max_active:
        rank = len(inside) - int(max_active)
        floor = np.partition(inside, rank)[rank]
    return floor
