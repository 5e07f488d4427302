"""Outputs x together with continuous auxiliary variables a (Stephenson 2002).

    joint        p(a | s) sum_m w_sm N(x; mu_sm + B_sm a, Sigma_sm)    equation 8
    separate     p(a | s) sum_m w_sm N(x; mu_sm, Sigma_sm)             equation 9
    independent  p(a)     sum_m w_sm N(x; mu_sm + B_sm a, Sigma_sm)    equation 10

The density of a is one Gaussian. Wherever a is NaN, it is integrated out.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from mrhmm_jax.core.emission import Emission, Posteriors, Scores, as_scores, by_mode
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.core.parts import Needs
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.description import (
    Description,
)
from mrhmm_jax.errors import InputError
from mrhmm_jax.families.auxiliary import hidden_expansion
from mrhmm_jax.families.auxiliary.hidden_regressors import (
    Joint,
    Observations,
    residual_moments,
    residual_scores,
)
from mrhmm_jax.gaussian import expansion
from mrhmm_jax.gaussian.base import OnGaussians, on_gaussians
from mrhmm_jax.gaussian.components import Moments
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.parameters import as_density_of
from mrhmm_jax.gaussian.tiles import score_in_tiles, sum_in_tiles
from mrhmm_jax.pytrees import replace


class AuxiliaryMoments(NamedTuple):
    conditional: Any
    auxiliary: Moments


class AuxiliaryMixture(OnGaussians):
    """`auxiliary` has a row for each state, or one for all. With `hidden`, a is never read."""

    conditional: Emission
    auxiliary: GaussianMixture
    columns: tuple[int, ...] = eqx.field(static=True)
    hidden: bool = eqx.field(static=True, default=False)

    @property
    def regresses(self) -> bool:
        return not self.conditional.needs().columns.isdisjoint(self.columns)

    @property
    def can_hide(self) -> bool:
        """The integral has a closed form only if the means are linear in a."""
        return type(self.conditional) is GaussianMixture or not self.regresses

    def needs(self) -> Needs:
        needs, own = self.conditional.needs(), frozenset(self.columns)
        if self.can_hide:
            needs = dataclasses.replace(
                needs, columns=needs.columns - own, complete_columns=needs.complete_columns - own
            )
        elif self.hidden:
            name = type(self.conditional).__name__
            raise InputError(f"auxiliary variables cannot be integrated out of a {name}")
        return needs if self.hidden else needs | Needs(columns=own, modelled_columns=self.columns)

    def map_gaussians(self, change: Callable[[Any], Any]) -> Emission:
        return replace(self, conditional=on_gaussians(self.conditional).map_gaussians(change))

    def integrates_aux(self, frames: Frames) -> bool:
        return self.hidden or (frames.aux_gaps and self.regresses and self.can_hide)

    def _emitted(self, frames: Frames) -> Frames:
        shared = len(self.auxiliary.means) == 1
        return (frames.without_state_mask() if shared else frames).aux_as_outputs(self.columns)

    def _with_aux(self, frames: Frames, values: Array) -> Frames:
        lacking = max(max(self.columns) + 1 - frames.aux.shape[1], 0)
        aux = jnp.pad(frames.aux, [(0, 0), (0, lacking)])
        return replace(frames, aux=aux.at[:, np.array(self.columns)].set(values))

    def _problem(self, frames: Frames) -> tuple[Joint, Observations]:
        mixture = self.conditional
        assert isinstance(mixture, GaussianMixture)
        unknown = jnp.full((len(frames), len(self.columns)), jnp.nan, frames.outputs.dtype)
        aux = unknown if self.hidden else frames.columns(self.columns)
        points = mixture.points(self._with_aux(frames, jnp.where(jnp.isnan(aux), 0.0, aux)))
        places = np.array([mixture.columns.index(column) for column in self.columns])
        placement = jnp.pad(jnp.diag(mixture.active)[:, places], [(1, 0), (0, 0)])
        for_each_state = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(mixture.means), *leaf.shape[1:])),
            (self.auxiliary.components(), placement[None, None]),
        )
        return Joint(mixture.components(), *for_each_state), Observations(points, aux.T)

    def scores(self, frames: Frames) -> Scores:
        if not self.integrates_aux(frames):
            scores = by_mode(self.conditional.scores(frames))
            return as_scores(scores + by_mode(self.auxiliary.scores(self._emitted(frames))))
        joint, evidence = self._problem(frames)
        direct_width, expanded_width = _widths(joint, frames)

        def direct() -> Array:
            score = partial(residual_scores, output_gaps=frames.output_gaps)
            return score_in_tiles(score, joint, evidence, frames.wanted, direct_width)

        def expanded() -> Array:
            data = hidden_expansion.expand(joint), evidence, frames.wanted
            return score_in_tiles(hidden_expansion.scores, *data, expanded_width)

        return as_scores(_by_best_route(joint, frames, direct, expanded))

    def statistics(self, frames: Frames, posteriors: Posteriors) -> AuxiliaryMoments:
        shared = len(self.auxiliary.means) == 1
        if not self.integrates_aux(frames):
            weights = by_mode(posteriors).sum((0, 1) if shared else 1).reshape(-1, len(frames))
            return AuxiliaryMoments(
                self.conditional.statistics(frames, posteriors),
                self.auxiliary.statistics(self._emitted(frames), weights.T),
            )
        joint, evidence = self._problem(frames)
        direct_width, expanded_width = _widths(joint, frames)
        data = evidence, by_mode(posteriors), frames.wanted

        def direct() -> tuple[Moments, Moments]:
            reduce = partial(residual_moments, output_gaps=frames.output_gaps)
            return sum_in_tiles(reduce, joint, *data, direct_width)

        def expanded() -> tuple[Moments, Moments]:
            parameters = hidden_expansion.expand(joint)
            sums = sum_in_tiles(hidden_expansion.sums, parameters, *data, expanded_width)
            return hidden_expansion.moments_of_sums(joint, sums)

        conditional, auxiliary = _by_best_route(joint, frames, direct, expanded)
        if shared:
            auxiliary = jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True), auxiliary)
        return AuxiliaryMoments(conditional, auxiliary)

    def update(self, statistics: AuxiliaryMoments, frozen: Self) -> Self:
        return replace(
            self,
            conditional=self.conditional.update(statistics.conditional, frozen.conditional),
            auxiliary=self.auxiliary.update(statistics.auxiliary, frozen.auxiliary),
        )

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        aux_key, output_key = jax.random.split(key)
        row = jnp.minimum(state, len(self.auxiliary.means) - 1)
        values = self.auxiliary.sample(aux_key, frame, row, mode).outputs
        drawn = self.conditional.sample(output_key, self._with_aux(frame, values), state, mode)
        return replace(drawn, aux=frame.aux) if self.hidden else drawn

    def fit_warnings(self, statistics: AuxiliaryMoments) -> list[str]:
        own = [
            f"for the aux columns, {n}" for n in self.auxiliary.fit_warnings(statistics.auxiliary)
        ]
        return hooks(self.conditional).fit_warnings(statistics.conditional) + own

    def describe(self) -> Description:
        rows = "state" if len(self.auxiliary.means) > 1 else "?row"
        density = as_density_of(self.auxiliary, "aux_", "of the aux, ", rows, self.columns)
        return hooks(self.conditional).describe() | density

    def parameter_count(self) -> int:
        """As in the paper's tables, a hidden model counts neither p(a) nor B."""
        if not self.hidden:
            return super().parameter_count()
        mixture = self.conditional
        assert isinstance(mixture, GaussianMixture)
        active = np.array(mixture.active)
        active[[mixture.columns.index(column) for column in self.columns]] = 0
        return replace(mixture, active=active).parameter_count()


def _widths(joint: Joint, frames: Frames) -> tuple[int, int]:
    states, components, dim, inputs = joint.conditional.regression.shape
    pairs = states * components * joint.placement.shape[-1] ** 2
    spreads = sum(leaf.size for leaf in jax.tree.leaves(joint.conditional.covariance))
    return max(pairs * dim, spreads * frames.output_gaps), max(pairs, dim * (inputs + 1))


def _by_best_route(
    joint: Joint, frames: Frames, direct: Callable[[], Any], expanded: Callable[[], Any]
) -> Any:
    if frames.output_gaps:
        return direct()
    return expansion.by_route(frames, joint.conditional, direct, expanded)
