"""Standard errors from the observed information, in the user's units by the delta method."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.freezing import frozen_leaves
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import trainable
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.gaussian.centring import Centring
from mrhmm_jax.numerics import finite_or_zero
from mrhmm_jax.packing import pack
from mrhmm_jax.pytrees import map_outermost
from mrhmm_jax.queries.scoring import log_likelihood
from mrhmm_jax.reports.parameters import Parameters, parameters
from mrhmm_jax.validation import check_data

MAX_PARAMETERS = 2000

_STEP = 1e-5
_NULL = 1e-11  # Of the information's eigenvalues, once its diagonal is one.
_UNINFORMED = 1e-3  # Information in a parameter, below which its error would be 30 standard units.
_EDGE = 1e-4  # A probability this close to 0 or 1 is on the boundary.
_PROBABILITIES = "initial", "transitions", "weights", "durations", "stationary"
_ESTIMATED = (
    *_PROBABILITIES,
    "means",
    "coefficients",
    "covariances",
    "transition_coefficients",
    "shapes",
    "expected_durations",
)


class _Coordinates(NamedTuple):
    """The entries of a model that training moves, as one vector."""

    model: HMM
    places: tuple[np.ndarray | None, ...]

    @classmethod
    def of(cls, model: HMM) -> "_Coordinates":
        free = map_outermost(
            Centring, lambda aid: jax.tree.map(lambda _: False, aid), trainable(model)
        )
        pairs = zip(jax.tree.leaves(free), jax.tree.leaves(model), strict=True)
        return cls(
            model, tuple(np.flatnonzero(np.isfinite(leaf)) if own else None for own, leaf in pairs)
        )

    def read(self, model: HMM) -> np.ndarray:
        pairs = zip(jax.tree.leaves(model), self.places, strict=True)
        return np.concatenate([np.ravel(leaf)[own] for leaf, own in pairs if own is not None])

    def moved(self, step: Any) -> HMM:
        (leaves, structure), first = jax.tree.flatten(self.model), 0
        for number, own in enumerate(self.places):
            if own is None:
                continue
            leaf, part, first = leaves[number], step[first : first + len(own)], first + len(own)
            if isinstance(step, np.ndarray):
                leaves[number] = leaf + np.bincount(own, part, leaf.size).reshape(leaf.shape)
            else:
                leaves[number] = leaf.ravel().at[own].add(part).reshape(leaf.shape)
        return jax.tree.unflatten(structure, leaves)


@compiled
def _derivatives(coordinates: _Coordinates, batch: Batch, size: int) -> tuple[Array, Array]:
    """The gradient of the objective, and the information, a column at a time."""

    def objective(step: Array) -> Array:
        model = coordinates.moved(step)
        return finite_or_zero(log_likelihood(model, batch)).sum() + model.log_prior()

    def column(number: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.grad(objective), (jnp.zeros(size),), (jax.nn.one_hot(number, size),))

    gradients, hessian = jax.lax.map(column, jnp.arange(size))
    return gradients[0], -(hessian + hessian.T) / 2


@compiled
def _constrained(model: HMM) -> HMM:
    return model.constrained()


def standard_errors(
    model: HMM, data: Sequences, *, frozen: Any = None, part: int = 0
) -> Parameters:
    """The standard error of each entry of `parameters(model)`, for a model fitted to these data.

    A value on a boundary, or that the data do not identify, gets NaN and a warning that names it.
    The others' errors are then conditional on it. What the model's structure fixes gets zero.

    Args:
        frozen: What was frozen in training, as for `fit`.
    """
    data = check_data(model, data)
    if reason := model.needs().not_a_density:
        raise InputError(f"this model has no likelihood to take errors from: {reason}")
    with jax.enable_x64():
        precise = jax.tree.map(
            lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, model
        )
        coordinates, estimates = _Coordinates.of(precise), parameters(precise, part=part)
        if (size := len(coordinates.read(precise))) > MAX_PARAMETERS:
            raise InputError(f"errors can be found for {MAX_PARAMETERS} parameters, not {size}")
        gradient, information = map(
            np.asarray, _derivatives(coordinates, pack(precise, data), size)
        )
        jacobian = np.array([_slope(coordinates, step, part) for step in _STEP * np.eye(size)]).T
        pushed = coordinates.moved(0.01 * np.sign(gradient))
        limited = np.abs(coordinates.read(_constrained(pushed)) - coordinates.read(pushed)) > 1e-9
    marks = jax.tree.map(
        lambda fixed, leaf: np.full(np.shape(leaf), fixed), frozen_leaves(model, frozen), model
    )
    fixed = coordinates.read(marks)
    limited &= ~fixed
    blind = (np.abs(np.diag(information)) < _UNINFORMED) & ~fixed & ~limited
    errors, lost = _delta_method(jacobian, information, gradient, ~(fixed | limited | blind))
    values = _flat(estimates)
    is_chance = (
        _flat(estimates, lambda name, table: np.full(table.shape, name in _PROBABILITIES)) > 0
    )
    reach = np.abs(jacobian).max(1, initial=0)
    is_free = reach > 1e-9 * np.where(is_chance, np.minimum(values, 1 - values), np.abs(values))
    on_edge = (
        is_chance & (np.minimum(values, 1 - values) < _EDGE) & (values > 0) & _has_rivals(estimates)
    )
    on_edge |= is_free & (np.abs(jacobian[:, limited]).max(1, initial=0) > 1e-3 * reach)
    lost |= is_free & (np.abs(jacobian[:, blind]).max(1, initial=0) > 0.02 * reach)
    for flags, cause in (on_edge, "on a boundary"), (lost & ~on_edge, "not identified by the data"):
        if flags.any():
            message = f"no standard error for {_named(estimates, flags)}: {cause}"
            warnings.warn(message, DataWarning, stacklevel=2)
    errors = np.where(on_edge | lost | ~np.isfinite(values), np.nan, errors)
    tables = _tables(estimates)
    pieces = np.split(errors, np.cumsum([table.size for table in tables.values()])[:-1])
    found: Any = {
        name: own.reshape(table.shape)
        for (name, table), own in zip(tables.items(), pieces, strict=True)
    }
    return dataclasses.replace(
        estimates, **found, final=0 * estimates.final, aux_centre=0 * estimates.aux_centre
    )


def _delta_method(
    jacobian: np.ndarray, information: np.ndarray, gradient: np.ndarray, moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The errors, and which values move along a direction in which the objective does not fall."""
    scale = np.abs(np.diag(information)[moving]) ** -0.5
    values, axes = np.linalg.eigh(information[np.ix_(moving, moving)] * np.outer(scale, scale))
    along, curved = (jacobian[:, moving] * scale) @ axes, values > _NULL
    if (
        gain := (((gradient[moving] * scale) @ axes)[curved] ** 2 / values[curved]).sum() / 2
    ) > 0.05:
        warnings.warn(
            f"the model is about {gain:.2g} short of its maximum on these data, so the errors are "
            "rough; fit it further, or say what was frozen",
            DataWarning,
            stacklevel=3,
        )
    lost = np.linalg.norm(along[:, ~curved], axis=1) > 1e-3 * np.linalg.norm(along, axis=1) + 1e-9
    return np.sqrt((along[:, curved] ** 2 / values[curved]).sum(1)), lost


