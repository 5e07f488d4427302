"""The built-in families, in the order in which they are added to a model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import mrhmm_jax as mr
from mrhmm_jax.speech.frontend.names import ALIGNED_RATE, SPEAKER
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes import additions, conflicts, presets
from mrhmm_jax.speech.recipes.family import Family, Tracks

if TYPE_CHECKING:
    from mrhmm_jax.speech.recipes.settings import Recipe

_CONTINUOUS_AUXILIARY = "continuous auxiliary variables"


def _rate(recipe: Recipe) -> Tracks:
    names = (recipe.rate,) if recipe.rate else recipe.aux or ("hyp",)
    return tuple(ALIGNED_RATE if name in ("hyp", "oracle") else name for name in names)


def _auxiliary_conflicts(recipe: Recipe) -> str | None:
    """Continuous auxiliary variables take over any regression that is there."""
    own = next(each for each in recipe.parts if each.group == _CONTINUOUS_AUXILIARY)
    tracks, later = set(own.aux_in(recipe)), recipe.parts[recipe.parts.index(own) + 1 :]
    for other in (each for each in later if each.models_aux or each is NETWORK):
        if shared := ", ".join(sorted(tracks & set(other.aux_in(recipe)))):
            return f"{other.name} cannot use {shared}, which an earlier part models"
    regressors = set(MR.aux_in(recipe)) if MR in recipe.parts else set()
    if not own.regresses:
        return (
            f"{own.name} needs tracks on which mr does not regress" if tracks & regressors else None
        )
    if RATE_REG in recipe.parts:
        return f"{own.name} and rate-reg would both regress; choose one"
    if regressors and ((recipe.degree or 1) > 1 or not tracks <= regressors):
        return f"{own.name} needs mr to be of degree 1 and on the same --aux tracks"
    if VARIANCE in recipe.parts and recipe.hide:
        return f"--hide cannot take the tracks of {own.name} out of variances that regress"
    return None


def _warped_conflicts(recipe: Recipe) -> str | None:
    if recipe.jacobian == "exact":
        return None
    for other in (e for e in recipe.parts if e in (APPENDED, RATE_REG, SEMI_TIED, ADAPTED)):
        return f"{other.name} goes with warped only under --jacobian exact"
    if recipe.splice:
        return "warped goes with a splice only under --jacobian exact"
    if recipe.jacobian == "pseudo-inverse":
        from mrhmm_jax.speech.frontend.filter_banks import cepstral_matrix

        cepstral_matrix(FrontEnd(**recipe.front_end), str(recipe.outputs))
    return None


def _from_the_recipe(*names: str) -> dict[str, None]:
    return dict.fromkeys(names)


def _stephenson(name: str, help: str, dependence: str, regresses: bool) -> Family:
    return Family(
        name,
        partial(additions.auxiliary, dependence=dependence),
        help=f"{help} (Stephenson)",
        aux=("log-f0",),
        settings={"ridge": 1.0, "regress": None} if regresses else {},
        reads=("hide",),
        group=_CONTINUOUS_AUXILIARY,
        regresses=regresses,
        models_aux=True,
        conflicts=_auxiliary_conflicts,
        for_decoding=additions.hide_auxiliary,
    )


def _ogawa(name: str, help: str, settings: Tracks, **fixed: Any) -> Family:
    return Family(
        name,
        partial(additions.history, **fixed),
        help=f"{help} (Ogawa)",
        settings=_from_the_recipe("lag", "ridge", "shrinkage", *settings),
        group="earlier frames",
        conflicts_with_data=conflicts.lag_too_long,
        cost=(lambda mixtures: 3 * mixtures) if settings else None,
    )


def _shinozaki(name: str, help: str, **what: Any) -> Family:
    return Family(
        name,
        partial(additions.hidden_modes, **what),
        help=f"a hidden mode sets {help} (Shinozaki)",
        aux=_rate,
        settings=_from_the_recipe("modes"),
        reads=("rate", "aux"),
        group="hidden modes",
        rescores=True,
        models_aux=True,
        conflicts_with_data=conflicts.too_many_modes,
    )


PLAIN = Family("hmm", help="the plain Gaussian-mixture HMM")
APPENDED = Family(
    "appended",
    additions.appended,
    help="aux features appended to the cepstra",
    outputs=("low-band",),
    settings=_from_the_recipe("seed", "mixtures", "covariance", "variance_floor", "shrinkage"),
)
MR = Family(
    "mr",
    partial(additions.regression, by_phone=False),
    help="means regress on aux features (Fujinaga)",
    aux=("low-band",),
    settings={"degree": 1, "ridge": 1.0, "regress": None},
    group="regressions",
    regresses=True,
)
VARIANCE = Family(
    "variance",
    additions.variance_regression,
    help="log variances regress on aux features",
    aux=("low-band",),
    regresses=True,
    conflicts=partial(conflicts.with_full_covariance, name="variance"),
)
NETWORK = Family(
    "network",
    additions.mean_network,
    help="a small network of the aux features moves the means",
    aux=("low-band",),
    # The units are nearly collinear, and with no ridge their slopes grow large and cancel.
    settings={"seed": None, "ridge": 1.0},
    regresses=True,
    conflicts=conflicts.seed_too_large,
)
RATE_REG = Family(
    "rate-reg",
    partial(additions.regression, by_phone=True),
    help="cubic regression on the speaking rate, tied within a phone (Shinozaki)",
    aux=_rate,
    settings={"degree": 3, "ridge": 1.0, "regress": None},
    reads=("rate", "aux"),
    group="regressions",
    rescores=True,
    regresses=True,
)
SEMI_TIED = Family(
    "semi-tied",
    lambda model, data: mr.add_affine(model, data),
    help="one learned linear warp of the cepstra (MLLT)",
    conflicts=partial(conflicts.with_full_covariance, name="semi-tied"),
)
ADAPTED = Family(
    "adapted",
    additions.fmllr,
    help="an affine warp for each speaker (fMLLR), found at test time from a first pass",
    aux=lambda recipe: (SPEAKER,),
    settings=_from_the_recipe("speaker_prior", "warp_silence"),
    conflicts=lambda recipe: None if recipe.speaker_prior else "speaker_prior must be above 0",
)
_ARCS = "arcs", "arc_lag"
_BUILT_IN = (
    PLAIN,
    APPENDED,
    MR,
    _stephenson(
        "aux-joint", "aux features modelled in each state, and regressed on", "joint", True
    ),
    _stephenson("aux-separate", "aux features modelled in each state", "separate", False),
    _stephenson(
        "aux-independent",
        "aux features modelled apart from the states, and regressed on",
        "independent",
        True,
    ),
    Family(
        "aux-discrete",
        additions.discrete_auxiliary,
        help="a set of Gaussians for each value or bin of one aux feature (Stephenson)",
        aux=("log-f0",),
        settings=_from_the_recipe("bins"),
        reads=("hide",),
        models_aux=True,
        conflicts_with_data=conflicts.not_one_column,
        for_decoding=additions.hide_auxiliary,
    ),
    RATE_REG,
    _ogawa("conditional", "means regress on an earlier frame", (), output_weight=1.0, arcs=None),
    _ogawa(
        "phmm",
        "outputs and arcs depend on earlier frames",
        _ARCS,
        output_weight=1.0,
        transition_weight=1.0,
    ),
    _ogawa(
        "sphmm", "the PHMM smoothed with the HMM", (*_ARCS, "output_weight", "transition_weight")
    ),
    VARIANCE,
    NETWORK,
    _shinozaki("hm-mw", "the mixture weights", weights=True, transitions=False),
    _shinozaki("hm-trp", "the transitions", weights=False, transitions=True),
    _shinozaki("hm-hmm", "both", weights=True, transitions=True),
    Family(
        "warped",
        additions.warped,
        help="each state scores the frame in its own space (Mokbel)",
        aux=lambda recipe: additions.views(str(recipe.outputs), recipe.jacobian, recipe.scales),
        settings=_from_the_recipe("jacobian", "scales"),
        conflicts=_warped_conflicts,
    ),
    SEMI_TIED,
    ADAPTED,
    Family(
        "mmi",
        help="discriminative training",
        retrain=additions.mmi,
        cost=lambda mixtures: 3 + mixtures,
    ),
    Family(
        "best",
        help="the parts and the size that do best on held-out training speakers",
        reads=("adaptation", "recipe", "budget", "patience"),
        preset=presets.first_guess,
        trials=presets.trials,
    ),
    Family(
        "aligner",
        help="the recipe that places phone boundaries best",
        reads=("adaptation",),
        preset=presets.aligner,
    ),
)
FAMILIES = {each.name: each for each in _BUILT_IN}
