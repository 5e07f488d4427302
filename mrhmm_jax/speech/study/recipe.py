"""Every setting of a speech model. It imports little, since `mrhmm --help` is made from it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mrhmm_jax.errors import InputError, check_choice, check_count, check_number

FAMILIES = {
    "hmm": "the plain Gaussian-mixture HMM",
    "appended": "aux features appended to the cepstra",
    "mr": "means regress on aux features (Fujinaga)",
    "aux-joint": "aux features modelled in each state, and regressed on (Stephenson)",
    "aux-separate": "aux features modelled in each state (Stephenson)",
    "aux-independent": "aux features modelled apart from the states, and regressed on (Stephenson)",
    "aux-discrete": "a set of Gaussians for each value or bin of one aux feature (Stephenson)",
    "rate-reg": "cubic regression on the speaking rate, tied within a phone (Shinozaki)",
    "conditional": "means regress on an earlier frame (Ogawa)",
    "phmm": "outputs and arcs depend on earlier frames (Ogawa)",
    "sphmm": "the PHMM smoothed with the HMM (Ogawa)",
    "variance": "log variances regress on aux features",
    "network": "a small network of the aux features moves the means",
    "hm-mw": "a hidden mode sets the mixture weights (Shinozaki)",
    "hm-trp": "a hidden mode sets the transitions (Shinozaki)",
    "hm-hmm": "a hidden mode sets both (Shinozaki)",
    "warped": "each state scores the frame in its own space (Mokbel)",
    "semi-tied": "one learned linear warp of the cepstra",
    "adapted": "an affine warp for each speaker, found at test time from a first pass",
    "mmi": "discriminative training",
    "best": "the parts and the size that do best on held-out training speakers",
}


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
    """None stands for a default that depends on the corpus or the family."""

    family: str = "hmm"
    _: KW_ONLY
    front_end: Mapping[str, Any] = field(default_factory=dict, hash=False)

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
    seed: int = _setting(0, "baseline", "seed of every random choice")

    aux: tuple[str, ...] | None = _setting(None, "family", "auxiliary tracks, with commas between")
    ridge: float | None = _setting(
        None, "family", "prior on slopes, in frames; cross-validated if unset"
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
        "exact", "pseudo-inverse", "regression", "covariance",
    )  # fmt: skip
    scales: tuple[str, ...] = _setting(
        ("linear", "0.2", "0.6"), "family", "warped: filter banks beside mel, as linear or an alpha"
    )
    speaker_prior: float = _setting(100.0, "family", "adapted: pull to the identity, in frames")
    warp_silence: bool | None = _setting(None, "family", "adapted: silence has a say in the warps")
    adaptation: bool = _setting(True, "family", "best: adapt to each speaker")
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

    def __post_init__(self) -> None:
        for part in self.family.split("+"):
            check_choice("each part of the family", part, FAMILIES)
        for part in () if self.recipe is None else self.recipe.split("+"):
            check_choice("each part of the recipe", part, [n for n in FAMILIES if n != "best"])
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

    def but(self, **changes: Any) -> "Recipe":
        return dataclasses.replace(self, **changes)

    def filled(self, **defaults: Any) -> "Recipe":
        """The recipe with these values for the settings that it leaves open."""
        return self.but(**{name: v for name, v in defaults.items() if getattr(self, name) is None})


SETTINGS = tuple(each for each in dataclasses.fields(Recipe) if each.metadata)


def setting_type(name: str) -> type:
    declared = str(Recipe.__annotations__[name]).removeprefix("<class '")
    return next(
        kind for kind in (bool, int, float, tuple, str) if declared.startswith(kind.__name__)
    )
