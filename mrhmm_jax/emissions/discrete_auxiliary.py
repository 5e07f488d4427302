"""One set of components for each value l of a discrete auxiliary variable (Stephenson 2002).

    p(x | s, a = l) = sum_m w_sm N(x; mu_slm, Sigma_slm)                equation 4

The score is that times P(l | s), or times P(l), and is summed over l wherever a is NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrhmm_jax.data.frames import Frames
from mrhmm_jax.emissions.base import Emission, Posteriors, Scores, as_scores, by_mode
from mrhmm_jax.emissions.components import Moments
from mrhmm_jax.emissions.gaussian import GaussianMixture
from mrhmm_jax.errors import InputError
from mrhmm_jax.numerics import log_normalise, log_proportions, log_sum, shares, sum_to
from mrhmm_jax.parts import Needs, replace, setting


class ValueMoments(NamedTuple):
    counts: Float[Array, "values #states"]
    moments: Moments  # With a leading axis of values.


class DiscreteAuxiliary(Emission):
    """Value l stands for `lower[l] <= a < upper[l]`. Any other number has probability zero."""

    mixtures: tuple[GaussianMixture, ...]
    log_probabilities: Float[Array, "values #states"]
    lower: Float[Array, " values"] = setting()
    upper: Float[Array, " values"] = setting()
    column: int = eqx.field(static=True)
    hidden: bool = eqx.field(static=True, default=False)

    def needs(self) -> Needs:
        own = frozenset() if self.hidden else frozenset({self.column})
        return self.mixtures[0].needs() | Needs(columns=own)

    def map_gaussians(self, change: Callable[[Any], Any]) -> Emission:
        mixtures = tuple(change(mixture) for mixture in self.mixtures)
        if not isinstance(mixtures[0], GaussianMixture):
            raise InputError(
                f"a discrete auxiliary variable cannot choose among {type(mixtures[0]).__name__} "
                "emissions; add it last"
            )
        return replace(self, mixtures=mixtures)

    def _stacked(self) -> GaussianMixture:
        stacked = _stack(self.mixtures)
        # Their mean keeps the weights shared under gradient training too.
        shared = jnp.broadcast_to(stacked.log_weights.mean(0), stacked.log_weights.shape)
        return replace(stacked, log_weights=shared)

    def _possible(self, frames: Frames) -> Bool[Array, "values frames"]:
        if self.hidden:
            return jnp.ones((len(self.lower), len(frames)), bool)
        aux = frames.columns((self.column,)).T
        return jnp.isnan(aux) | ((self.lower[:, None] <= aux) & (aux < self.upper[:, None]))

    def _joint(self, frames: Frames) -> Float[Array, "values states modes frames"]:
        scores = jax.vmap(lambda mixture: by_mode(mixture.scores(frames)))(self._stacked())
        scores += log_normalise(self.log_probabilities)[..., None, None]
        return jnp.where(self._possible(frames)[:, None, None], scores, -jnp.inf)

    def scores(self, frames: Frames) -> Scores:
        return as_scores(log_sum(self._joint(frames)))

    def statistics(self, frames: Frames, posteriors: Posteriors) -> ValueMoments:
        if self.hidden or frames.aux_gaps:
            weights = shares(self._joint(frames)) * by_mode(posteriors)[None]
        else:
            weights = jnp.where(self._possible(frames)[:, None, None], by_mode(posteriors)[None], 0)
        moments = jax.vmap(lambda mixture, own: mixture.statistics(frames, as_scores(own)))(
            self._stacked(), weights
        )
        return ValueMoments(sum_to(weights.sum((2, 3)), self.log_probabilities.shape), moments)

    def update(self, statistics: ValueMoments, frozen: Self) -> Self:
        counts = statistics.moments.counts.sum(0)
        shared = log_proportions(counts.T, self._stacked().log_weights[0].T).T
        mixtures = tuple(
            replace(old.update(_pick(statistics.moments, value), fixed), log_weights=shared)
            for value, (old, fixed) in enumerate(zip(self.mixtures, frozen.mixtures, strict=True))
        )
        log_probabilities = log_proportions(statistics.counts, self.log_probabilities)
        return replace(self, mixtures=mixtures, log_probabilities=log_probabilities)

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        value_key, output_key = jax.random.split(key)
        chances = self.log_probabilities[:, jnp.minimum(state, self.log_probabilities.shape[1] - 1)]
        chances = jnp.where(self._possible(frame)[:, 0], chances, -jnp.inf)
        chosen = _pick(self._stacked(), jax.random.categorical(value_key, chances))
        return chosen.sample(output_key, frame, state, mode)

    def notes(self, statistics: ValueMoments) -> list[str]:
        return [
            f"for aux value {value}, {note}"
            for value, mixture in enumerate(self.mixtures)
            for note in mixture.notes(_pick(statistics.moments, value))
        ]

    def parameter_count(self) -> int:
        first, values = self.mixtures[0], len(self.mixtures)
        weights = first.log_weights[..., 1:].size
        own = (values - 1) * self.log_probabilities.shape[1]
        return weights + values * (first.parameter_count() - weights) + own


def _stack(trees: tuple[Any, ...]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _pick(stacked: Any, index: int | Int[Array, ""]) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stacked)
