"""A hidden mode that follows its own Markov chain (Shinozaki 2003, section 2.3).

The mode emits auxiliary columns, such as the speaking rate, through a Gaussian. Mixture weights and
arc tables may each have a layer for every mode; the mode at one frame governs the step out of it.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrhmm_jax.data.frames import Frames
from mrhmm_jax.emissions.components import Moments
from mrhmm_jax.emissions.gaussian import GaussianMixture
from mrhmm_jax.inference.steps import Switches
from mrhmm_jax.numerics import log_proportions
from mrhmm_jax.parts import Needs, Part, replace


class ModeCounts(NamedTuple):
    initial: Float[Array, " modes"]
    switches: Switches
    emission: Moments


class ModeChain(Part):
    log_initial: Float[Array, " modes"]
    log_switches: Switches
    emission: GaussianMixture
    columns: tuple[int, ...] = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.log_initial)

    def needs(self) -> Needs:
        return Needs(columns=frozenset(self.columns), modelled_columns=self.columns)

    def switches(self) -> Switches:
        return jax.nn.log_softmax(self.log_switches)

    def evidence(self, frames: Frames) -> Float[Array, "modes frames"]:
        return self.emission.scores(frames.unhinted().aux_as_outputs(self.columns)).T

    def scores(self, frames: Frames) -> Float[Array, "modes frames"]:
        """The evidence, with the initial probabilities on each sequence's first frame."""
        initial = jax.nn.log_softmax(self.log_initial)[:, None]
        return self.evidence(frames) + jnp.where(frames.position[None] == 0, initial, 0.0)

    def statistics(
        self, frames: Frames, posteriors: Float[Array, "modes frames"], switches: Switches
    ) -> ModeCounts:
        initial = jnp.where(frames.position[None] == 0, posteriors, 0.0).sum(1)
        emitted = frames.unhinted().aux_as_outputs(self.columns)
        return ModeCounts(initial, switches, self.emission.statistics(emitted, posteriors.T))

    def update(self, statistics: ModeCounts, frozen: Self) -> Self:
        return replace(
            self,
            log_initial=log_proportions(statistics.initial, self.log_initial),
            log_switches=log_proportions(statistics.switches.T, self.log_switches.T).T,
            emission=self.emission.update(statistics.emission, frozen.emission),
        )

    def parameter_count(self) -> int:
        return len(self) ** 2 - 1 + self.emission.parameter_count()
