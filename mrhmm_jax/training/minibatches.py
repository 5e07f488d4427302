"""The steps of an epoch of gradient training."""

from collections.abc import Iterator

import numpy as np

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.training.streams import Stream


class Minibatches:
    """Each part is dealt once into minibatches, so that only the first epoch meets new shapes."""

    def __init__(self, parts: Stream, size: int | None, seed: list[int]) -> None:
        self._parts, self._seed = parts, seed
        random = np.random.default_rng(seed)
        self._dealt = [
            np.array_split(random.permutation(len(own)), -(-len(own) // (size or len(own))))
            for own in parts.lengths
        ]
        self._kept: dict[int, Sequences] = {}

    def __len__(self) -> int:
        return sum(map(len, self._dealt))

    def of_epoch(self, epoch: int) -> Iterator[tuple[np.ndarray, Sequences]]:
        """Each minibatch, in a new order, with the places of its sequences in the whole data."""
        random, offset = np.random.default_rng([*self._seed, epoch + 1]), 0
        for part, dealt in zip(self._parts, self._dealt, strict=True):
            if len(dealt) == 1:
                yield offset + np.arange(len(part)), part
            else:
                kept = self._kept if len(self._dealt) == 1 else {}
                for number in random.permutation(len(dealt)).tolist():
                    if number not in kept:
                        kept[number] = part[dealt[number]]
                    yield offset + dealt[number], kept[number]
            offset += len(part)
