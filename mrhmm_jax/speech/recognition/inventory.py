"""From words to the tied states that model them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from jaxtyping import Int

from mrhmm_jax.errors import InputError, listed
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.text import word_key
from mrhmm_jax.speech.recognition.pronunciation_probabilities import (
    Phones,
    PronunciationProbabilities,
)
from mrhmm_jax.speech.recognition.search.network import CLOSED, Edge, Path, Variant, pause_weights
from mrhmm_jax.speech.recognition.tying import FIRST, INNER, LAST, ONLY, WORD_EDGE, Triphone, Tying

Phone = tuple[Triphone | None, Path]  # With its states. Silence has no context.
Chain = list[Phone]

UNKNOWN_SPEECH = "<unk>"  # A phone whose state is one past the last, which only aligners know.
_LEAST_UNKNOWN_FRAMES = 6


@dataclass(frozen=True, eq=False)
class Inventory:
    """The first `silence_states` states are silence.

    With `cross_word`, a word's outer phones hear its neighbours', unless a pause parts them.
    """

    lexicon: Lexicon
    tying: Tying
    silence_states: int
    cross_word: bool = False
    habits: PronunciationProbabilities = field(default_factory=PronunciationProbabilities)
    _paths: dict[Triphone, tuple[int, ...]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if unknown := sorted(
            set(self.lexicon.phones) - {*self.tying.roots, UNKNOWN_SPEECH, *self._silent}
        ):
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

    def knowing(self, transcripts: Sequence[Sequence[str]]) -> tuple[Lexicon, list[str]]:
        """A lexicon with every word of these, and the words that it takes for unknown speech."""
        lexicon = self.lexicon.with_words(word for words in transcripts for word in words)
        if missing := lexicon.missing(transcripts):
            unknown = dict.fromkeys(missing, ((UNKNOWN_SPEECH,),))
            lexicon = Lexicon(lexicon.pronunciations | unknown, marks=lexicon.marks)
        return lexicon, missing

    def is_silence(self, word: str) -> bool:
        return bool(self._silent) and all(map(self._silent.issuperset, self.lexicon.entry(word)[1]))

    def spoken(self, words: Iterable[str]) -> tuple[str, ...]:
        """A respelt transcript as it would be recognised: no silences, and no variant marks."""
        return tuple(self.lexicon.entry(word)[0] for word in words if not self.is_silence(word))

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        return self.spoken(self.lexicon.pronunciations)

    def variants(self, word: str) -> list[Phones]:
        """`word` is in the lexicon's spelling, and may name one variant."""
        return list(dict.fromkeys(map(self._without_pauses, self.lexicon.entry(word)[1])))

    def chains(self, word: str) -> list[Chain]:
        """Between pauses."""
        return [self.chain(variant) for variant in self.variants(word)]

    def chain(self, phones: Phones, left: str = WORD_EDGE, right: str = WORD_EDGE) -> Chain:
        padded = (left, *phones, right)
        places = [ONLY] if len(phones) == 1 else [FIRST, *[INNER] * (len(phones) - 2), LAST]
        return [
            (None, self.silence) if context[1] in self._silent else (context, self._path(context))
            for context in zip(padded, padded[1:], padded[2:], places, strict=False)
        ]

    def as_neighbour(self, phone: str) -> str:
        """What the next or the last word hears of a word's outer phone."""
        return phone if self.cross_word else WORD_EDGE

    def weight(self, word: str, phones: Phones) -> float:
        sounds = tuple(phone for phone in phones if phone not in self._silent)
        return self.habits.weight(self.lexicon.entry(word)[0], sounds)

    def pause(self, word: str | None) -> tuple[float, float]:
        """The log weights to take and to skip the silence after a word, or else at the start."""
        if not self.silence_states:
            return pause_weights(0.0)
        return (
            pause_weights(0.5) if word is None else self.habits.pause(self.lexicon.entry(word)[0])
        )

    def paths(self, word: str) -> list[list[int]]:
        return [[state for _, path in chain for state in path] for chain in self.chains(word)]

    def pronunciations(self) -> dict[str, list[list[int]]]:
        return {word: self.paths(word) for word in self.vocabulary}

    def searchable(self) -> dict[str, list[Variant]]:
        """The words with their weights, and with their outer phones in every context."""
        said = {word: self.variants(word) for word in self.vocabulary}
        lefts, rights = (
            sorted({WORD_EDGE, *(phones[end] for own in said.values() for phones in own)})
            for end in (-1, 0)
        )

        @cache
        def head(phone: str, second: str) -> Edge:
            return Edge(phone, {left: self._path((left, phone, second, FIRST)) for left in lefts})

        @cache
        def tail(before: str, phone: str, place: str) -> Edge:
            return Edge(
                phone, {right: self._path((before, phone, right, place)) for right in rights}
            )

        def parts(phones: Phones) -> list[tuple[Path, Edge, Edge]]:
            paths = [path for _, path in self.chain(phones)]
            if not self.cross_word:
                return [(sum(paths, ()), CLOSED, CLOSED)]
            if len(phones) == 1:
                return [((), Edge(phones[0], {e: ()}), tail(e, phones[0], ONLY)) for e in lefts]
            return [(sum(paths[1:-1], ()), head(*phones[:2]), tail(*phones[-2:], LAST))]

        return {
            word: [
                Variant(*each, self.weight(word, phones), self.pause(word))
                for phones in own
                for each in parts(phones)
            ]
            for word, own in said.items()
        }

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

    def _path(self, context: Triphone) -> Path:
        if context[1] == UNKNOWN_SPEECH and context[1] not in self.tying.roots:
            return (self.states,) * _LEAST_UNKNOWN_FRAMES
        if context not in self._paths:
            self._paths[context] = self.tying.path(context)
        return self._paths[context]


def whole_word_lexicon(transcripts: Iterable[Sequence[str]]) -> Lexicon:
    """Each word as its own single phone, in its first spelling."""
    spellings: dict[str, str] = {}
    for words in transcripts:
        for word in words:
            spellings.setdefault(word_key(word), word)
    return Lexicon({word: [[word]] for word in sorted(spellings.values())})
