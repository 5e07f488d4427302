"""The relative change in errors between two systems, over repeats of their training.

A test over speakers takes the two trained models as given, and so finds that a recipe differs from
itself at another seed. Repeats show how much training alone moves the change.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mrhmm_jax.speech.recognition.significance import change_interval, paired_test, sum_by_unit

Errors = Float[np.ndarray, "repeats units"]


class _Variance(NamedTuple):
    size: float
    degrees_of_freedom: int


class PairedChange(NamedTuple):
    """Two systems' errors, for each repeat and each speaker, or each utterance of one speaker."""

    new: Errors
    old: Errors

    @classmethod
    def of(cls, errors: ArrayLike, baseline: ArrayLike, speakers: Sequence[str]) -> "PairedChange":
        """From errors by utterance: `[utterances]`, or `[repeats, utterances]`."""
        repeats = zip(np.atleast_2d(errors), np.atleast_2d(baseline), strict=True)
        return cls(*np.swapaxes([sum_by_unit(*pair, speakers) for pair in repeats], 0, 1))

    @property
    def change(self) -> float:
        return _change(self.new, self.old)

    @property
    def by_repeat(self) -> list[float]:
        return list(map(_change, self.new, self.old))

    def interval(self) -> tuple[float, float]:
        """That of the mean errors, widened as far as the noise of training calls for."""
        low, high = change_interval(self.new.mean(0), self.old.mean(0), None)
        if parts := self._variances():
            ratio, factor = 1 + self.change, np.exp(_arm(parts, 0.05))
            low, high = min(low, ratio / factor - 1), max(high, ratio * factor - 1)
        return float(low), float(high)

    def p_value(self, change: float = 0.0) -> float:
        """Two-sided, of the hypothesis that this is the true change."""
        from scipy.optimize import brentq

        p = paired_test(self.new.sum(0), (1 + change) * self.old.sum(0), None)
        if parts := self._variances():
            distance = abs(np.log1p(self.change) - np.log1p(change))
            if _arm(parts, p) > distance:
                p = brentq(lambda level: _arm(parts, level) - distance, p, 1.0)
        return float(p)

    def _variances(self) -> list[_Variance]:
        """What the units add to the log ratio's variance, and what training does.

        They are crossed random effects, and these are their estimates from mean squares.
        """
        repeats, units = self.new.shape
        if min(repeats, units) < 2 or not (self.new.any() and self.old.any()):
            return []
        shares = self.new / self.new.sum() - self.old / self.old.sum()
        of_units = units * shares.sum(0).var(ddof=1)
        of_repeats = repeats * shares.sum(1).var(ddof=1)
        residuals = shares - shares.mean(0)[None] - shares.mean(1)[:, None]
        of_both = shares.size * (residuals**2).sum() / ((repeats - 1) * (units - 1))
        return [
            _Variance(of_units, units - 1),
            _Variance(max(of_repeats - of_both, 0), repeats - 1),
        ]


def _arm(parts: Sequence[_Variance], level: float) -> float:
    """Banerjee's half-width. Satterthwaite's is too short when there are few repeats."""
    from scipy.stats import t

    return float(np.sqrt(sum(t.isf(level / 2, freedom) ** 2 * size for size, freedom in parts)))


def _change(new: np.ndarray, old: np.ndarray) -> float:
    return float(new.sum() / old.sum() - 1) if old.any() else np.inf if new.any() else 0.0
