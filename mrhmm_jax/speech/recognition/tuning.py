"""The language weight and insertion penalty, from N-best lists of held-out speech."""

import itertools
from collections.abc import Sequence

import numpy as np

from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.recognition.decoding import Ranking
from mrhmm_jax.speech.recognition.graphs import Words
from mrhmm_jax.speech.recognition.recogniser import Decoding
from mrhmm_jax.speech.recognition.scoring import count_errors

LIST_LENGTH = 20
_WEIGHTS = np.arange(2.0, 25.0, 2.0)
_PENALTIES = np.arange(-40.0, 61.0, 5.0)
# Hypotheses within about this many nats share an utterance, so one word does not decide.
_SOFTNESS = 5.0
# Among settings that do equally well, the one nearest the present: errors for each unit moved.
_PULL = 1e-3


def tuned(
    decoding: Decoding,
    rankings: Sequence[Ranking],
    references: Sequence[Words],
    lexicon: Lexicon | None = None,
) -> Decoding:
    """The settings with the fewest expected word errors."""
    grid = np.array(list(itertools.product(_WEIGHTS, _PENALTIES)))
    moved = np.abs(grid - [decoding.language_weight, decoding.insertion_penalty])
    expected = _PULL * moved @ [5.0, 1.0]
    for ranking, reference in zip(rankings, references, strict=True):
        if ranking:
            parts = np.array([(each.acoustic, each.language, -len(each.words)) for each in ranking])
            scores = (parts[:, 0] + grid @ parts[:, 1:].T) / _SOFTNESS
            shares = np.exp(scores - scores.max(1, keepdims=True))
            errors = [
                count_errors(reference, each.words, lexicon=lexicon).errors for each in ranking
            ]
            expected += shares @ errors / shares.sum(1)
    weight, penalty = grid[expected.argmin()].tolist()
    return decoding._replace(language_weight=weight, insertion_penalty=penalty)