def _tables(found: Parameters) -> dict[str, np.ndarray]:
    return {name: table for name in _ESTIMATED if (table := getattr(found, name)) is not None}


def _flat(
    found: Parameters, change: Callable[..., np.ndarray] = lambda _, table: table
) -> np.ndarray:
    return np.concatenate([change(*pair).ravel() for pair in _tables(found).items()])


def _has_rivals(found: Parameters) -> np.ndarray:
    """A probability of one is no estimate if all else in its row is ruled out."""

    def rivals(_: str, table: np.ndarray) -> np.ndarray:
        return np.broadcast_to((table > 0).sum(-1, keepdims=True) > 1, table.shape)

    return _flat(found, rivals)


def _slope(coordinates: _Coordinates, step: np.ndarray, part: int) -> np.ndarray:
    up, down = (_flat(parameters(coordinates.moved(sign * step), part=part)) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(up - down), up - down, 0.0) / (2 * _STEP)


def _named(found: Parameters, flags: np.ndarray) -> str:
    names = [
        f"{name}{list(place)}"
        for name, table in _tables(found).items()
        for place in np.ndindex(table.shape)
    ]
    chosen = [names[number] for number in np.flatnonzero(flags)]
    return ", ".join(chosen[:8]) + f" and {len(chosen) - 8} more" * (len(chosen) > 8)
