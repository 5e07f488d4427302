"""The lexicon as a tree of tied states, in which pronunciations share their beginnings."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

ROOT = 0


class Groups:
    """Items sorted by owner, so that the items of many owners can be listed at once."""

    def __init__(self, owners: Int[np.ndarray, " item"], size: int) -> None:
        self.counts = np.bincount(owners, minlength=size)
        self._stops = self.counts.cumsum()

    def expand(
        self, owners: Int[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, " m"]]:
        """Every item of these owners, each beside its owner's place in `owners`."""
        counts = self.counts[owners]
        places = np.arange(len(owners)).repeat(counts)
        return places, (self._stops[owners] - counts.cumsum())[places] + np.arange(len(places))


class Tree:
    """Node 0 is the gap after a word and emits nothing. Nodes 1..`silent` are the silence.

    The gap leads to the silence with log weight `take`, and to the words' first nodes with `skip`.
    The silence leads to those nodes too.
    """

    def __init__(
        self,
        variants: Sequence[Sequence[Int[np.ndarray, " state"]]],
        silence: Int[np.ndarray, " state"],
        silence_probability: float,
        look_ahead: Float[np.ndarray, " word"],
    ) -> None:
        self.variants, self.silence, self.silent = variants, silence, len(silence)
        probability = silence_probability if self.silent else 0.0
        with np.errstate(divide="ignore"):
            self.take, self.skip = float(np.log(probability)), float(np.log1p(-probability))
        states, parents = [0, *silence.tolist()], [ROOT, *range(self.silent)]
        guesses = [0.0] * len(states)
        children: dict[tuple[int, int], int] = {}
        ends = set()
        # Likelier words go first, so a node's first word is the likeliest below it.
        for word in np.argsort(-look_ahead, kind="stable").tolist():
            for variant in variants[word]:
                node = ROOT
                for state in variant.tolist():
                    parent, node = node, children.setdefault((node, state), len(states))
                    if node == len(states):
                        states.append(state)
                        parents.append(parent)
                        guesses.append(look_ahead[word])
                ends.add((node, word))
        self.size = len(states)
        self.states, self.parents = np.array(states), np.array(parents)
        self.look_ahead = np.array(guesses)
        self.in_word = np.arange(self.size) > self.silent
        self.first_nodes = np.flatnonzero(self.in_word & (self.parents == ROOT))
        self.end_nodes, self.end_words = np.array(sorted(ends)).T.copy()
        self.ends = Groups(self.end_nodes, self.size)
