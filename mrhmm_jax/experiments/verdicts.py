"""Whether a claim holds, by one rule. docs/results.md states it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from mrhmm_jax.experiments.changes import PairedChange
from mrhmm_jax.speech.recognition.significance import holm

LEVEL = 0.05
MARGIN = 0.05  # The relative change that matters, where the paper gives none.

Claim = Literal["gain", "no gain", "harm"]


@dataclass(frozen=True)
class Evidence:
    """A claim with its evidence. `size` is the published relative change in errors."""

    claim: Claim
    found: PairedChange
    size: float | None = None
    headline: bool = False

    @cached_property
    def interval(self) -> tuple[float, float]:
        return self.found.interval()

    @property
    def sign(self) -> int:
        """Of the effect that is in question."""
        return 1 if self.claim == "harm" else -1

    @property
    def has_published_effect(self) -> bool:
        return self.size is not None and self.claim != "no gain"

    def p_falls_short(self) -> float:
        """Of the test that any such effect is less than the published one, or than the margin."""
        size = self.size if self.size and self.has_published_effect else self.sign * MARGIN
        is_beyond = all(self.sign * (size - end) > 0 for end in self.interval)
        return self.found.p_value(size) if is_beyond else 1.0


class Verdict(NamedTuple):
    """`p` is that of the test for any effect, after correction."""

    verdict: str
    why: str
    p: float


def verdicts(findings: Sequence[Evidence]) -> list[Verdict]:
    """Headline claims are corrected among themselves by Holm's method, and so are the others."""
    judged = {}
    for headline in True, False:
        family = {n: each for n, each in enumerate(findings) if each.headline == headline}
        p_effects = holm([each.found.p_value() for each in family.values()]).tolist()
        p_shorts = holm([each.p_falls_short() for each in family.values()]).tolist()
        for (number, finding), *ps in zip(family.items(), p_effects, p_shorts, strict=True):
            judged[number] = _verdict(finding, *ps)
    return [judged[number] for number in range(len(findings))]


def _verdict(finding: Evidence, p_effect: float, p_short: float) -> Verdict:
    (low, high), change = finding.interval, finding.found.change
    has_effect = p_effect < LEVEL and not low <= 0 <= high
    if not (has_effect or p_short < LEVEL):
        return Verdict("undecided", "too few data to tell", p_effect)
    is_shown = has_effect and finding.sign * change > 0
    if has_effect:
        why = ("a gain" if change < 0 else "harm") + _beside_published(finding)
    elif finding.has_published_effect:
        why = "no effect shown, and less than published"
    else:
        why = f"no {'harm' if finding.sign > 0 else 'gain'} as large as {MARGIN:.0%}"
    holds = is_shown != (finding.claim == "no gain")
    return Verdict("holds" if holds else "does not hold", why, p_effect)


def _beside_published(finding: Evidence) -> str:
    if finding.size is None:
        return ""
    if finding.interval[0] <= finding.size <= finding.interval[1]:
        return ", of about the published size"
    if finding.size == 0:
        return ", where the paper reports no gain"
    if finding.size * finding.found.change <= 0:
        return ", unlike the paper"
    is_smaller = abs(finding.found.change) < abs(finding.size)
    return f", {'smaller' if is_smaller else 'larger'} than published"
