"""Read and set a model's parameters in the user's units."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError, check_choice
from mrhmm_jax.namespaces import Values, namespace
from mrhmm_jax.reports.described import Described, with_tables
from mrhmm_jax.reports.names import with_values

_EMISSION = "emission."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """A model's parameters in your units, as NumPy float64 arrays, or as tracers within JAX.

    `emission` and `chain` hold every parameter by name. The other fields repeat the usual ones, and
    are None for a model that lacks them. Axes in brackets exist only if there are several.

    Attributes:
        initial: The probability of starting in each state, `[states]`.
        transitions: `[(modes), from, to]`, at the covariates' means.
        final: The weight of ending in each state, `[states]`.
        weights: Those of the mixtures, `[states, (modes), components]`.
        means: `[states, (components), dim]`. With regressors r these are intercepts, and the mean
            is `means + coefficients @ r`. For `glm_hmm` they are on the scale of the link, and a
            categorical output has one for each level but its first.
        coefficients: The slopes, `[states, (components), dim, regressors]`.
        covariances: `[states, (components), dim, dim]`, even if they are diagonal.
        regressors: The name of each entry of r.
        aux_centre: The covariates' means, `[aux]`.
        transition_coefficients: `[(modes), from, to, aux]`. At covariates u, an arc's probability
            is proportional to `transitions * exp(transition_coefficients @ (u - aux_centre))`.
        outputs: The name of each place along the axis `dim`.
        shapes: For `glm_hmm`, the degrees of freedom, size, shape or concentration,
            `[states, dim]`. A shape or variance that a kind does not have is NaN.
        durations: The probability of each length of stay, `[states, longest]`.
        expected_durations: The mean length of a stay, `[(modes), states]`.
        stationary: Each state's share of a long sequence, `[(modes), states]`.
        emission: The emission's parameters by name, such as those of `from_density`.
        chain: All the other parameters by name.
        transition_log_odds: The slopes of each arc against staying, `[(modes), from, to, aux]`.
        initial_log_odds: The slopes of each first state against state 0, `[states, aux]`.
    """

    initial: Float[np.ndarray, " states"]
    transitions: Float[np.ndarray, "*modes states states"]
    final: Float[np.ndarray, " states"]
    weights: Float[np.ndarray, "states *modes components"]
    means: Float[np.ndarray, "states *components dim"]
    coefficients: Float[np.ndarray, "states *components dim regressors"]
    covariances: Float[np.ndarray, "states *components dim dim"]
    regressors: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    aux_centre: Float[np.ndarray, " aux"]
    transition_coefficients: Float[np.ndarray, "*modes states states aux"] | None
    outputs: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    shapes: Float[np.ndarray, "states dim"] | None
    durations: Float[np.ndarray, "states longest"] | None
    expected_durations: Float[np.ndarray, "*modes states"]
    stationary: Float[np.ndarray, "*modes states"]
    emission: dict[str, Values]
    chain: dict[str, Values]
    transition_log_odds: Float[np.ndarray, "*modes states states aux"] | None = None
    initial_log_odds: Float[np.ndarray, "states aux"] | None = None

    @property
    def variances(self) -> Float[np.ndarray, "states *components dim"]:
        """The diagonals of `covariances`, `[states, (components), dim]`."""
        return (
            self.covariances
            if self.covariances is None
            else self.covariances.diagonal(0, -2, -1).copy()
        )


def _of_part(described: Described, part: int, field: str) -> str | None:
    """The full name of a field in one of an emission's sets of Gaussians."""
    sets = [name.removesuffix("means") for name in described.parameters if name.endswith(".means")]
    if part not in range(max(len(sets), 1)):
        raise InputError(f"`part` must be from 0 to {max(len(sets) - 1, 0)} here, not {part!r}")
    names = [prefix + field for prefix in (*sets[part : part + 1], _EMISSION)]
    return next((name for name in names if name in described.parameters), None)


