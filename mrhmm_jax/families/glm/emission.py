"""Outputs that are independent given the state, each of its own kind."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from mrhmm_jax.core.emission import Emission, Moment, Posteriors, Scores
from mrhmm_jax.core.parts import Needs, Part
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.description import Description
from mrhmm_jax.errors import InputError
from mrhmm_jax.families.glm.kinds import Given, Kind
from mrhmm_jax.families.glm.outcome import KINDS, Outcome, OutcomeSums
from mrhmm_jax.families.glm.parameters import describe_outcomes
from mrhmm_jax.numerics import leading_sum
from mrhmm_jax.pytrees import replace


class GeneralisedLinear(Emission):
    """An output is not scored where it, or one of its regressors, is missing."""

    outcomes: tuple[Outcome, ...]

    def needs(self) -> Needs:
        return Part.needs(self)

    def scores(self, frames: Frames) -> Scores:
        return leading_sum([outcome.scores(frames) for outcome in self.outcomes]).T

    def statistics(self, frames: Frames, posteriors: Posteriors) -> tuple[OutcomeSums, ...]:
        return tuple(outcome.statistics(frames, posteriors.T) for outcome in self.outcomes)

    def update(self, statistics: tuple[OutcomeSums, ...], frozen: Self) -> Self:
        given = zip(self.outcomes, statistics, frozen.outcomes, strict=True)
        return replace(self, outcomes=tuple(each.update(sums, own) for each, sums, own in given))

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        def of_state(leaf: Any) -> Any:
            return leaf[state][None] if np.ndim(leaf) and len(leaf) > 1 else leaf

        def draw(key: PRNGKeyArray, outcome: Outcome) -> Array:
            given = jax.tree.map(of_state, outcome.given(frame)[0])
            return KINDS[outcome.kind].sample(key, given).astype(frame.outputs.dtype)

        return frame.with_outputs(
            jnp.hstack(list(map(draw, jax.random.split(key, len(self.outcomes)), self.outcomes)))
        )

    def moments(self, frames: Frames) -> tuple[Moment, Moment]:
        means, variances = self._by_output(frames, lambda kind, _, given: kind.moments(given))
        return means, variances

    def cdf_bounds(self, frames: Frames) -> tuple[Moment, Moment]:
        return self._bounds(frames, "below")

    def tail_bounds(self, frames: Frames) -> tuple[Moment, Moment]:
        return self._bounds(frames, "above")

    def _bounds(self, frames: Frames, side: str) -> tuple[Moment, Moment]:
        def bounds(kind: Kind, values: Array, given: Given) -> tuple[Array, Array]:
            has_mass = kind.is_discrete | (kind.has_zero_mass & (values == 0))
            mass = getattr(kind, side)
            return mass(values - has_mass.astype(values.dtype), given), mass(values, given)

        lower, upper = self._by_output(frames, bounds)
        return lower, upper

    def _by_output(self, frames: Frames, find: Callable[..., tuple[Array, Array]]) -> list[Moment]:
        """NaN where a regressor is missing."""
        found = []
        for outcome in self.outcomes:
            given, known = outcome.given(frames)
            pair = find(KINDS[outcome.kind], frames.outputs[:, outcome.output][None], given)
            found.append([jnp.where(known[None], each, jnp.nan).T for each in pair])
        return [jnp.stack(each, -1)[:, :, None] for each in zip(*found, strict=True)]

    def check(self, data: Sequences) -> None:
        for outcome in self.outcomes:
            levels = outcome.coefficients.shape[-2] + 1 if outcome.kind == "categorical" else np.inf
            check_support(data, outcome.output, outcome.kind, levels)
            if outcome.trials is not None:
                check_trials(data, outcome.output, outcome.trials)

    def data_warnings(self, data: Sequences) -> list[str]:
        return unscored(data, [own.aux_columns for own in self.outcomes], self.outcomes[0].order)

    def fit_warnings(self, statistics: tuple[OutcomeSums, ...]) -> list[str]:
        pairs = zip(self.outcomes, statistics, strict=True)
        return [
            f"for output {each.output}, {note}"
            for each, sums in pairs
            for note in each.fit_warnings(sums)
        ]

    def describe(self) -> Description:
        return describe_outcomes(self)


def check_support(data: Sequences, output: int, kind: str, levels: float = np.inf) -> None:
    values = data.all_outputs[:, output]
    wrong = ~np.isnan(values) & ~(KINDS[kind].allows(values) & (values < levels))
    for row in np.flatnonzero(wrong)[:1]:
        name = column_names(data.output_headings, "output", data.all_outputs.shape[1])[output]
        limit = f", below {levels}" if levels < np.inf else ""
        raise InputError(
            f"{data.place(row)}: {name} is {values[row]:g}, but a {kind} output takes "
            f"{KINDS[kind].support}{limit}"
        )


def check_trials(data: Sequences, output: int, column: int) -> None:
    values, trials = data.all_outputs[:, output], data.all_aux[:, column]
    for row in np.flatnonzero((trials < 0) | (trials % 1 > 0) | (values > trials))[:1]:
        raise InputError(
            f"{data.place(row)}: {values[row]:g} successes in {trials[row]:g} trials; the trials "
            "must be a whole number, and at least the successes"
        )


def unscored(data: Sequences, columns: list[tuple[int, ...]], order: int) -> list[str]:
    """A remark that counts the values lost to gaps among each output's aux `columns` and lags."""
    gaps = np.isnan(data.all_outputs)
    # The first values that a sequence shows are its conditions, however late they come.
    earlier = np.cumsum(~gaps, 0) - ~gaps
    earlier -= earlier[np.arange(len(gaps)) - positions(data.lengths)]
    lost = np.column_stack([np.isnan(data.all_aux[:, list(own)]).any(1) for own in columns])
    for lag in range(1, order + 1):
        lost = lost | np.roll(gaps, lag, 0)
    count = int((lost & ~gaps & (earlier >= order)).sum())
    remark = f"{count} values are not scored, since a regressor or an earlier value is missing"
    return [remark] if count else []
