"""Whether a claim holds, by one rule. docs/results.md states it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from mrhmm_jax.speech.recognition.significance import change_interval, holm, paired_test

LEVEL = 0.05
MARGIN = 0.05  # The least relative gain that is worth having.

Claim = Literal["gain", "no gain"]


class PairedChange(NamedTuple):
    """The relative change in errors, and the tests that there is a gain and none of the margin."""

    change: float
    interval: tuple[float, float]
    p_gain: float
    p_no_gain: float

    @property
    def p(self) -> float:
        """Each is two-sided, which pays for taking the smaller."""
        return min(self.p_gain, self.p_no_gain)


def evidence(
    errors: Sequence[int], baseline: Sequence[int], speakers: Sequence[str]
) -> PairedChange:
    new, old = np.array(errors), np.array(baseline)
    interval, worthwhile = change_interval(new, old, speakers), (1 - MARGIN) * old
    p_gain = paired_test(new, old, speakers) if new.sum() < old.sum() else 1.0
    p_no_gain = paired_test(new, worthwhile, speakers) if interval[0] > -MARGIN else 1.0
    change = new.sum() / old.sum() - 1 if old.any() else np.inf if new.any() else 0.0
    return PairedChange(float(change), interval, p_gain, p_no_gain)


def verdicts(findings: Sequence[tuple[Claim, PairedChange]]) -> list[tuple[str, float]]:
    """Each claim's verdict, with its p-value after Holm's correction over them all."""
    adjusted = holm([found.p for _, found in findings]).tolist()
    return [(_verdict(*each, p), p) for each, p in zip(findings, adjusted, strict=True)]


def _verdict(claim: Claim, found: PairedChange, p: float) -> str:
    if p >= LEVEL:
        return "undecided"
    shown = "gain" if found.p_gain < found.p_no_gain else "no gain"
    return "holds" if shown == claim else "does not hold"
