"""A model's Gaussian mixtures, carried between its standard units and the user's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.errors import InputError
from mrhmm_jax.gaussian.components import Components
from mrhmm_jax.gaussian.covariances import Covariance, Diagonal, Full
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import gaussians
from mrhmm_jax.pytrees import as_float, normalised, replace


class Gaussians(NamedTuple):
    """In the user's units, a component's mean is `means + coefficients @ regressors`."""

    weights: Float[np.ndarray, "states modes components"]
    means: Float[np.ndarray, "states components dim"]
    coefficients: Float[np.ndarray, "states components dim regressors"]
    covariances: Float[np.ndarray, "states components dim dim"]


class Regressors(NamedTuple):
    """Each regressor as the model sees it is (the user's regressor - origin) / scale."""

    names: tuple[str, ...]
    origin: Float[np.ndarray, " regressors"]
    scale: Float[np.ndarray, " regressors"]


def chosen_mixture(model: HMM, part: int) -> GaussianMixture:
    if not (mixtures := gaussians(model.emission)):
        raise InputError(f"{type(model.emission).__name__} is not built on Gaussian mixtures")
    if part not in range(len(mixtures)):
        raise InputError(f"`part` must be from 0 to {len(mixtures) - 1} here, not {part!r}")
    if mixtures[part].means.ndim != 3:
        raise InputError("this is a stack of models; choose one of them first")
    if mixtures[part].means.shape[-1] != len(model.output_units):
        raise InputError("this model's Gaussians describe other features than its outputs")
    return mixtures[part]


def regressors_of(model: HMM, mixture: GaussianMixture) -> Regressors:
    aux, outputs = model.aux_units, model.output_units
    rows: list[tuple[str, float, float]] = []
    named = column_names(aux.headings, "aux", len(aux))
    for power in range(1, mixture.degree + 1):
        for column in mixture.columns:
            if column >= len(aux):  # A mean network shows its units as further columns.
                rows.append((f"hidden unit {column - len(aux)}", 0.0, 1.0))
                continue
            centre, spread = aux.centre[column], aux.spread[column]
            if mixture.degree == 1:
                rows.append((named[column], centre, spread))
            else:
                # Raw powers of a column that lies far from zero would be all but collinear.
                rows.append((f"({named[column]} - centre)^{power}", 0.0, spread**power))
    for column in range(len(outputs) if mixture.lag else 0):
        name = (
            f"{column_names(outputs.headings, 'output', len(outputs))[column]} at t - {mixture.lag}"
        )
        rows.append((name, outputs.centre[column], outputs.spread[column]))
    names, origin, scale = zip(*rows, strict=True) if rows else ((), (), ())
    return Regressors(names, np.array(origin), np.array(scale))


@compiled
def _components(mixture: GaussianMixture) -> Components:
    return mixture.components()


def read_gaussians(model: HMM, mixture: GaussianMixture) -> Gaussians:
    units, regressors = model.output_units, regressors_of(model, mixture)
    regression = np.asarray(_components(mixture).regression, np.float64)
    slopes = regression[..., 1:] * np.asarray(mixture.active)
    coefficients = slopes * units.spread[:, None] / regressors.scale
    return Gaussians(
        normalised(mixture.log_weights),
        units.to_user(regression[..., 0]) - coefficients @ regressors.origin,
        coefficients,
        mixture.covariance.matrices() * np.outer(units.spread, units.spread),
    )


def with_regression(
    model: HMM, mixture: GaussianMixture, means: np.ndarray, coefficients: np.ndarray
) -> GaussianMixture:
    units, regressors = model.output_units, regressors_of(model, mixture)
    slopes = coefficients * regressors.scale / units.spread[:, None]
    active = np.asarray(mixture.active)
    changed = replace(
        mixture,
        means=as_float(units.to_standard(means + coefficients @ regressors.origin)),
        coefficients=as_float(slopes / np.where(active == 0, 1, active)),
    )
    held = np.asarray(_components(changed).regression)[..., 1:] * active
    if not np.allclose(held, slopes, 1e-4, 1e-6):
        raise InputError(
            "these coefficients break the model's `groups`, `regressed` or `active`: "
            "tied ones must be equal, and those switched off zero"
        )
    return changed


def with_covariances(model: HMM, mixture: GaussianMixture, matrices: np.ndarray) -> GaussianMixture:
    """A diagonal model becomes full if it must, and a floor that would bind is lowered."""
    matrices = matrices / np.outer(model.output_units.spread, model.output_units.spread)
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    covariance: Covariance = Diagonal.of(variances)
    if isinstance(mixture.covariance, Full) or np.count_nonzero(matrices) > variances.size:
        covariance = Full.of(matrices)
    floor, smallest = float(mixture.priors.variance_floor), np.linalg.eigvalsh(matrices).min()
    if smallest < 0.999 * floor:
        floor = max(smallest / 10, 1e-30)
    priors = replace(mixture.priors, variance_floor=as_float(floor))
    return replace(mixture, covariance=covariance, priors=priors)