def assembled(described: Described, tables: Mapping[str, Values], part: int) -> Parameters:
    shown = {name: described.shown(name, table).copy() for name, table in tables.items()}
    settable = [name for name, own in described.parameters.items() if own.write and own.is_listed]
    usual = "weights", "means", "coefficients", "covariances", "variances", "shapes"
    fields = {field: shown.get(_of_part(described, part, field) or "") for field in usual}
    xp, variances, labels = namespace(shown), fields.pop("variances"), {}
    if fields["covariances"] is None and variances is not None and variances.ndim > 1:
        fields["covariances"] = xp.where(np.eye(variances.shape[-1]) > 0, variances[..., None], 0.0)
    if fields["weights"] is None:
        fields["weights"] = np.ones((described.model.states, 1))
    if slopes := _of_part(described, part, "coefficients"):
        labels = dict(described.parameters[slopes].labels(described.units))
    for field in (
        "initial",
        "transitions",
        "final",
        "transition_coefficients",
        "durations",
        "expected_durations",
        "stationary",
        "transition_log_odds",
        "initial_log_odds",
    ):
        fields[field] = shown.get(field)
    return Parameters(
        **fields,  # type: ignore[arg-type]
        regressors=tuple(labels.get("regressor", ())),
        outputs=tuple(labels.get("output", described.units.outputs.names)),
        aux_centre=described.units.aux.centre,
        emission={
            name.removeprefix(_EMISSION): shown[name]
            for name in settable
            if name.startswith(_EMISSION)
        },
        chain={name: shown[name] for name in settable if not name.startswith(_EMISSION)},
    )


def parameters(model: HMM, *, part: int = 0) -> Parameters:
    """Read a model's parameters in your units. This works under `jit`, `vmap` and `grad`.

    Beneath a warp, the Gaussians describe the warped outputs. Variances and arcs that follow the
    aux columns are given at `aux_centre`.

    Args:
        model: The model.
        part: Which set of Gaussians fills `means` and the like, if the emission has several, such
            as one for each representation.

    Returns:
        The `Parameters`.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> found = mr.parameters(model)
        >>> found.initial.tolist(), found.transitions.shape, found.means.shape
        ([1.0, 0.0], (2, 2), (2, 1))
    """
    check_is_model(model)
    described = Described(model)
    return assembled(described, described.tables(), part)


def with_parameters(
    model: HMM,
    *,
    initial: Any = None,
    transitions: Any = None,
    final: Any = None,
    weights: Any = None,
    means: Any = None,
    coefficients: Any = None,
    variances: Any = None,
    covariances: Any = None,
    transition_coefficients: Any = None,
    part: int = 0,
    emission: Mapping[str, Any] | None = None,
    chain: Mapping[str, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
) -> HMM:
    """Set some of a model's parameters, in the shapes and units of `parameters`.

    Axes of length one may be left out, and a probability of zero stays zero in training. This works
    under `jit`, `vmap` and `grad`, where values cannot be checked: a negative variance, or an arc
    that the model lacks, gives NaN.

    Args:
        model: The model.
        initial: `[states]`.
        transitions: `[from, to]`.
        final: `[states]`.
        weights: `[states, components]`.
        means: `[states, components, dim]`.
        coefficients: `[states, components, dim, regressors]`.
        variances: `[states, components, dim]`.
        covariances: `[states, components, dim, dim]`, in place of `variances`.
        transition_coefficients: `[from, to, aux]`, after `add_covariate_transitions`.
        part: Which set of Gaussians is meant, as for `parameters`.
        emission: Any parameters by their names in `parameters(model).emission`.
        chain: Any by their names in `parameters(model).chain`.
        values: Single numbers by their names in `estimates`, set last and on the host.
            `{"time: variance": 900, ("time: reward", 1): -30}` sets one in every state, and one in
            state 1.

    Returns:
        A copy of the model with those parameters.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> changed = mr.with_parameters(model, means=[1, 4])
        >>> mr.parameters(changed).means.round(3).tolist()
        [[1.0], [4.0]]
    """
    check_is_model(model)
    if variances is not None and covariances is not None:
        raise InputError("give either `variances` (diagonal) or `covariances` (full matrices)")
    described = Described(model)
    if (
        transition_coefficients is not None
        and "transition_coefficients" not in described.parameters
    ):
        raise InputError("transition_coefficients need `add_covariate_transitions` first")
    of_chain = {"initial": initial, "transitions": transitions, "final": final}
    tables = of_chain | {"transition_coefficients": transition_coefficients}
    usual = {
        "weights": weights,
        "means": means,
        "coefficients": coefficients,
        "variances": variances,
        "covariances": covariances,
    }
    tables |= {
        _of_part(described, part, field) or _EMISSION + field: value
        for field, value in usual.items()
    }
    tables = {name: value for name, value in tables.items() if value is not None}
    tables |= {_EMISSION + name: value for name, value in (emission or {}).items()} | dict(
        chain or {}
    )
    for name in tables.keys() - described.parameters.keys():
        prefix = _EMISSION * name.startswith(_EMISSION)
        known = getattr(parameters(model), "emission" if prefix else "chain")
        check_choice(
            f"a parameter of the {'emission' if prefix else 'chain'}",
            name.removeprefix(prefix),
            known,
        )
    model = with_tables(model, tables)
    return with_values(model, values) if values else model
