"""How far an error rate can be trusted, and whether two systems differ.

One speaker's errors are not independent, so the speaker is the unit that is resampled. With one
speaker, or none named, the unit is the utterance.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mrhmm_jax.errors import InputError

RESAMPLES = 10_000
MOST_UNITS_ENUMERATED = 20


def error_interval(
    errors: ArrayLike, totals: ArrayLike, speakers: Sequence[Hashable] | None, seed: int = 0
) -> tuple[float, float]:
    """A 95% bootstrap interval for an error rate, resampling speakers.

    A percentile bootstrap is too narrow with few units, so its two arms are stretched by Student's
    factor. It has no width when all units agree, so the result always covers Wilson's interval for
    independent words.

    Args:
        errors: In each utterance, `[utterances]`.
        totals: The reference words of each, `[utterances]`.
        speakers: Each utterance's speaker. With one, or None, the utterances are the units.
        seed: Of the resampling.

    Returns:
        The two ends, for `sum(errors) / sum(totals)`.
    """
    from scipy.special import ndtri

    wrong, words = sum_by_unit(errors, totals, speakers)
    if not words.sum():
        raise InputError("there are no reference words, so there is no error rate")
    rate = wrong.sum() / words.sum()
    low, high = _wilson(min(rate, 1.0), words.sum(), ndtri(0.975))
    if len(words) > 1:
        sums = _resampled(wrong, words, seed)
        sums = sums[sums[:, 1] > 0]
        arms = _arms(sums[:, 0] / sums[:, 1] - rate, len(words))
        low, high = min(low, rate + arms[0]), max(high, rate + arms[1])
    # Only insertions take a rate above one.
    ceiling = np.inf if (wrong > words).any() else 1.0
    return float(np.clip(low, 0.0, rate)), float(np.clip(high, rate, ceiling))


def change_interval(
    errors: ArrayLike, baseline: ArrayLike, speakers: Sequence[Hashable] | None, seed: int = 0
) -> tuple[float, float]:
    """A 95% interval for the relative change in errors between two systems.

    It is a paired bootstrap of the logarithm of their ratio, stretched as in `error_interval`. Each
    system is given half an error more. Systems that never differ would get no width, so the
    interval always covers a change of three errors, the 95% bound on what was never seen.

    Args:
        errors: The new system's, `[utterances]`.
        baseline: The other's, `[utterances]`.
        speakers: Each utterance's speaker. With one, or None, the utterances are the units.
        seed: Of the resampling.

    Returns:
        The two ends, for `sum(errors) / sum(baseline) - 1`.
    """
    new, old = sum_by_unit(errors, baseline, speakers)
    if len(new) < 2:
        return -1.0, np.inf
    sums, totals = _resampled(new, old, seed) + 0.5, np.array([new.sum(), old.sum()]) + 0.5
    ratio = totals[0] / totals[1]
    low, high = ratio * np.exp(_arms(np.log(sums[:, 0] / sums[:, 1] / ratio), len(new)))
    unseen = 3 / totals[1]
    return float(max(min(low, ratio - unseen), 0) - 1), float(max(high, ratio + unseen) - 1)


def holm(p_values: ArrayLike) -> Float[np.ndarray, " test"]:
    """Holm's adjustment of p-values for the number of tests.

    Args:
        p_values: `[tests]`.

    Returns:
        The adjusted values, in the same order. Rejecting those below a level holds the chance of
        any false finding to that level.
    """
    given = np.asarray(p_values, float)
    order, adjusted = np.argsort(given), np.empty(len(given))
    adjusted[order] = np.maximum.accumulate(given[order] * np.arange(len(given), 0, -1))
    return np.minimum(adjusted, 1.0)


def _resampled(first: np.ndarray, second: np.ndarray, seed: int) -> Float[np.ndarray, "draw 2"]:
    random, units = np.random.default_rng(seed), len(first)
    at_once = max(min(RESAMPLES, 1_000_000 // units), 1)
    draws = (random.integers(units, size=(at_once, units)) for _ in range(-(-RESAMPLES // at_once)))
    return np.hstack([[first[draw].sum(1), second[draw].sum(1)] for draw in draws]).T


def _arms(deviations: Float[np.ndarray, " draw"], units: int) -> Float[np.ndarray, " 2"]:
    from scipy.special import ndtri, stdtrit

    stretch = np.sqrt(units / (units - 1)) * stdtrit(units - 1, 0.975) / ndtri(0.975)
    return np.asarray(np.quantile(deviations, [0.025, 0.975]) * stretch)


def paired_test(
    errors_a: ArrayLike, errors_b: ArrayLike, speakers: Sequence[Hashable] | None, seed: int = 0
) -> float:
    """A sign-flip test of two systems' errors on the same utterances.

    Args:
        errors_a: One system's, `[utterances]`.
        errors_b: The other's.
        speakers: Each utterance's speaker. With one, or None, the utterances are the units.
        seed: Of the random flips, which are used when more than 20 units differ.

    Returns:
        The two-sided p-value. With n units it is never below 2 / 2^n.
    """
    first, second = sum_by_unit(errors_a, errors_b, speakers)
    differences = (first - second)[first != second]
    observed = abs(differences.sum()) * (1 - 1e-12)
    if len(differences) <= MOST_UNITS_ENUMERATED:
        sums = np.zeros(1)
        for difference in differences:
            sums = np.concatenate([sums + difference, sums - difference])
        return float(np.mean(np.abs(sums) >= observed))
    # Units with differences of one size flip as one binomial draw.
    sizes, counts = np.unique(np.abs(differences), return_counts=True)
    kept = np.random.default_rng(seed).binomial(counts, 0.5, size=(10 * RESAMPLES, len(sizes)))
    extreme = np.abs((2 * kept - counts) @ sizes) >= observed
    return float((extreme.sum() + 1) / (len(extreme) + 1))


def sum_by_unit(
    first: ArrayLike, second: ArrayLike, speakers: Sequence[Hashable] | None
) -> tuple[Float[np.ndarray, " unit"], Float[np.ndarray, " unit"]]:
    left, right = np.asarray(first, float), np.asarray(second, float)
    if left.ndim != 1 or left.shape != right.shape or not len(left):
        raise InputError(
            f"expected two counts for each utterance, but got shapes {left.shape} and {right.shape}"
        )
    if not all(np.isfinite(counts).all() and counts.min() >= 0 for counts in (left, right)):
        raise InputError("counts of errors and words must be finite and not negative")
    if speakers is not None and len(speakers) != len(left):
        raise InputError(f"{len(left)} utterances were scored, but {len(speakers)} have speakers")
    if speakers is None or len(set(speakers)) == 1:
        return left, right
    numbers: dict[Hashable, int] = {}
    units = [numbers.setdefault(speaker, len(numbers)) for speaker in speakers]
    return np.bincount(units, left), np.bincount(units, right)


def _wilson(rate: float, words: float, normal: float) -> tuple[float, float]:
    share = normal**2 / words
    centre = rate + share / 2
    arm = np.sqrt(share * rate * (1 - rate) + share**2 / 4)
    return (centre - arm) / (1 + share), (centre + arm) / (1 + share)
