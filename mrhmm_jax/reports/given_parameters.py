"""Checks of the parameters that a user gives, which come back as float64 arrays of full shape."""

from typing import Any

import numpy as np
from jaxtyping import Float

from mrhmm_jax.errors import InputError

_SUM_TOLERANCE = 1e-4  # Enough for float32, or for thirds typed to five places.


def numbers(name: str, given: Any) -> np.ndarray:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if not values.size:
        return values
    for place in np.argwhere(~np.isfinite(np.atleast_1d(values)))[:1]:
        raise InputError(f"{name}{place.tolist()} is not finite")
    return values


def shaped(name: str, given: Any, **axes: int) -> np.ndarray:
    """The values with all of these axes. Those of length one may have been left out."""
    values, shape = numbers(name, given), tuple(axes.values())
    if values.squeeze().shape != tuple(size for size in shape if size != 1):
        wanted = ", ".join(f"{axis}={size}" for axis, size in axes.items() if size != 1)
        raise InputError(f"{name} must have shape [{wanted or 1}], not {list(values.shape)}")
    return values.reshape(shape)


def probabilities(name: str, given: Any, **axes: int) -> np.ndarray:
    """Distributions over the last axis."""
    values = shaped(name, given, **axes)
    if (values < 0).any():
        raise InputError(f"{name} must hold probabilities, but it holds {values.min():g}")
    totals = values.sum(-1, keepdims=True)
    for place in np.argwhere(np.abs(totals - 1) > _SUM_TOLERANCE)[:1]:
        row = [int(at) for at, size in zip(place, totals.shape, strict=True) if size > 1]
        raise InputError(f"{name}{row or ''} must add up to 1, not {totals[tuple(place)]:.6g}")
    return values / totals


def covariance_matrices(
    variances: Any, covariances: Any, states: int, components: int, dim: int
) -> Float[np.ndarray, "states components dim dim"]:
    """Positive definite matrices, from whichever of the two is given."""
    if (variances is None) == (covariances is None):
        raise InputError("give either `variances` (diagonal) or `covariances` (full matrices)")
    axes = {"states": states, "components": components}
    if covariances is None:
        matrices = shaped("variances", variances, **axes, dim=dim)[..., None] * np.eye(dim)
    else:
        matrices = shaped("covariances", covariances, **axes, rows=dim, columns=dim)
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    _refuse((diagonal <= 0).any(-1), "has a variance that is not positive")
    correlations = matrices / np.sqrt(diagonal[..., None]) / np.sqrt(diagonal[..., None, :])
    _refuse(np.abs(correlations - correlations.mT).max((-2, -1)) > 1e-5, "is not symmetric")
    _refuse(np.linalg.eigvalsh(correlations)[..., 0] <= 1e-14, "is not positive definite")
    return (matrices + matrices.mT) / 2


def _refuse(wrong: Any, cause: str) -> None:
    for state, _ in np.argwhere(wrong)[:1]:
        raise InputError(f"a covariance of state {state} {cause}")


def hmmlearn_arguments(source: Any) -> dict[str, Any]:
    """What `from_parameters` needs, from the attributes of a GaussianHMM or a GMMHMM."""
    is_mixture = hasattr(source, "n_mix")
    # GaussianHMM.covars_ is derived from _covars_, and has the wrong shape if that is spherical.
    names = "startprob_", "transmat_", "means_", "covars_" if is_mixture else "_covars_"
    if not all(hasattr(source, name) for name in names) or hasattr(source, "means_posterior_"):
        raise InputError(
            f"expected a fitted GaussianHMM or GMMHMM, but this {type(source).__name__} is not one"
        )
    initial, transitions, means, spreads = (numbers(name, getattr(source, name)) for name in names)
    arguments = {"initial": initial, "transitions": transitions, "means": means}
    if is_mixture:
        arguments["weights"] = source.weights_
    if source.covariance_type in ("spherical", "diag"):
        spreads = spreads.reshape(*means.shape[:-1], -1)
        return arguments | {"variances": np.broadcast_to(spreads, means.shape)}
    if source.covariance_type == "tied":
        spreads = spreads[..., None, :, :]
    return arguments | {"covariances": np.broadcast_to(spreads, (*means.shape, means.shape[-1]))}
