"""From words to the tied states that model them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Int

from mrhmm_jax.errors import InputError, listed
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.recognition.tying import WORD_EDGE, Context, Tying

# Each phone of a pronunciation, with its states. Silence has no context.
Chain = list[tuple[Context | None, tuple[int, ...]]]


@dataclass(frozen=True, eq=False)
class Inventory:
    """The first `silence_states` states are silence. Contexts do not cross words."""

    lexicon: Lexicon
    tying: Tying
    silence_states: int
    _paths: dict[Context, tuple[int, ...]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.lexicon.phones) - set(self.tying.roots) - self._silent):
            raise InputError(f"the lexicon has {listed('phone', unknown)}, which the model lacks")

    @classmethod
    def untied(cls, lexicon: Lexicon, states: int, silence_states: int) -> "Inventory":
        phones = [p for p in lexicon.phones if not (silence_states and p in lexicon.silences)]
        if not phones:
            raise InputError("the lexicon has no phone but silence")
        return cls(lexicon, Tying.separate(phones, states, silence_states), silence_states)

    @property
    def states(self) -> int:
        return self.tying.states

    @property
    def silence(self) -> tuple[int, ...]:
        return tuple(range(self.silence_states))

    def is_silence(self, word: str) -> bool:
        return bool(self._silent) and all(map(self._silent.issuperset, self.lexicon.entry(word)[1]))

    def spoken(self, words: Iterable[str]) -> tuple[str, ...]:
        """A respelt transcript as it would be recognised: no silences, and no variant marks."""
        return tuple(self.lexicon.entry(word)[0] for word in words if not self.is_silence(word))

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        return self.spoken(self.lexicon.pronunciations)

    def chains(self, word: str) -> list[Chain]:
        """`word` is in the lexicon's spelling, and may name one variant."""
        variants = dict.fromkeys(map(self._without_pauses, self.lexicon.entry(word)[1]))
        return [self._chain(variant) for variant in variants]

    def paths(self, word: str) -> list[list[int]]:
        return [[state for _, path in chain for state in path] for chain in self.chains(word)]

    def pronunciations(self) -> dict[str, list[list[int]]]:
        return {word: self.paths(word) for word in self.vocabulary}

    def phone_numbers(self) -> Int[np.ndarray, " states"]:
        """The phone to which each state belongs; -1 for silence."""
        paths = enumerate(self.tying.roots.values())
        owner = {state: number for number, path in paths for state in path}
        return np.array([owner.get(origin, -1) for origin in self.tying.origins()])

    @cached_property
    def _silent(self) -> frozenset[str]:
        """The lexicon's phones of silence and noise, unless the model has states for them."""
        named = self.lexicon.silences | self.lexicon.noises if self.silence_states else frozenset()
        return named.difference(self.tying.roots)

    def _without_pauses(self, phones: tuple[str, ...]) -> tuple[str, ...]:
        """HTK's lexicons end words with `sp` or `sil`, where the optional silence stands."""
        sounds = [place for place, phone in enumerate(phones) if phone not in self._silent]
        return phones[sounds[0] : sounds[-1] + 1] if sounds else phones[:1]

    def _chain(self, phones: Sequence[str]) -> Chain:
        padded = (WORD_EDGE, *phones, WORD_EDGE)
        chain: Chain = []
        for context in zip(padded, padded[1:], padded[2:], strict=False):
            if context[1] in self._silent:
                chain.append((None, self.silence))
                continue
            if context not in self._paths:
                self._paths[context] = self.tying.path(context)
            chain.append((context, self._paths[context]))
        return chain


def whole_word_lexicon(transcripts: Iterable[Sequence[str]]) -> Lexicon:
    """Each word as its own single phone, in its first spelling."""
    spellings: dict[str, str] = {}
    for words in transcripts:
        for word in words:
            spellings.setdefault(word_key(word), word)
    return Lexicon({word: [[word]] for word in sorted(spellings.values())})
