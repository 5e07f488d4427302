"""The conditional, partly hidden and smoothed partly hidden models (Ogawa 2003)."""

from typing import Any, Literal, Unpack

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mrhmm_jax.core.em import maximise
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.core.freezing import frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_choice, check_count, check_number
from mrhmm_jax.families.partly_hidden.arcs import NormalisedArcs, PrintedArcs
from mrhmm_jax.families.partly_hidden.outputs import SmoothedEmission
from mrhmm_jax.families.plain import ChainOptions, plain_hmm
from mrhmm_jax.gaussian.base import on_gaussians
from mrhmm_jax.gaussian.covariances import Full
from mrhmm_jax.gaussian.initialise import unit_gaussians
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import Wrapper, map_gaussians
from mrhmm_jax.pytrees import as_float, outermost, replace
from mrhmm_jax.queries.cores import expectation
from mrhmm_jax.validation import MAX_LAG, check_data

ArcForm = Literal["printed", "normalised"] | None


def partly_hidden_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    lag: int = 7,
    output_weight: float = 0.2,
    transition_weight: float = 1.0,
    arcs: ArcForm = "printed",
    arc_lag: int = 1,
    arc_shrinkage: float | None = None,
    **options: Unpack[ChainOptions],
) -> HMM:
    """Build a smoothed partly hidden Markov model (Ogawa and Kobayashi 2003).

    This is `add_history` on a new Gaussian-mixture HMM, with full covariances by default.

    Args:
        key: A JAX random key.
        data: The sequences that give the model its units and its starting values.
        states: The number of states.
        lag: The outputs regress on the frame this far back.
        output_weight: $w_o$, from 0 to 1.
        transition_weight: $w_t$, from 0 to 1.
        arcs: "printed", "normalised" or None, as for `add_history`.
        arc_lag: As for `add_history`.
        arc_shrinkage: As for `add_history`.
        **options: `mixtures`, `covariance`, `topology`, `variance_floor` and `transition_prior`, as
            for `regression_hmm`; `ridge` and `shrinkage`, as for `add_history`.

    Returns:
        An untrained model, for `fit`.
    """
    options.setdefault("covariance", "full")
    return add_history(
        plain_hmm(key, data, states, **options),
        data,
        lag=lag,
        output_weight=output_weight,
        transition_weight=transition_weight,
        arcs=arcs,
        arc_lag=arc_lag,
        shrinkage=options.get("shrinkage"),
        ridge=options.get("ridge"),
        arc_shrinkage=arc_shrinkage,
    )


def add_history(
    model: HMM,
    data: Sequences,
    *,
    lag: int = 7,
    output_weight: float = 0.2,
    transition_weight: float = 1.0,
    arcs: ArcForm = "printed",
    arc_lag: int = 1,
    covariance: Literal["diag", "full"] | None = None,
    shrinkage: float | None = None,
    ridge: float | None = None,
    arc_shrinkage: float | None = None,
) -> HMM:
    r"""Make the outputs and arcs depend on earlier frames (Ogawa and Kobayashi 2003, equation 2).

    State $i$, and the step from it to $j$, get the log scores

    $$
    w_o \log p(x_t \mid x_{t-N}, i) + (1 - w_o) \log p(x_t \mid i)
    $$

    $$
    \log a_{ij} + w_t (\log c_{ij}(x_{t-1}) - \log b_i(x_{t-1}))
    $$

    where $c_{ij}$ is a Gaussian of the frames before that arc. The score is a density only if each
    weight is 0 or 1, and with "printed" arcs only if $w_t = 0$. Otherwise the model cannot be
    sampled, and has no standard errors.

    Args:
        model: A model built on Gaussian mixtures.
        data: The sequences that it is to be trained on.
        lag: $N$. The outputs regress on the frame this far back.
        output_weight: $w_o$, from 0 (the HMM's emission) to 1 (the regression alone).
        transition_weight: $w_t$, likewise for the arcs.
        arcs: "printed" is the paper's form, in which $b_i$ is one Gaussian. "normalised" has
            $b_i = \sum_j a_{ij} c_{ij}$. None keeps the model's own arcs, which is the same as
            $w_t = 0$ and cheaper.
        arc_lag: The step out of frame t depends on frame t - `arc_lag`.
        covariance: "full" converts a diagonal model.
        shrinkage: Frames' worth of pooled variance in each covariance. By default the number of
            outputs, or the model's own if that is more.
        ridge: Frames' worth of prior that holds the regression at zero, with a like default.
        arc_shrinkage: Frames' worth of its state's Gaussian in each arc's. By default, one for each
            parameter of that Gaussian.

    Returns:
        The extended model, for `fit`.
    """
    data = check_data(model, data)
    check_count("lag", lag)
    check_count("arc_lag", arc_lag, least=0)
    check_number("lag", lag, most=MAX_LAG)
    check_number("arc_lag", arc_lag, most=MAX_LAG)
    check_number("output_weight", output_weight, most=1)
    check_number("transition_weight", transition_weight, most=1)
    if arcs is not None:
        check_choice("arcs", arcs, ("printed", "normalised"))
    if covariance is not None:
        check_choice("covariance", covariance, ("diag", "full"))
    priors = {"shrinkage": shrinkage, "ridge": ridge, "arc_shrinkage": arc_shrinkage}
    for name, value in priors.items():
        check_number(name, 0 if value is None else value)
    if outermost(SmoothedEmission, model):
        raise InputError("this model already depends on an earlier frame")
    if arcs is not None and (model.stationary or model.topology.memory > 1):
        raise InputError("with durations or a stationary start, pass arcs=None")
    if data.lengths.max() <= lag:
        raise InputError(f"no sequence is longer than the lag of {lag} frames")

    plain = map_gaussians(model, lambda one: _with_shrinkage(_as(covariance, one), shrinkage))
    result = replace(model, emission=_smoothed(plain.emission, lag, output_weight, ridge))
    check_data(result, data)
    if arcs is None:
        return result
    transitions: Any = _printed_arcs(plain, transition_weight, arc_lag, arc_shrinkage)
    if arcs == "normalised":
        transitions = _normalised(replace(model, transitions=transitions), data)
    return replace(result, transitions=transitions)


