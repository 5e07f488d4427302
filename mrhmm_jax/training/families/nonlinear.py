"""Variances and non-linear means that depend on the auxiliary features."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.emissions.base import Emission
from mrhmm_jax.emissions.gaussian import GaussianMixture
from mrhmm_jax.emissions.mean_network import MeanNetwork
from mrhmm_jax.emissions.variance_regression import VarianceRegression
from mrhmm_jax.emissions.wrapper import outermost, recast
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.model.checks import check_data
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.parts import as_float, replace
from mrhmm_jax.training.clustering import generator
from mrhmm_jax.training.families.affine import beneath_affine
from mrhmm_jax.training.families.regression import chosen_columns, map_gaussians, reading_aux


def _inputs(
    data: Sequences, columns: Sequence[int] | None, active: Any
) -> tuple[tuple[int, ...], Float[np.ndarray, " columns"]]:
    if not (chosen := chosen_columns(data, columns)):
        raise InputError("there is no aux column to depend on")
    switches = np.ones(len(chosen)) if active is None else np.asarray(active, float)
    if switches.shape != (len(chosen),) or not np.isfinite(switches).all():
        raise InputError(f"active must have one number for each of the {len(chosen)} columns")
    return chosen, switches


def add_variance_regression(
    model: HMM, data: Sequences, *, columns: Sequence[int] | None = None, active: Any = None
) -> HMM:
    """The same model with log variances that are linear in aux columns, from slopes of zero.

    Args:
        columns: The aux columns that the variances depend on; all by default.
        active: One or zero for each of the columns, to switch it without changing any shape.
    """
    model, (chosen, switches) = reading_aux(model, data), _inputs(data, columns, active)

    def regressing(mixture: GaussianMixture) -> VarianceRegression:
        if isinstance(mixture, VarianceRegression):
            raise InputError("this model's variances already regress on aux columns")
        states, _, dim = mixture.means.shape
        return recast(
            mixture,
            VarianceRegression,
            variance_slopes=as_float(np.zeros((states, dim, len(chosen)))),
            variance_active=as_float(switches),
            variance_columns=chosen,
        )

    model = map_gaussians(model, regressing)
    check_data(model, data)
    return model


def add_mean_network(
    key: PRNGKeyArray,
    model: HMM,
    data: Sequences,
    *,
    columns: Sequence[int] | None = None,
    width: int = 8,
    active: Any = None,
    ridge: float | None = None,
) -> HMM:
    """The same model with a network of aux columns added to its means, from an output of zero.

    To regress linearly as well, call `add_regression` first.

    Args:
        columns: The aux columns that the network reads; all by default.
        width: The number of hidden units.
        active: One or zero for each of the columns, to switch it without changing any shape.
        ridge: Replaces the model's ridge, which holds back the output layer.
    """
    random, model = generator(key), reading_aux(model, data)
    chosen, switches = _inputs(data, columns, active)
    check_count("width", width)
    check_number("ridge", 0 if ridge is None else ridge)
    if outermost(MeanNetwork, model.emission):
        raise InputError("this model already has a network for its means")
    first_unit = data.all_aux.shape[1]

    def on_units(mixture: GaussianMixture) -> GaussianMixture:
        # Each power of the columns has its own run of regressors. Only the first power is on.
        ends = np.repeat(len(mixture.columns) * np.arange(1, mixture.degree + 1), width)
        return replace(
            mixture,
            coefficients=as_float(np.insert(np.asarray(mixture.coefficients), ends, 0, -1)),
            active=as_float(
                np.insert(np.asarray(mixture.active), ends, np.arange(len(ends)) < width)
            ),
            columns=mixture.columns + tuple(range(first_unit, first_unit + width)),
            priors=mixture.priors
            if ridge is None
            else replace(mixture.priors, ridge=as_float(ridge)),
        )

    # The units' steps are spread over the data, so that no two start alike.
    weights = random.normal(size=(width, len(chosen)))
    weights *= 1.5 / np.linalg.norm(weights, axis=1, keepdims=True)
    biases = np.sign(weights[:, 0]) * np.linspace(-3, 3, width + 2)[1:-1]

    def with_network(emission: Emission) -> MeanNetwork:
        arrays = map(as_float, (weights, biases, switches))
        return MeanNetwork(emission.map_gaussians(on_units), *arrays, chosen, first_unit)  # type: ignore

    model = beneath_affine(model, with_network)
    check_data(model, data)
    return model
