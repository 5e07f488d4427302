"""Auxiliary variables in conditional Gaussian mixtures (Stephenson 2002)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_choice, check_count
from mrhmm_jax.families.aux_columns import columns_to_model, reading_aux
from mrhmm_jax.families.auxiliary.continuous import AuxiliaryMixture
from mrhmm_jax.families.auxiliary.discrete import DiscreteAuxiliary
from mrhmm_jax.families.plain import ChainOptions, plain_hmm
from mrhmm_jax.families.regression import add_regression
from mrhmm_jax.gaussian.initialise import unit_gaussians
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import gaussians, map_gaussians
from mrhmm_jax.pytrees import as_float, map_outermost, outermost, replace
from mrhmm_jax.validation import check_data

Dependence = Literal["joint", "separate", "independent"]
Bounds = tuple[Float[np.ndarray, " values"], Float[np.ndarray, " values"]]

MAX_VALUES = 32
_SAME_VALUE = 1e-4  # In standard deviations: well above the rounding of float32.


def auxiliary_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    dependence: Dependence = "joint",
    columns: Sequence[int | str] | None = None,
    regressed: Any = None,
    **options: Unpack[ChainOptions],
) -> HMM:
    """Build an HMM of the outputs and auxiliary variables together (Stephenson et al. 2002).

    This is `add_auxiliary` on a new Gaussian-mixture HMM.

    Args:
        key: A JAX random key.
        data: The sequences that give the model its units and its starting values.
        states: The number of states.
        dependence: "joint", "separate" or "independent", as for `add_auxiliary`.
        columns: The aux columns to model; all by default.
        regressed: A `[dim]` mask of the outputs that regress; all by default.
        **options: `mixtures`, `covariance`, `topology`, `variance_floor`, `ridge`, `shrinkage` and
            `transition_prior`, as for `regression_hmm`.

    Returns:
        An untrained model, for `fit`.
    """
    model = plain_hmm(key, data, states, **options)
    return add_auxiliary(model, data, dependence=dependence, columns=columns, regressed=regressed)


def add_auxiliary(
    model: HMM,
    data: Sequences,
    *,
    dependence: Dependence = "joint",
    columns: Sequence[int | str] | None = None,
    regressed: Any = None,
    ridge: float | None = None,
) -> HMM:
    r"""Give aux columns a Gaussian density of their own (Stephenson et al. 2002).

    $$
    p(x, a \mid s) = p(a \mid s) \sum_m w_{sm} \, \mathcal{N}(x; \mu_{sm} + B_{sm} a, \Sigma_{sm})
    $$

    The columns $a$ may then hold NaN, where they are integrated out. The model starts with no
    regression and the same density in all states, so its posteriors are unchanged. One that
    regresses on the columns already keeps its coefficients.

    Args:
        model: A model built on Gaussian mixtures.
        data: The sequences that it is to be trained on.
        dependence: "joint" is the form above (the paper's equation 8). "separate" has no $B$
            (equation 9), and "independent" has one $p(a)$ for all states (equation 10).
        columns: The aux columns to model; by default, all that have no density yet.
        regressed: A `[dim]` mask of the outputs that regress; all by default.
        ridge: Replaces the model's ridge.

    Returns:
        The extended model, for `fit`.
    """
    check_choice("dependence", dependence, ("joint", "separate", "independent"))
    data = check_data(model, data)
    model = reading_aux(model, data)
    chosen = columns_to_model(model, data, columns)
    if outermost(AuxiliaryMixture, model):
        raise InputError("this model already has auxiliary variables; add all of them at once")
    adds_slopes = dependence != "separate" and not any(
        mixture.columns for mixture in gaussians(model.emission)
    )
    if adds_slopes:
        # A regression alone refuses NaN, so it is shown one frame with none.
        first = data[0]
        whole = dataclasses.replace(first, all_aux=np.nan_to_num(first.all_aux))
        slopes = add_regression(model, whole, columns=chosen, regressed=regressed, ridge=ridge)
        model = replace(slopes, aux_units=model.aux_units)
    elif regressed is not None or ridge is not None:
        raise InputError("`regressed` and `ridge` have no use here, as no regression is added")
    density = unit_gaussians(model, 1 if dependence == "independent" else model.states, len(chosen))

    def with_density(mixture: GaussianMixture) -> Emission:
        shared = set(chosen) & set(mixture.columns)
        if dependence == "separate" and shared:
            raise InputError('"separate" needs a model that does not regress on the same columns')
        if dependence != "separate" and (len(shared) < len(chosen) or mixture.degree > 1):
            raise InputError(
                "this model regresses on aux columns already; "
                "that regression must be linear and include the auxiliary variables"
            )
        return AuxiliaryMixture(replace(mixture, centring=None), density, chosen)

    model = map_gaussians(model, with_density)
    check_data(model, data)
    return model


def add_discrete_auxiliary(
    model: HMM,
    data: Sequences,
    *,
    column: int,
    values: Sequence[float] | None = None,
    bins: int | None = None,
    dependence: Literal["joint", "independent"] = "independent",
) -> HMM:
    r"""Condition the Gaussians on a discrete auxiliary variable (Stephenson et al. 2002, eq. 4).

    $$
    p(x \mid s, a = l) = \sum_m w_{sm} \, \mathcal{N}(x; \mu_{slm}, \Sigma_{slm})
    $$

    Each value $l$ starts with a copy of the components, and all share the weights. The score
    includes the probability of $l$, and is summed over $l$ wherever the column is NaN.

    Args:
        model: A model built on Gaussian mixtures.
        data: The sequences that it is to be trained on.
        column: The number of the aux column.
        values: All that the column can hold, besides NaN; by default, those that it does hold.
        bins: Cut a continuous column into this many bins of equal counts instead.
        dependence: "joint" gives each state its own probabilities of the values, and "independent"
            has one set for all.

    Returns:
        The extended model, for `fit`.
    """
    check_choice("dependence", dependence, ("joint", "independent"))
    check_count("column", column, least=0)
    data = check_data(model, data)
    model = reading_aux(model, data)
    (column,) = columns_to_model(model, data, [column])
    if outermost(DiscreteAuxiliary, model):
        raise InputError("this model already has a discrete variable; code both in one column")
    centre, spread = model.aux_units.centre[column], model.aux_units.spread[column]
    track = data.all_aux[:, column].astype(np.float64)
    seen = track[~np.isnan(track)]
    if bins is None:
        lower, upper = _around_values(np.unique(seen) if values is None else values, spread)
    elif values is None:
        lower, upper = _quantile_bins(seen, bins)
    else:
        raise InputError("give `values` or `bins`, not both")
    codes = np.searchsorted(lower, seen, "right") - 1
    for stray in seen[(codes < 0) | (seen >= upper[codes])][:1]:
        place = data.place(int((track == stray).argmax()))
        raise InputError(f"{place}: aux column {column} holds {stray:g}, which is not in `values`")
    counts = np.bincount(codes, minlength=len(lower))[:, None] + 1.0
    table = np.tile(np.log(counts / counts.sum()), model.states if dependence == "joint" else 1)
    low, high = (as_float((bound - centre) / spread) for bound in (lower, upper))
    return map_gaussians(
        model, lambda one: DiscreteAuxiliary((one,) * len(low), as_float(table), low, high, column)
    )


def _around_values(values: Any, spread: float) -> Bounds:
    try:
        distinct = np.unique(np.asarray(values, np.float64))
    except (TypeError, ValueError):
        raise InputError(f"values must be numbers, not {values!r}") from None
    if not (0 < len(distinct) <= MAX_VALUES and np.isfinite(distinct).all()):
        raise InputError(
            f"a discrete column needs 1 to {MAX_VALUES} finite values, but there are "
            f"{len(distinct)}; give `bins` to cut a continuous one"
        )
    margin = min(_SAME_VALUE * spread, np.diff(distinct).min(initial=np.inf) / 2)
    return distinct - margin, distinct + margin


def _quantile_bins(seen: Float[np.ndarray, " frames"], bins: int) -> Bounds:
    check_count("bins", bins)
    distinct, counts = np.unique(seen, return_counts=True)
    if bins > (most := min(len(distinct), MAX_VALUES)):
        raise InputError(f"this column can fill at most {most} bins, not {bins}")
    # Edges lie midway between values, where rounding cannot move a frame across them.
    below, cuts = np.cumsum(counts)[:-1], [-1]
    for edge in range(1, bins):
        nearest = int(np.abs(below - edge * len(seen) / bins).argmin())
        cuts.append(min(max(nearest, cuts[-1] + 1), len(below) - bins + edge))
    edges = [(distinct[cut] + distinct[cut + 1]) / 2 for cut in cuts[1:]]
    return np.array([-np.inf, *edges]), np.array([*edges, np.inf])


def hide_auxiliary(model: HMM) -> HMM:
    """Marginalise out a model's auxiliary variables, so that it scores the outputs alone.

    Args:
        model: A model from `add_auxiliary` or `add_discrete_auxiliary`, usually trained.

    Returns:
        The marginal model, which reads none of those aux columns.
    """
    check_is_model(model)
    if not any(outermost(kind, model) for kind in (AuxiliaryMixture, DiscreteAuxiliary)):
        raise InputError("this model has no auxiliary variable to hide; see `add_auxiliary`")

    def hidden(part: AuxiliaryMixture) -> Emission:
        return replace(part, hidden=True) if part.regresses else part.conditional

    model = map_outermost(AuxiliaryMixture, hidden, model)
    model = map_outermost(DiscreteAuxiliary, lambda part: replace(part, hidden=True), model)
    model.needs()  # Refuses a model whose means are not linear in what is hidden.
    return model