def _as(covariance: str | None, mixture: GaussianMixture) -> GaussianMixture:
    is_full = isinstance(mixture.covariance, Full)
    if covariance == "diag" and is_full:
        raise InputError("this model has full covariances, which cannot be made diagonal")
    if covariance != "full" or is_full:
        return mixture
    shear = as_float(np.zeros((*mixture.means.shape, mixture.means.shape[-1])))
    priors = replace(mixture.priors, ridge=as_float(np.median(mixture.priors.ridge)))
    return replace(mixture, covariance=Full(mixture.covariance.log_scales(), shear), priors=priors)


def _strength(given: float | None, own: Array, mixture: GaussianMixture) -> float:
    return max(float(np.median(own)), mixture.means.shape[-1]) if given is None else given


def _with_shrinkage(mixture: GaussianMixture, given: float | None) -> GaussianMixture:
    shrinkage = as_float(_strength(given, mixture.priors.shrinkage, mixture))
    return replace(mixture, priors=replace(mixture.priors, shrinkage=shrinkage))


def _smoothed(plain: Emission, lag: int, weight: float, ridge: float | None) -> Emission:
    if isinstance(plain, Wrapper):
        return plain.around(_smoothed(plain.emission, lag, weight, ridge))

    def lagged(mixture: GaussianMixture) -> GaussianMixture:
        priors, dim = mixture.priors, mixture.means.shape[-1]
        zeros = np.zeros((*mixture.means.shape, dim))
        return replace(
            mixture,
            coefficients=as_float(np.concatenate([mixture.coefficients, zeros], -1)),
            active=as_float(np.concatenate([mixture.active, np.ones(dim)])),
            priors=replace(priors, ridge=as_float(_strength(ridge, priors.ridge, mixture))),
            lag=lag,
            centring=None,
        )

    conditional = on_gaussians(plain).map_gaussians(lagged)
    return SmoothedEmission(conditional, plain, as_float(weight), lag, weighs_priors=True)


def _printed_arcs(model: HMM, weight: float, lag: int, shrinkage: float | None) -> PrintedArcs:
    """Every c_ij starts equal to b_i, which leaves the arcs as they are."""
    dim, exits = len(model.output_units), model.transitions.usual_exits().shape[0]
    by_state = unit_gaussians(model, model.states, dim)
    if shrinkage is None:
        shrinkage = by_state.parameter_count() // model.states
    return PrintedArcs(
        base=model.transitions,
        by_arc=unit_gaussians(model, exits * model.states, dim),
        by_state=by_state,
        weight=as_float(weight),
        shrinkage=as_float(shrinkage),
        lag=lag,
    )


def _normalised(model: HMM, data: Sequences) -> NormalisedArcs:
    """Gradient steps are slow to find the Gaussians, so one step of the printed form does."""
    statistics = expectation(model, data)[1]
    fitted: Any = maximise(model, statistics, frozen_leaves(model, None)).transitions
    return NormalisedArcs(
        base=fitted.base,
        by_arc=fitted.by_arc,
        by_state=fitted.by_state,
        weight=fitted.weight,
        shrinkage=fitted.shrinkage,
        lag=fitted.lag,
    )
