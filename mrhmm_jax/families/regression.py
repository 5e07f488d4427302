"""The multiple-regression HMM (Fujinaga 2001, equations 3 and 4).

    p(x | state s, u) = sum_m w_sm N(x; mu_sm + B_sm u, Sigma_sm)

That is `gaussian.mixture` with the aux columns u as its regressors, so the statistics and the
update, a weighted least squares, are that mixture's own.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, Unpack

import numpy as np
from jaxtyping import PRNGKeyArray

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.families.aux_columns import chosen_columns, reading_aux
from mrhmm_jax.families.plain import (
    ChainOptions,
    plain_hmm,
)
from mrhmm_jax.gaussian.centring import Centring
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import map_gaussians
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.validation import MAX_DEGREE, check_data


def regression_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    columns: Sequence[int | str] | None = None,
    degree: int = 1,
    regressed: Any = None,
    groups: Any = None,
    active: Any = None,
    **options: Unpack[ChainOptions],
) -> HMM:
    r"""Build a Gaussian-mixture HMM whose means regress on the aux columns (Fujinaga et al. 2001).

    $$
    p(x \mid s, u) = \sum_m w_{sm} \, \mathcal{N}(x; \mu_{sm} + B_{sm} u, \Sigma_{sm})
    $$

    This is the multiple-regression HMM, of the paper's equations 3 and 4. With no aux $u$, it is
    the plain Gaussian HMM. An ergodic model starts from k-means, and a left-to-right one from equal
    segments. The slopes $B$ start at zero.

    Args:
        key: A JAX random key, for the starting values.
        data: The sequences that give the model its units and its starting values.
        states: The number of states.
        columns: The aux columns to regress on, by name or number; all by default, and `[]` for
            none.
        degree: The highest power of each centred column.
        regressed: A `[dim]` mask of the outputs that regress; all by default.
        groups: A label for each state. States with one label share one set of slopes.
        active: One or zero for each of the columns, to switch it without changing any shape.
        **options: `mixtures`, the components in each state (1). `covariance`, "diag" or "full".
            `topology`, "ergodic" or "left_to_right", which starts in the first state and ends in
            the last. `variance_floor`, as a share of each column's variance (1e-6). `ridge`, which
            holds the slopes at zero, and `shrinkage`, which holds the covariances at the pooled
            variance, each with the weight of so many frames (0). `transition_prior`, a count added
            to every arc that exists (0).

    Returns:
        An untrained model, for `fit`.

    Examples:
        >>> u = np.tile([-1.0, 0.0, 1.0, 2.0], 4)
        >>> x = np.r_[2 * u[:8], 20 - u[8:]] + np.tile([0.1, -0.1, -0.1, 0.1], 4)
        >>> data = mr.sequences(x, aux=u)
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> mr.parameters(mr.fit(model, data).model).coefficients.round(1).ravel().tolist()
        [2.0, -1.0]
    """
    model = plain_hmm(key, data, states, **options)
    return add_regression(
        model,
        data,
        columns=columns,
        degree=degree,
        regressed=regressed,
        groups=groups,
        active=active,
    )


def _vector(name: str, values: Any, size: int, of: str) -> np.ndarray:
    vector = np.asarray(values)
    if vector.shape != (size,):
        raise InputError(f"{name} must have one entry for each of the {size} {of}")
    return vector


def _mask(name: str, values: Any, size: int, of: str) -> np.ndarray:
    mask = _vector(name, values, size, of)
    if not np.isin(mask, (0, 1)).all():
        raise InputError(f"{name} must hold only True and False, one for each of the {of}")
    return mask.astype(bool)


def add_regression(
    model: HMM,
    data: Sequences,
    *,
    columns: Sequence[int | str] | None = None,
    degree: int = 1,
    regressed: Any = None,
    groups: Any = None,
    active: Any = None,
    ridge: float | None = None,
) -> HMM:
    """Make a model's means regress on aux columns, as in `regression_hmm`.

    The slopes start at zero, so the likelihood is unchanged. In a model with a lagged frame,
    `regressed` and `groups` bind that frame's coefficients too.

    Args:
        model: A model built on Gaussian mixtures, usually trained.
        data: The sequences that it is to be trained on.
        columns: The aux columns to regress on, by name or number; all by default.
        degree: The highest power of each centred column.
        regressed: A `[dim]` mask of the outputs that regress; all by default.
        groups: A label for each state. States with one label share one set of coefficients.
        active: One or zero for each of the columns, to switch it without changing any shape.
        ridge: Replaces the model's ridge.

    Returns:
        The extended model, for `fit`.
    """
    data = check_data(model, data)
    model, chosen = reading_aux(model, data), chosen_columns(data, columns)
    check_count("degree", degree)
    check_number("degree", degree, most=MAX_DEGREE)
    check_number("ridge", 0 if ridge is None else ridge)
    if not chosen:
        return model
    switches = np.ones(len(chosen), bool)
    if active is not None:
        switches = _mask("active", active, len(chosen), "columns")
    if regressed is not None:
        regressed = _mask("regressed", regressed, len(model.output_units), "outputs")
    if groups is not None:
        labels = _vector("groups", groups, model.states, "states")
        groups = np.unique(labels, return_inverse=True)[1]

    @cache
    def centring(states: tuple[int, ...]) -> Centring:
        aux, units = data.all_aux[:, chosen], model.aux_units
        aux = (aux - units.centre[list(chosen)]) / units.spread[list(chosen)] * switches
        powers = np.hstack([aux**power for power in range(1, degree + 1)])
        names = column_names(units.headings, "aux", len(units))
        return Centring.of(powers, states, [names[n] for n in chosen] * degree, data.all_aux.dtype)

    def regressing(mixture: GaussianMixture) -> GaussianMixture:
        if mixture.columns:
            raise InputError("this model already regresses on aux columns")
        zeros = np.zeros((*mixture.means.shape, len(chosen) * degree))
        priors = mixture.priors if ridge is None else replace(mixture.priors, ridge=as_float(ridge))
        return replace(
            mixture,
            coefficients=as_float(np.concatenate([zeros, mixture.coefficients], -1)),
            active=as_float(np.concatenate([np.tile(switches, degree), mixture.active])),
            regressed=None if regressed is None else as_float(regressed),
            groups=None if groups is None else as_float(groups),
            priors=priors,
            columns=chosen,
            degree=int(degree),
            centring=None if mixture.lag else centring(mixture.means.shape[:2]),
        )

    model = map_gaussians(model, regressing)
    check_data(model, data)
    return model
