"""Every setting of a speech model. It imports little, since `mrhmm --help` is made from it."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mrhmm_jax.errors import InputError, check_choice, check_count, check_number
from mrhmm_jax.speech.frontend.names import ALIGNED_RATE, ENERGY, SPEAKER, own_outputs
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.families import FAMILIES, PLAIN
from mrhmm_jax.speech.recipes.family import Family, Tracks

# The most that a model file may hold, or a family's constructor take.
_MOST_DEGREE, _MOST_LAG, _MOST_BINS, _MOST_SPLICE = 16, 10_000, 32, 10


def _setting(
    default: Any,
    group: str,
    help: str,
    *choices: str,
    least: float | None = 0,
    most: float | None = None,
) -> Any:
    metadata = {"group": group, "help": help, "choices": choices, "least": least, "most": most}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Recipe:
    """How a speech model is to be trained and decoded.

    None stands for a default that depends on the corpus or the family.

    Args:
        family: Names joined by +, a `Family`, or a list of either. It is kept as the names.
        front_end: The fields of a `FrontEnd` that differ from the corpus's defaults.
        families: Those of your own, for names to refer to. Any given as `family` join them.
        settings: Values for the settings that they declare. `but` takes these by name too.
    """

    family: Any = "hmm"
    _: KW_ONLY
    front_end: Mapping[str, Any] = field(default_factory=dict, hash=False)
    families: tuple[Family, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False)

    outputs: str | None = _setting(None, "baseline", "the track that the states describe (cepstra)")
    units: str | None = _setting(None, "baseline", "what has a model", "words", "phones")
    states: int | None = _setting(None, "baseline", "states in a word or a phone", least=1)
    silence_states: int | None = _setting(None, "baseline", "states in the optional silence")
    tied_states: int | None = _setting(None, "baseline", "states in all after ML-SSS; 0 for none")
    cross_word: bool | None = _setting(None, "baseline", "contexts reach into the next word")
    positions: bool | None = _setting(
        None, "baseline", "ML-SSS may ask a phone's place in its word"
    )
    phone_classes: bool | None = _setting(
        None, "baseline", "ML-SSS starts each split from a class of like phones"
    )
    realign: int | None = _setting(
        None, "baseline", "rounds of Viterbi training and tying; 0 for Baum-Welch", most=10
    )
    segmental: bool | None = _setting(
        None, "baseline", "find boundaries with one state a phone, and hold training to them"
    )
    from_boundaries: bool = _setting(
        False, "baseline", "hold training to the corpus's timed labels, where it has any"
    )
    splice: int | None = _setting(
        None, "baseline", "frames on each side to project by LDA; 0 for deltas", most=_MOST_SPLICE
    )
    habits: bool | None = _setting(None, "baseline", "learn the odds of pauses and pronunciations")
    phrases: bool | None = _setting(None, "baseline", "train on utterances cut at their pauses")
    mixtures: int | None = _setting(None, "baseline", "Gaussians in a state", least=1)
    covariance: str = _setting("diag", "baseline", "kind of covariance", "diag", "full")
    variance_floor: float = _setting(0.01, "baseline", "as a share of each column's variance")
    shrinkage: float | None = _setting(None, "baseline", "prior on the covariances, in frames")
    iterations: int = _setting(4, "baseline", "EM iterations in each stage", least=1)
    tolerance: float | None = _setting(None, "baseline", "iterate until the relative gain is less")
    afresh: bool = _setting(False, "baseline", "after tuning, train on all speakers from the start")
    seed: int = _setting(0, "baseline", "seed of every random choice")

    aux: tuple[str, ...] | None = _setting(None, "family", "auxiliary tracks, with commas between")
    ridge: float | None = _setting(None, "family", "prior on slopes, in frames; chosen if unset")
    ridge_by: str = _setting(
        "held-out", "family", "choose one ridge, or one for each output", "held-out", "evidence"
    )
    degree: int | None = _setting(
        None, "family", "highest power of each regressor", least=1, most=_MOST_DEGREE
    )
    regress: str = _setting("all", "family", "the outputs that regress", "all", "deltas")
    hide: bool = _setting(False, "family", "aux-*: marginalise the aux tracks after training")
    bins: int = _setting(
        3, "family", "aux-discrete: at most so many values", least=2, most=_MOST_BINS
    )
    rate: str | None = _setting(
        None, "family", "hyp, oracle (sees the answer), enrate or any track"
    )
    modes: int = _setting(3, "family", "values of the hidden mode", least=1)
    freeze_variances: bool = _setting(False, "family", "keep the baseline's variances")
    lag: int = _setting(7, "family", "frames back to the earlier frame", least=1, most=_MOST_LAG)
    output_weight: float = _setting(0.2, "family", "sphmm: w_o", most=1)
    transition_weight: float = _setting(1.0, "family", "sphmm: w_t", most=1)
    arcs: str = _setting(
        "printed", "family", "phmm, sphmm: form of the arcs", "printed", "normalised"
    )
    arc_lag: int = _setting(
        1, "family", "phmm, sphmm: frames back to the arcs' frame", most=_MOST_LAG
    )
    jacobian: str = _setting(
        "exact", "family", "warped: a flow, or one of the paper's estimates",
        "exact", "pseudo-inverse", "regression", "reverse-regression", "covariance",
    )  # fmt: skip
    scales: tuple[str, ...] = _setting(
        ("linear", "0.2", "0.6"), "family", "warped: filter banks beside mel, as linear or an alpha"
    )
    speaker_prior: float = _setting(100.0, "family", "adapted: pull to the identity, in frames")
    warp_silence: bool | None = _setting(None, "family", "adapted: silence has a say in the warps")
    adaptation: bool = _setting(True, "family", "best, aligner: adapt to each speaker")
    recipe: str | None = _setting(None, "family", "best: these parts, joined by +; choose nothing")
    budget: float = _setting(4.0, "family", "best: most minutes on two cores to spend on choosing")
    patience: int | None = _setting(
        None, "family", "best: stop when so many changes in a row have not helped", least=1
    )

    language_weight: float | None = _setting(
        None, "decoding", "tuned on held-out speakers if unset"
    )
    insertion_penalty: float | None = _setting(None, "decoding", "for each word", least=None)
    beam: float = _setting(200.0, "decoding", "width of the search at weight 10, in nats", least=1)
    max_active: int | None = _setting(None, "decoding", "most paths in a frame (10000)", least=1)
    nbest: int = _setting(50, "decoding", "hypotheses to rescore", least=1)
    rescore: bool = _setting(False, "decoding", "rescore the plain HMM's lists with any family")
    refine: bool | None = _setting(
        None, "decoding", "align: move each boundary to the nearest change in the spectrum"
    )
    score: str = _setting(
        "words", "decoding", "what errors are counted in", "words", "characters", "syllables"
    )

    def __post_init__(self) -> None:
        self._check_families()
        for each in SETTINGS:
            name, value, least = each.name, getattr(self, each.name), each.metadata["least"]
            if value is None:
                continue
            kind = setting_type(name)
            if each.metadata["choices"]:
                check_choice(name, value, each.metadata["choices"])
            elif kind is int:
                check_count(name, value, least)
            elif kind is float:
                check_number(name, abs(value) if least is None else value)
                if least is not None and value < least:
                    raise InputError(f"{name} must be at least {least}, not {value}")
            elif kind is tuple:
                object.__setattr__(self, name, (value,) if isinstance(value, str) else tuple(value))
            if (most := each.metadata["most"]) is not None and value > most:
                raise InputError(f"{name} must be at most {most:,}, not {value}")
        check_number("variance_floor", self.variance_floor, above=0)

    def _check_families(self) -> None:
        is_one = isinstance(self.family, str) or not isinstance(self.family, Sequence)
        named = [self.family] if is_one else self.family
        for each in (each for each in named if not isinstance(each, str | Family)):
            raise InputError(f"a family is a name or a `Family`, not a {type(each).__name__}")
        records = [*self.families, *(each for each in named if isinstance(each, Family))]
        own = {each.name: each for each in records if FAMILIES.get(each.name) is not each}
        for name, family in own.items():
            if name in FAMILIES:
                raise InputError(f"a built-in family is called {name}; give yours another name")
            for setting, default in family.settings.items():
                usual = getattr(Recipe, setting, None) if setting in _FIELDS else None
                if setting in _NO_SETTING or (usual is not None and default not in (None, usual)):
                    raise InputError(
                        f"{name}: every recipe has a {setting}; call yours something else, or "
                        "give it the default None to take the recipe's"
                    )
        names = "+".join(getattr(each, "name", each) for each in named)
        object.__setattr__(self, "family", names)
        object.__setattr__(self, "families", tuple(own.values()))
        for name in names.split("+"):
            self.family_called(name)
        for name in () if self.recipe is None else self.recipe.split("+"):
            plain = [each.name for each in (*FAMILIES.values(), *own.values()) if not each.preset]
            check_choice("each part of the recipe", name, plain)
        for name in self.settings.keys() - self.own_settings.keys():
            raise InputError(f"there is no setting called {name!r}")

    def family_called(self, name: str) -> Family:
        known = FAMILIES | {each.name: each for each in self.families}
        check_choice("each part of the family", name, known)
        return known[name]

    @property
    def own_settings(self) -> dict[str, Any]:
        """The defaults of the settings that only a user's families have."""
        declared = (item for each in self.families for item in each.settings.items())
        return {name: default for name, default in declared if name not in _FIELDS}

    @property
    def named(self) -> tuple[Family, ...]:
        """The families as they are written. The first brings its base, if it has one."""
        named = [self.family_called(name) for name in self.family.split("+")]
        base = self.but(family=named[0].base).named if named[0].base else ()
        return tuple(dict.fromkeys([*base, *named]))

    @property
    def parts(self) -> tuple[Family, ...]:
        """In the order in which they are added: ours as `FAMILIES` has them, yours as written."""
        named = [each for each in self.named if each is not PLAIN]
        ours = (each for each in FAMILIES.values() if each in named)
        parts = [each if each in self.families else next(ours) for each in named]
        by_likelihood = [each for each in parts if not each.retrain] or [PLAIN]
        return (*by_likelihood, *(each for each in parts if each.retrain))

    @property
    def likelihood_parts(self) -> tuple[Family, ...]:
        return tuple(each for each in self.parts if not each.retrain)

    @property
    def parts_after_fmllr(self) -> tuple[Family, ...]:
        """Those that are trained on adapted frames, and decode in a pass of their own."""
        parts = self.likelihood_parts
        adapting = (n for n, each in enumerate(parts, 1) if SPEAKER in each.aux_in(self))
        return parts[next(adapting, len(parts)) :]

    @property
    def trains_on_labels(self) -> bool:
        """Whether each frame is held to one state, as in Viterbi training."""
        return bool(self.realign or self.segmental or self.from_boundaries)

    @property
    def rescores(self) -> bool:
        return self.rescore or any(each.rescores for each in self.parts)

    @property
    def tracks(self) -> Tracks:
        """Those that training reads. This and what follows need a recipe through `for_corpus`."""
        read = (name for e in self.parts for name in (*e.outputs_in(self), *e.aux_in(self)))
        return tuple(dict.fromkeys([str(self.outputs), *read, ENERGY]))

    @property
    def deltas(self) -> int:
        return (own_outputs(str(self.outputs)) or FrontEnd(**self.front_end)).deltas

    @property
    def sees_the_answer(self) -> bool:
        named = (self.rate,) if self.rate else self.aux or ()
        return "oracle" in named and ALIGNED_RATE in self.tracks

    @property
    def code(self) -> dict[str, Any]:
        """The user's functions and classes that its model's file may name."""
        return {name: own for each in self.families for name, own in each.code.items()}

    @property
    def fingerprint(self) -> str:
        from mrhmm_jax.speech.recipes.user_code import fingerprint

        return fingerprint([self.as_dict(), self.named])

    def as_dict(self) -> dict[str, Any]:
        """Plain values, as results and model files record them."""
        fields = {name: getattr(self, name) for name in _FIELDS if name not in _ONLY_FOR_OWN}
        own = {name: value for e in self.named for name, value in e.settings_in(self).items()}
        own = {name: own[name] for name in self.own_settings if name in own}
        return fields | {"front_end": dict(self.front_end)} | ({"settings": own} if own else {})

    def but(self, **changes: Any) -> "Recipe":
        """A copy of the recipe with some settings changed.

        Args:
            **changes: Its fields, or the settings of a family of your own.

        Returns:
            The new recipe.
        """
        own = {name: changes.pop(name) for name in list(changes) if name not in _FIELDS}
        settings = {**changes.pop("settings", self.settings), **own}
        return dataclasses.replace(self, settings=settings, **changes)

    def filled(self, **defaults: Any) -> "Recipe":
        """The recipe with these values for the settings that it leaves open."""
        return self.but(**{name: v for name, v in defaults.items() if getattr(self, name) is None})


SETTINGS = tuple(each for each in dataclasses.fields(Recipe) if each.metadata)
Recipe.__doc__ = inspect.cleandoc(Recipe.__doc__ or "") + "".join(
    f"\n    {each.name}: {each.metadata['help']}"
    + f" ({', '.join(each.metadata['choices'])})" * bool(each.metadata["choices"])
    for each in SETTINGS
)
_FIELDS = tuple(each.name for each in dataclasses.fields(Recipe))
_ONLY_FOR_OWN = "families", "settings"
_NO_SETTING = ("family", "front_end", "context", *_ONLY_FOR_OWN)


def setting_type(name: str) -> type:
    if name == "family":
        return str
    declared = str(Recipe.__annotations__[name]).removeprefix("<class '")
    return next(
        kind for kind in (bool, int, float, tuple, str) if declared.startswith(kind.__name__)
    )
