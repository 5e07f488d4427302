"""How often each pronunciation is used, and how often a pause follows each word."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

# These choices weigh against the acoustic scores as a language model's do, at its usual weight.
_WEIGHT = 10.0
_PAUSE_PRIOR = 4.0  # Word boundaries that pause as the average one does.

Phones = tuple[str, ...]
# A word, how it was said, and whether a pause followed; None at the end of an utterance.
Use = tuple[str, Phones, bool | None]


@dataclass(frozen=True, eq=False)
class PronunciationProbabilities:
    """`pauses` holds log odds. They are whole numbers, so that words can share their endings."""

    counts: Mapping[str, Mapping[Phones, int]] = field(default_factory=dict)
    pauses: Mapping[str, int] = field(default_factory=dict)
    usual_pause: int = 0

    @classmethod
    def learn(cls, uses: Iterable[Use]) -> "PronunciationProbabilities":
        counts, gaps = defaultdict[str, Counter[Phones]](Counter), defaultdict(list)
        for word, phones, paused in uses:
            counts[word][phones] += 1
            if paused is not None:
                gaps[word].append(paused)
        share = (sum(map(sum, gaps.values())) + 1) / (sum(map(len, gaps.values())) + 2)

        def log_odds(own: Sequence[bool]) -> int:
            taken = sum(own) + _PAUSE_PRIOR * share
            return round(math.log(taken / (len(own) + _PAUSE_PRIOR - taken)))

        return cls(dict(counts), {word: log_odds(own) for word, own in gaps.items()}, log_odds([]))

    def weight(self, word: str, phones: Phones) -> float:
        """Against the word's commonest pronunciation, with one use added to each."""
        own = self.counts.get(word, {})
        return _WEIGHT * math.log((own.get(phones, 0) + 1) / (max(own.values(), default=0) + 1))

    def pause(self, word: str) -> tuple[float, float]:
        """The log weights of taking and of skipping the pause. Even odds give a half to each."""
        odds, half = self.pauses.get(word, self.usual_pause), -math.log(2)
        take, skip = (-math.log1p(math.exp(sign * odds)) for sign in (-1, 1))
        return half + _WEIGHT * (take - half), half + _WEIGHT * (skip - half)

    def stored(self) -> dict[str, Any]:
        counts = [[word, n, *said] for word, own in self.counts.items() for said, n in own.items()]
        return {"counts": counts, "pauses": list(self.pauses.items()), "usual": self.usual_pause}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "PronunciationProbabilities":
        counts = defaultdict[str, dict[Phones, int]](dict)
        for word, count, *phones in stored["counts"]:
            counts[word][tuple(phones)] = count
        habits = cls(dict(counts), dict(stored["pauses"]), stored["usual"])
        odds = habits.usual_pause, *habits.pauses.values()
        if not all(abs(n) < 100 for n in odds) or not all(
            0 < r[1] < 2**63 for r in stored["counts"]
        ):
            raise ValueError("its counts of pronunciations or pauses are out of range")
        return habits
