"""Arcs driven by covariates: a multinomial logistic regression for each state.

    P(j at t + 1 | i at t, u_t) is proportional to a_ij exp(b_ij . u_t)

The M-step is one damped Newton step, which needs only sums and cannot lower the objective. With
probabilities p, the curvature diag(p) - p p' is at most 2 diag(p (1 - p)), so each exit is solved
alone. Along a step that moves the logits apart by at most R, the curvature grows by at most e^R,
so a share log(1 + R) / R of that step is safe.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Needs, setting
from mrhmm_jax.core.transitions import Transitions
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_number
from mrhmm_jax.families.aux_columns import chosen_columns, reading_aux
from mrhmm_jax.families.durations import Durations
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.gaussian.factorising import solve_normal
from mrhmm_jax.inference.topologies import Topology
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.numerics import einsum, log_normalise
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.validation import check_data

# A sum of high powers bounds the largest input, and adds over batches as no maximum does.
_POWER = 8
_DAMPING = 1e-4  # The share of its trace that is added to a curvature, to keep it invertible.


class LogitSums(NamedTuple):
    """The inputs are z = [1, covariates]. `reach` is the sum of |z| to a high power."""

    gradient: Float[Array, "exits states modes inputs"]
    curvature: Float[Array, "exits states modes inputs inputs"]
    reach: Float[Array, ""]


class CovariateTransitions(Transitions):
    """`base` holds the arcs at the covariates' mean. The log prior is -ridge |slopes|^2 / 2."""

    base: FixedTransitions
    slopes: Float[Array, "exits states modes columns"]
    ridge: Float[Array, ""] = setting()
    columns: tuple[int, ...] = eqx.field(static=True)
    reads_outputs: ClassVar[bool] = False

    @property
    def topology(self) -> Topology:
        return self.base.topology

    def needs(self) -> Needs:
        return Needs(columns=frozenset(self.columns), complete_columns=frozenset(self.columns))

    def usual_exits(self) -> Exits:
        return self.base.usual_exits()

    def exits(self, frames: Frames) -> Exits:
        tilt = einsum("esmc,fc->esmf", self.slopes, frames.columns(self.columns))
        return log_normalise(self.base.log_weights[..., None] + tilt)

    def statistics(self, frames: Frames, counts: Exits) -> LogitSums:
        covariates = frames.columns(self.columns)
        inputs = jnp.concatenate([jnp.ones_like(covariates[:, :1]), covariates], 1)
        return _sums(counts, self.exits(frames), inputs)

    def update(self, statistics: LogitSums, frozen: Self) -> Self:
        weights, columns = self.base.log_weights, len(self.columns)
        identity = np.eye(1 + columns, dtype=weights.dtype)[None, None, None]
        # The prior on the arcs is so many more frames, at the covariates' mean.
        pseudo_counts = jnp.where(weights > -jnp.inf, self.base.prior, 0.0)[..., None]
        prior = _sums(
            pseudo_counts, self.usual_exits(), jnp.eye(1, 1 + columns, dtype=weights.dtype)
        )
        penalty = self.ridge * (identity * (np.arange(1 + columns) > 0))
        shrink = jnp.pad(self.ridge * self.slopes, [(0, 0), (0, 0), (0, 0), (1, 0)])
        free = np.array([[[[not frozen.base.log_weights, *[not frozen.slopes] * columns]]]])
        gradient = jnp.where(free, statistics.gradient + prior.gradient - shrink, 0.0)
        curvature = statistics.curvature + prior.curvature + penalty
        curvature = jnp.where(free[..., None] & free[..., None, :], curvature, 0.0)
        damping = _DAMPING * jnp.trace(curvature, axis1=-2, axis2=-1) + _DAMPING**2
        system = curvature + damping[..., None, None] * identity
        step = solve_normal(system, gradient[..., None, :], 0.0)[..., 0, :]
        largest_input = (statistics.reach + 1) ** (1 / _POWER)
        apart = 2 * jnp.sqrt((step**2).sum(-1).max(0) + _DAMPING**4) * largest_input + _DAMPING
        visited = statistics.curvature[..., 0, 0].sum(0) > 0
        step *= jnp.where(visited, jnp.log1p(apart) / apart, 0.0)[None, ..., None]
        base = replace(self.base, log_weights=weights + step[..., 0])
        # Only the differences among a state's arcs matter, so their slopes are kept about zero.
        slopes, exists = self.slopes + step[..., 1:], (weights > -jnp.inf)[..., None]
        middle = jnp.where(exists, slopes, 0.0).sum(0, keepdims=True) / exists.sum(0, keepdims=True)
        return replace(self, base=base, slopes=jnp.where(exists, slopes - middle, slopes))

    def redrawn(self, key: PRNGKeyArray) -> Self:
        return replace(self, base=self.base.redrawn(key), slopes=jnp.zeros_like(self.slopes))

    def log_prior(self) -> Float[Array, ""]:
        return self.base.log_prior() - 0.5 * self.ridge * (self.slopes**2).sum()

    def parameter_count(self) -> int:
        return self.base.parameter_count() * (1 + len(self.columns))


def _sums(counts: Exits, log_exits: Exits, inputs: Float[Array, "frames inputs"]) -> LogitSums:
    visits, chances = counts.sum(0, keepdims=True), jnp.exp(log_exits)
    spread = -2 * visits * chances * jnp.expm1(log_exits)
    return LogitSums(
        einsum("esmf,fi->esmi", counts - visits * chances, inputs),
        einsum("esmf,fij->esmij", spread, inputs[:, :, None] * inputs[:, None]),
        (visits.sum((0, 1, 2)) * (inputs**2).sum(1) ** (_POWER // 2)).sum(),
    )


def add_covariate_transitions(
    model: HMM, data: Sequences, *, columns: Sequence[int | str] | None = None, ridge: float = 0.0
) -> HMM:
    """The same model with arcs that follow aux columns, their slopes at zero until it is trained.

    The covariates of a frame govern the step out of it.

    Args:
        columns: The aux columns that drive the arcs; all by default.
        ridge: The precision of a Gaussian prior on the slopes of the standardised columns.
    """
    data = check_data(model, data)
    model, chosen = reading_aux(model, data), chosen_columns(data, columns)
    check_number("ridge", ridge)
    if not chosen:
        raise InputError("covariate transitions need an aux column: use `sequences(..., aux=...)`")
    arcs = model.transitions
    if not isinstance(base := arcs.base if isinstance(arcs, Durations) else arcs, FixedTransitions):
        raise InputError(f"covariates need fixed arcs to start from, not {type(base).__name__}")
    slopes = as_float(np.zeros((*base.log_weights.shape, len(chosen))))
    driven = CovariateTransitions(base, slopes, as_float(ridge), chosen)
    model = replace(model, transitions=driven if base is arcs else replace(arcs, base=driven))
    check_data(model, data)
    return model
