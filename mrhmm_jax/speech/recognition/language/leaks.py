"""Whether a language model was estimated from the very sentences on which it is to be tuned."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from mrhmm_jax.speech.recognition.language.model import NGramModel

_FEWEST_NEW_PAIRS = 30
_TELLING_SHARE = 0.98

Text = Iterable[Sequence[str]]


def has_read(model: NGramModel, held_out: Text, others: Text) -> bool:
    """It has if it lists nearly every pair of words that only the held-out text holds."""

    def keys(text: Text) -> set[int]:
        pairs = (pair for words in text for pair in pairwise(map(model.find, words)))
        return {
            (a + 1) * len(model.symbols) + b for a, b in pairs if a is not None and b is not None
        }

    new = np.array(list(keys(held_out) - keys(others)), np.int64)
    listed = model.keys[model.keys.searchsorted(new, side="right") - 1] == new
    return len(new) >= _FEWEST_NEW_PAIRS and bool(listed.mean() >= _TELLING_SHARE)
