"""Initial probabilities driven by a sequence's first covariates u: P(i) is as p_i exp(b_i . u)."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Needs, setting
from mrhmm_jax.core.start import Initial, Start
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.description import Description, Parameter, UserUnits
from mrhmm_jax.errors import InputError, check_number
from mrhmm_jax.families.aux_columns import chosen_columns, reading_aux
from mrhmm_jax.families.logits import (
    Logits,
    LogitSums,
    against,
    centred,
    free_slopes,
    per_user_unit,
)
from mrhmm_jax.namespaces import Values, namespace, product
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.validation import check_data


class CovariateInitial(Start):
    """The log prior is -ridge |slopes|^2 / 2."""

    slopes: Float[Array, "states columns"]
    ridge: Float[Array, ""] = setting()
    columns: tuple[int, ...] = eqx.field(static=True)

    def needs(self) -> Needs:
        return Needs(columns=frozenset(self.columns), complete_columns=frozenset(self.columns))

    def _logits(self, log_initial: Initial) -> Logits:
        return Logits(log_initial[:, None, None], self.slopes[:, None, None])

    def log_weights(self, log_initial: Initial, frames: Frames) -> Float[Array, "states frames"]:
        return self._logits(log_initial).at(frames.columns(self.columns))[:, 0, 0]

    def statistics(self, log_initial: Initial, frames: Frames, counts: Array) -> LogitSums:
        return self._logits(log_initial).sums(counts[:, None, None], frames.columns(self.columns))

    def update(  # type: ignore[override]
        self, statistics: LogitSums, frozen: tuple[Any, Self], log_initial: Initial
    ) -> tuple[Initial, Self]:
        logits, fixed = self._logits(log_initial), (frozen[0], frozen[1].slopes)
        weights, slopes = logits.stepped(statistics, jnp.zeros_like(logits[0]), self.ridge, fixed)
        return weights[:, 0, 0], replace(self, slopes=slopes[:, 0, 0])

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        return replace(self, slopes=jnp.zeros_like(self.slopes))

    def log_prior(self) -> Float[Array, ""]:
        return -0.5 * self.ridge * (self.slopes**2).sum()

    def described(self, log_initial: Initial) -> Description:
        first = np.arange(len(log_initial)) == 0

        def slopes(units: UserUnits) -> Values:
            return against(per_user_unit(self.slopes, self.columns, units), log_initial, first)

        def intercepts(units: UserUnits) -> Values:
            at_zero = log_initial - product(slopes(units), units.aux.centre)
            return against(at_zero[:, None], log_initial, first)[:, 0]

        def write(table: Values, units: UserUnits) -> "CovariateInitial":
            own = (namespace(table).nan_to_num(table) * units.aux.spread)[:, list(self.columns)]
            return replace(self, slopes=centred(log_initial, own))

        words, free = "log odds of starting here", (free_slopes(log_initial, self.slopes),)
        return {
            "initial_intercepts": Parameter(
                self,
                intercepts,
                axes=("state",),
                label=words + ": intercept",
                title="initial log odds, at covariates of 0",
            ),
            "initial_log_odds": Parameter(
                self,
                slopes,
                write,
                free,
                ("state", "aux"),
                label=words + ": {aux}",
                title="initial log odds, per unit",
            ),
        }


def add_covariate_initial(
    model: HMM, data: Sequences, *, columns: Sequence[int | str] | None = None, ridge: float = 0.0
) -> HMM:
    r"""Make the initial probabilities a multinomial logistic regression on the first frame's aux.

    $$
    P(s_1 = i \mid u_1) \propto \pi_i \exp(b_i \cdot u_1)
    $$

    The slopes start at zero. Reports give the log odds of each state against the first.

    Args:
        model: The model.
        data: The sequences that it is to be trained on.
        columns: The aux columns $u$, by name or number; all by default.
        ridge: The precision of a Gaussian prior on the slopes of the standardised columns.

    Returns:
        The extended model, for `fit`.
    """
    data = check_data(model, data)
    model, chosen = reading_aux(model, data), chosen_columns(data, columns)
    check_number("ridge", ridge)
    if not chosen:
        raise InputError("an initial state with covariates needs an aux column")
    if model.stationary or set(chosen) & set(model.needs().modelled_columns):
        raise InputError("covariates cannot drive a stationary start, nor be drawn by the state")
    slopes = as_float(np.zeros((model.states, len(chosen))))
    model = replace(model, start=CovariateInitial(slopes, as_float(ridge), chosen))
    check_data(model, data)
    return model
