"""The frame-synchronous pass over every node under every history.

With isolated words or a unigram on a small lexicon, that is cheaper than choosing tokens.
"""

import numpy as np

from mrhmm_jax.speech.recognition.search.frames import Frames
from mrhmm_jax.speech.recognition.search.grammar import Grammar
from mrhmm_jax.speech.recognition.search.tree import ROOT, Tree
from mrhmm_jax.speech.recognition.search.trellis import Weights, WordEnds, opening

_BLOCK = 128


class FullPass:
    def __init__(self, tree: Tree, grammar: Grammar) -> None:
        self._tree, self._grammar = tree, grammar
        ends = len(tree.end_nodes)
        self._sources, places = np.divmod(np.arange(grammar.histories * ends), ends)
        self._words = tree.end_words[places]
        self._cells = self._sources * tree.size + tree.end_nodes[places]
        self._language, self._targets = grammar.step(self._sources, self._words)

    def run(self, frames: Frames, weights: Weights, beam: float, max_active: float) -> WordEnds:
        """No path is pruned. The beam only limits which word ends are kept."""
        tree, word_weights = self._tree, weights.word(self._language)
        found = [opening(self._grammar, weights)]
        leaving = np.full((self._grammar.histories, tree.size), -np.inf)
        staying, gaps = leaving.copy(), leaving[:, ROOT].copy()
        gaps[found[0].targets] = found[0].scores
        for first in range(0, frames.length, _BLOCK):
            stays, leaves = frames.rows(tree.states, first, first + _BLOCK)
            ends = np.empty((len(stays), len(self._cells)))
            for stay, leave, ending in zip(stays, leaves, ends, strict=True):
                leaving[:, ROOT] = gaps + tree.skip
                if tree.silent:
                    np.maximum(leaving[:, ROOT], leaving[:, tree.silent], out=leaving[:, ROOT])
                entering = leaving.take(tree.parents, axis=1)
                if tree.silent:
                    entering[:, 1] = gaps + tree.take
                best = np.maximum(staying, entering)
                staying, leaving = best + stay, best + leave
                np.add(leaving.take(self._cells), word_weights, out=ending)
                gaps.fill(-np.inf)
                np.maximum.at(gaps, self._targets, ending)
            times, kept = np.nonzero((ends >= ends.max(1, keepdims=True) - beam) & (ends > -np.inf))
            steps = self._sources[kept], self._words[kept], self._targets[kept]
            found.append(WordEnds(first + times + 1, *steps, ends[times, kept]))
        return WordEnds.join(found)
