"""From words to the tied states that model them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Int

from mrhmm_jax.errors import InputError, listed
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.recognition.tying import WORD_EDGE, Context, Tying

Chain = list[tuple[Context, tuple[int, ...]]]  # Each phone of a pronunciation, with its states.


@dataclass(frozen=True, eq=False)
class Inventory:
    """The first `silence_states` states are silence. Contexts do not cross words."""

    lexicon: Lexicon
    tying: Tying
    silence_states: int
    _paths: dict[Context, tuple[int, ...]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.lexicon.phones) - set(self.tying.roots)):
            raise InputError(f"the lexicon has {listed('phone', unknown)}, which the model lacks")

    @classmethod
    def untied(cls, lexicon: Lexicon, states: int, silence_states: int) -> "Inventory":
        return cls(lexicon, Tying.separate(lexicon.phones, states, silence_states), silence_states)

    @property
    def states(self) -> int:
        return self.tying.states

    @property
    def silence(self) -> tuple[int, ...]:
        return tuple(range(self.silence_states))

    def chains(self, word: str) -> list[Chain]:
        return [self._chain(variant) for variant in self.lexicon.pronunciations[word]]

    def pronunciations(self) -> dict[str, list[list[int]]]:
        return {
            word: [[state for _, path in chain for state in path] for chain in self.chains(word)]
            for word in self.lexicon.pronunciations
        }

    def phone_numbers(self) -> Int[np.ndarray, " states"]:
        """The phone to which each state belongs; -1 for silence."""
        paths = enumerate(self.tying.roots.values())
        owner = {state: number for number, path in paths for state in path}
        return np.array([owner.get(origin, -1) for origin in self.tying.origins()])

    def _chain(self, phones: Sequence[str]) -> Chain:
        padded = (WORD_EDGE, *phones, WORD_EDGE)
        contexts = list(zip(padded, padded[1:], padded[2:], strict=False))
        for context in contexts:
            if context not in self._paths:
                self._paths[context] = self.tying.path(context)
        return [(context, self._paths[context]) for context in contexts]


def whole_word_lexicon(transcripts: Iterable[Sequence[str]]) -> Lexicon:
    """Each word as its own single phone, in its first spelling."""
    spellings: dict[str, str] = {}
    for words in transcripts:
        for word in words:
            spellings.setdefault(word_key(word), word)
    return Lexicon({word: [[word]] for word in sorted(spellings.values())})
