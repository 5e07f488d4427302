"""Arcs driven by covariates: a multinomial logistic regression for each state.

P(j at t + 1 | i at t, u_t) is proportional to a_ij exp(b_ij . u_t)
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Needs, setting
from mrhmm_jax.core.stationary import AT_THE_MEANS, by_target
from mrhmm_jax.core.transitions import Transitions, with_fixed_topology
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.description import (
    Description,
    Parameter,
    UserUnits,
)
from mrhmm_jax.errors import InputError, check_choice, check_number
from mrhmm_jax.families.aux_columns import chosen_columns, reading_aux
from mrhmm_jax.families.durations import Durations
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.families.logits import (
    Covariates,
    Logits,
    LogitSums,
    against,
    centred,
    free_slopes,
    per_user_unit,
)
from mrhmm_jax.inference.topologies import Topology
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.namespaces import Values, logarithm, namespace, product
from mrhmm_jax.pytrees import added, as_float, replace
from mrhmm_jax.validation import check_data


class CovariateTransitions(Transitions):
    """`base` holds the arcs at the covariates' mean. The log prior is -ridge |slopes|^2 / 2.

    A frame's covariates govern the step out of it, or the step `into` it.
    """

    base: FixedTransitions
    slopes: Float[Array, "exits states modes columns"]
    ridge: Float[Array, ""] = setting()
    columns: tuple[int, ...] = eqx.field(static=True)
    into: bool = added(False, static=True)
    reads_outputs: ClassVar[bool] = False

    @property
    def topology(self) -> Topology:
        return self.base.topology

    def needs(self) -> Needs:
        columns = frozenset(self.columns)
        return Needs(columns=columns, complete_columns=columns, looks_ahead=self.into)

    def usual_exits(self) -> Exits:
        return self.base.usual_exits()

    def _logits(self) -> Logits:
        return Logits(self.base.log_weights, self.slopes)

    def _covariates(self, frames: Frames) -> Covariates:
        return (frames.ahead() if self.into else frames).columns(self.columns)

    def log_transitions(self, frames: Frames) -> Exits:
        return self._logits().at(self._covariates(frames))

    def statistics(self, frames: Frames, counts: Exits) -> LogitSums:
        return self._logits().sums(counts, self._covariates(frames))

    def update(self, statistics: LogitSums, frozen: Self) -> Self:
        fixed = frozen.base.log_weights, frozen.slopes
        weights, slopes = self._logits().stepped(
            statistics, self.base.pseudo_counts(), self.ridge, fixed
        )
        return replace(self, base=replace(self.base, log_weights=weights), slopes=slopes)

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        return replace(self, base=self.base.reinitialise(key), slopes=jnp.zeros_like(self.slopes))

    def log_prior(self) -> Float[Array, ""]:
        return self.base.log_prior() - 0.5 * self.ridge * (self.slopes**2).sum()

    def describe(self) -> Description:
        arcs, targets = (
            with_fixed_topology(self.base),
            self.topology.targets(*self.slopes.shape[:2]),
        )

        def slopes(units: UserUnits) -> Values:
            return by_target(per_user_unit(self.slopes, self.columns, units), targets).transpose(
                2, 0, 1, 3
            )

        def write(table: Values, units: UserUnits) -> "CovariateTransitions":
            own = self.base.by_exit(table * units.aux.spread)[..., list(self.columns)]
            return replace(self, slopes=own)

        def log_arcs(units: UserUnits) -> Values:
            return logarithm(arcs["transitions"].read(units))

        def against_staying(table: Values, units: UserUnits) -> Values:
            return against(table, log_arcs(units), np.eye(table.shape[1], dtype=bool)[None])

        def intercepts(units: UserUnits) -> Values:
            at_zero = log_arcs(units) - product(slopes(units), units.aux.centre)
            return against_staying(at_zero[..., None], units)[..., 0]

        def write_odds(table: Values, units: UserUnits) -> "CovariateTransitions":
            own = write(namespace(table).nan_to_num(table), units).slopes
            return replace(self, slopes=centred(self.base.log_weights, own))

        axes, words = ("?mode", "state", "to", "aux"), "log odds of moving to {to}{mode}"
        only = f"the model: only the aux columns {list(self.columns)} drive its arcs"
        base = dataclasses.replace(
            arcs["transitions"], remark=AT_THE_MEANS, title="transitions{mode}" + AT_THE_MEANS
        )
        return arcs | {
            "transitions": base,
            "transition_coefficients": Parameter(
                self,
                slopes,
                write,
                (free_slopes(self.base.log_weights, self.slopes),),
                axes,
                label="transition to {to}{mode}: {aux}",
                title="",
                restriction=only,
                is_printed=False,
            ),
            "transition_intercepts": Parameter(
                self,
                intercepts,
                axes=axes[:3],
                label=words + ": intercept",
                title="log odds against staying, at covariates of 0{mode}",
            ),
            "transition_log_odds": Parameter(
                self,
                lambda units: against_staying(slopes(units), units),
                write_odds,
                axes=axes,
                label=words + ": {aux}",
                title="log odds against staying, per unit of {aux}{mode}",
                restriction=only + ", and staying has log odds of 0",
                is_listed=False,
            ),
        }


def add_covariate_transitions(
    model: HMM,
    data: Sequences,
    *,
    columns: Sequence[int | str] | None = None,
    ridge: float = 0.0,
    step: Literal["out", "into"] = "out",
) -> HMM:
    r"""Make the transition probabilities a multinomial logistic regression on aux columns.

    $$
    P(s_{t+1} = j \mid s_t = i, u_t) \propto a_{ij} \exp(b_{ij} \cdot u_t)
    $$

    This is a non-homogeneous HMM. The slopes start at zero. Read the result with
    `transition_matrix` or `plot_effect`.

    Args:
        model: A model with fixed arcs, with or without durations.
        data: The sequences that it is to be trained on.
        columns: The aux columns $u$, by name or number; all by default.
        ridge: The precision of a Gaussian prior on the slopes of the standardised columns.
        step: Whether a frame's covariates govern the step "out" of it, as in depmixS4, or the step
            "into" it, as in moveHMM, LMest and statsmodels.

    Returns:
        The extended model, for `fit`.
    """
    data = check_data(model, data)
    model, chosen = reading_aux(model, data), chosen_columns(data, columns)
    check_number("ridge", ridge)
    check_choice("step", step, ("out", "into"))
    if step == "into" and set(chosen) & set(model.needs().modelled_columns):
        raise InputError("a column that the state draws cannot govern the step into that state")
    if not chosen:
        raise InputError("covariate transitions need an aux column: use `sequences(..., aux=...)`")
    arcs = model.transitions
    if not isinstance(base := arcs.base if isinstance(arcs, Durations) else arcs, FixedTransitions):
        raise InputError(f"covariates need fixed arcs to start from, not {type(base).__name__}")
    slopes = as_float(np.zeros((*base.log_weights.shape, len(chosen))))
    driven = CovariateTransitions(base, slopes, as_float(ridge), chosen, step == "into")
    model = replace(model, transitions=driven if base is arcs else replace(arcs, base=driven))
    check_data(model, data)
    return model
