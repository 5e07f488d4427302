"""The language weight and insertion penalty, by decoding held-out speech.

One search's near winners say which settings are worth trying. They leave out all that the search
pruned, so a setting is kept only if decoding with it makes fewer errors.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.decoding import Ranking, Rivals, best_words
from mrhmm_jax.speech.recognition.graphs import Words
from mrhmm_jax.speech.recognition.recogniser import Decoding
from mrhmm_jax.speech.recognition.scoring import ErrorCounts, count_errors

# Around the present settings. The penalty's steps are in units of the weight.
_FACTORS = 1.2 ** np.arange(-3, 4)
_STEPS = np.arange(-2.0, 2.5, 0.5)
# Hypotheses within about this many nats share an utterance, so one word does not decide.
_SOFTNESS = 5.0
# Each step from the present settings must promise to mend this share of the errors.
_PULL = 0.003

CountErrors = Callable[[Words, Words], ErrorCounts]


class Tuned(NamedTuple):
    decoding: Decoding
    errors: Int[np.ndarray, " utterance"]


def tuned(
    decoding: Decoding,
    decode: Callable[[Decoding, Rivals], Sequence[Ranking]],
    references: Sequence[Words],
    count: CountErrors = count_errors,
) -> Tuned:
    """The grid moves with each choice, for as long as the errors fall."""

    def attempt(settings: Decoding) -> tuple[Tuned, Decoding]:
        grid, distances = _around(settings)
        rankings = decode(settings, [(weight, penalty) for weight, penalty in grid.tolist()])
        errors = _errors(references, rankings, count)
        expected = _PULL * max(errors.sum(), 1) * distances
        for ranking, reference in zip(rankings, references, strict=True):
            if ranking:
                own = [count(reference, e.words).errors for e in ranking]
                expected += _shares(ranking, grid) @ own
        return Tuned(settings, errors), settings.weighted(*grid[expected.argmin()].tolist())

    best, proposal = attempt(decoding)
    while proposal != best.decoding:
        tried, proposal = attempt(proposal)
        if tried.errors.sum() >= best.errors.sum():
            break
        best = tried
    return best


def untuned(
    decoding: Decoding,
    decode: Callable[[Decoding, Rivals], Sequence[Ranking]],
    references: Sequence[Words],
    count: CountErrors = count_errors,
) -> Tuned:
    return Tuned(decoding, _errors(references, decode(decoding, ()), count))


def _errors(
    references: Sequence[Words], rankings: Sequence[Ranking], count: CountErrors
) -> Int[np.ndarray, " utterance"]:
    pairs = zip(references, map(best_words, rankings), strict=True)
    return np.array([count(*pair).errors for pair in pairs])


def _around(
    decoding: Decoding,
) -> tuple[Float[np.ndarray, "point 2"], Float[np.ndarray, " point"]]:
    """Weights and penalties, and how many steps each pair lies from these settings."""
    weight, penalty = decoding.language_weight, decoding.insertion_penalty
    grid = np.array(list(itertools.product(weight * _FACTORS, penalty + weight * _STEPS))).round(1)
    steps = (np.abs(np.arange(len(axis)) - len(axis) // 2) for axis in (_FACTORS, _STEPS))
    return grid, np.add.outer(*steps).ravel().astype(float)


def _shares(
    ranking: Ranking, grid: Float[np.ndarray, "point 2"]
) -> Float[np.ndarray, "point hypothesis"]:
    parts = np.array([(each.acoustic, each.language, -len(each.words)) for each in ranking])
    scores = (parts[:, 0] + grid @ parts[:, 1:].T) / _SOFTNESS
    shares = np.exp(scores - scores.max(1, keepdims=True))
    return np.asarray(shares / shares.sum(1, keepdims=True))
