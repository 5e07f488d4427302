"""The plain HMM and the multiple-regression HMM (Fujinaga 2001)."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.units import Units
from mrhmm_jax.emissions.base import Emission
from mrhmm_jax.emissions.gaussian import GaussianMixture
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.model.checks import MAX_DEGREE, check_data, check_is_data, check_is_model
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.parts import as_float, as_log, replace
from mrhmm_jax.training.clustering import generator
from mrhmm_jax.training.starts import (
    GaussianOptions,
    TopologyName,
    assemble,
    check_size,
    fit_gaussians,
    guess_states,
    scattered,
    standard_outputs,
)

_SPLIT_OFFSET = 0.2  # In standard deviations.


class ChainOptions(GaussianOptions, total=False):
    topology: TopologyName
    transition_prior: float


def plain_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    topology: TopologyName = "ergodic",
    transition_prior: float = 0.0,
    **options: Unpack[GaussianOptions],
) -> HMM:
    """A Gaussian-mixture HMM that reads no aux column."""
    check_is_data(data)
    check_size(data, states, topology, **options)
    random = generator(key)
    labels = guess_states(random, data, states, topology)
    emission = fit_gaussians(random, standard_outputs(data), labels, states, **options)
    if topology == "ergodic" and states > 1 and data.known is None and data.allowed is None:
        emission = scattered(random, emission)
    return assemble(data, emission, states, topology, transition_prior)


def regression_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    columns: Sequence[int] | None = None,
    degree: int = 1,
    regressed: Any = None,
    groups: Any = None,
    active: Any = None,
    **options: Unpack[ChainOptions],
) -> HMM:
    """An HMM whose means regress on the aux columns. With no aux, it is the plain HMM.

    The options are `mixtures`, `covariance` ("diag" or "full"), `topology` ("ergodic" or
    "left_to_right"), `variance_floor` (a share of each column's variance), and `ridge`, `shrinkage`
    and `transition_prior` (counted in frames). See `add_regression` for the rest.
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


def custom_hmm(
    data: Sequences,
    emission: Emission,
    states: int,
    *,
    topology: TopologyName = "ergodic",
    transition_prior: float = 0.0,
) -> HMM:
    """An HMM around an emission of your own, which sees the data standardised."""
    check_is_data(data)
    check_size(data, states, topology)
    if not isinstance(emission, Emission):
        raise InputError(f"the emission must be an `Emission`, not a {type(emission).__name__}")
    model = assemble(data, emission, states, topology, transition_prior)
    chosen_columns(data, sorted(model.needs().columns))
    check_data(model, data)
    batch = data.packed()[0].batch
    shape = eqx.filter_eval_shape(lambda: emission.scores(model.frames(batch))).shape
    if shape[:2] != (frames := len(batch.position), states):
        raise InputError(
            f"{type(emission).__name__}.scores must give [frames, states], here "
            f"{(frames, states)}, but it gives {shape}"
        )
    return model


def chosen_columns(data: Sequences, columns: Sequence[int] | None) -> tuple[int, ...]:
    available = data.all_aux.shape[1]
    chosen = range(available) if columns is None else np.ravel(columns).tolist()
    for column in chosen:
        if type(column) is not int or not 0 <= column < available:
            raise InputError(f"there is no aux column {column!r}: the data have {available}")
    return tuple(chosen)


def reading_aux(model: HMM, data: Sequences) -> HMM:
    """The model, with units for the data's aux columns if it reads none yet."""
    check_data(model, data)
    return model if model.needs().columns else replace(model, aux_units=Units.of(*data.aux_moments))


def map_gaussians(model: HMM, change: Callable[[GaussianMixture], Any]) -> HMM:
    """Change every mixture that describes the outputs."""
    check_is_model(model)
    emission = model.emission.map_gaussians(change)
    return replace(model, emission=emission)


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
    columns: Sequence[int] | None = None,
    degree: int = 1,
    regressed: Any = None,
    groups: Any = None,
    active: Any = None,
    ridge: float | None = None,
) -> HMM:
    """The same model with regression coefficients of zero, ready to be trained further.

    In a model with a lagged frame, `regressed` and `groups` bind that frame's coefficients too.

    Args:
        columns: The aux columns to regress on; all by default.
        degree: The highest power of each centred column.
        regressed: A mask of the outputs that regress; all by default.
        groups: A label for each state. States with one label share one set of coefficients.
        active: One or zero for each of the columns, to switch it without changing any shape.
        ridge: Replaces the model's ridge.
    """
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
        groups = np.unique(labels, return_inverse=True)[1].astype(np.int32)

    def regressing(mixture: GaussianMixture) -> GaussianMixture:
        if mixture.columns:
            raise InputError("this model already regresses on aux columns")
        zeros = np.zeros((*mixture.means.shape, len(chosen) * degree))
        priors = mixture.priors if ridge is None else replace(mixture.priors, ridge=as_float(ridge))
        return replace(
            mixture,
            coefficients=as_float(np.concatenate([zeros, mixture.coefficients], -1)),
            active=as_float(np.concatenate([np.tile(switches, degree), mixture.active])),
            regressed=jax.device_put(regressed),
            groups=jax.device_put(groups),
            priors=priors,
            columns=chosen,
            degree=int(degree),
        )

    model = map_gaussians(model, regressing)
    check_data(model, data)
    return model


def split_mixtures(model: HMM, mixtures: int) -> HMM:
    """Grow every state to `mixtures` components by splitting its heaviest, one at a time."""
    check_count("mixtures", mixtures)
    return map_gaussians(model, lambda mixture: _split(mixture, mixtures))


def _split(mixture: GaussianMixture, mixtures: int) -> GaussianMixture:
    states, present, _ = mixture.means.shape
    if mixtures < present:
        raise InputError(f"the model already has {present} components in each state")
    rows = np.arange(states)
    weights = np.exp(np.asarray(mixture.log_weights, np.float64)).swapaxes(1, 2)
    means, parents = np.array(mixture.means), np.tile(np.arange(present), (states, 1))
    deviations = np.exp(np.asarray(mixture.covariance.log_scales()))
    for _ in range(present, mixtures):
        heaviest = rows, weights.sum(-1).argmax(1)
        offset = _SPLIT_OFFSET * deviations[rows, parents[heaviest]]
        weights[heaviest] /= 2
        weights = np.concatenate([weights, weights[heaviest][:, None]], 1)
        parents = np.concatenate([parents, parents[heaviest][:, None]], 1)
        means = np.concatenate([means, (means[heaviest] + offset)[:, None]], 1)
        means[heaviest] -= offset

    def inherited(values: Any) -> Any:
        return as_float(np.asarray(values)[rows[:, None], parents])

    return replace(
        mixture,
        log_weights=as_log(weights.swapaxes(1, 2)),
        means=as_float(means),
        coefficients=inherited(mixture.coefficients),
        covariance=jax.tree.map(inherited, mixture.covariance),
    )
