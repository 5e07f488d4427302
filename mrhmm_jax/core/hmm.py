"""A hidden Markov model: initial probabilities, transitions and an emission."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.core.emission import Emission, as_scores, by_mode
from mrhmm_jax.core.modes import Modes
from mrhmm_jax.core.parts import Part, setting
from mrhmm_jax.core.transitions import Transitions
from mrhmm_jax.data.batches import Batch
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.layouts import Lanes, Networks, Totals
from mrhmm_jax.data.units import Units
from mrhmm_jax.inference.networks import Weights
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.numerics import log_normalise, log_proportions, matmul, pick, row_sums
from mrhmm_jax.pytrees import replace


class Statistics(NamedTuple):
    """What an E-step gathers. It adds over batches, devices and hosts."""

    occupancy: Float[Array, " states"]
    initial: Float[Array, " states"]
    transitions: Any
    emission: Any
    modes: Any


class HMM(Part):
    """Parameters are held in standard units; `parameters` gives them in the user's."""

    log_initial: Float[Array, " states"]
    transitions: Transitions
    emission: Emission
    log_final: Float[Array, " states"] = setting()
    output_units: Units = setting()
    aux_units: Units = setting()
    modes: Modes | None = None

    @property
    def states(self) -> int:
        return self.log_initial.shape[-1]

    def frames(self, batch: Batch) -> Frames:
        needs, layout = self.needs(), batch.layout
        outputs = self.output_units.standardise(batch.outputs)
        uses_aux = bool(needs.columns)
        aux = self.aux_units.standardise(batch.aux) if uses_aux else outputs[:0]
        earlier = {
            lag: jnp.where((batch.position >= lag)[None], layout.rolled(outputs, lag), 0.0).T
            for lag in needs.lags
        }
        wanted = layout.wanted if isinstance(layout, Networks) else None
        gaps = batch.output_gaps, batch.aux_gaps and uses_aux
        return Frames(outputs.T, aux.T, batch.position, earlier, wanted, *gaps, batch.expandable)

    def weights(self, batch: Batch, frames: Frames, *, ending: bool = True) -> Weights:
        """`ending=False` leaves out the final weights, for a sequence that may go on."""
        scores = by_mode(self.emission.scores(frames))
        if not isinstance(batch.layout, Networks):
            edges = jnp.where(
                batch.position[None] == 0, log_normalise(self.log_initial)[:, None], 0.0
            )
            if ending:
                edges += jnp.where(batch.is_last[None], self.log_final[:, None], 0.0)
            scores += edges[:, None]
        if batch.known is not None:
            matches = batch.known[None] == jnp.arange(self.states, dtype=batch.known.dtype)[:, None]
            scores = jnp.where((matches | (batch.known[None] < 0))[:, None], scores, -jnp.inf)
        if batch.allowed is not None:
            scores = jnp.where(batch.allowed[:, None], scores, -jnp.inf)
        switches = None
        if self.modes is not None:
            scores, switches = scores + self.modes.scores(frames)[None], self.modes.switches()
        if not isinstance(batch.layout, Networks):
            scores = jnp.where(batch.position[None, None] >= 0, scores, 0.0)
        return Weights(scores, self.transitions.exits(frames), switches)

    def totals(self, batch: Batch, weights: Weights, semiring: Semiring) -> Totals:
        """The log weight of the sequence in each slot, in standard units."""
        return batch.layout.totals(self.transitions.topology, *weights, semiring)

    def log_jacobians(self, batch: Batch) -> Totals:
        """What turns `totals` into the user's units."""
        dim = len(self.output_units)
        change = matmul(batch.observed[:, :dim], jnp.log(self.output_units.scale))
        for column in self.needs().modelled_columns:
            change += batch.observed[:, dim + column] * jnp.log(self.aux_units.scale[column])
        return -change

    def counts(self, batch: Batch, frames: Frames, semiring: Semiring) -> tuple[Totals, Weights]:
        """The totals, and the expected use of each weight, scaled by each sequence's importance."""
        weights = self.weights(batch, frames)
        totals, pull_back = jax.vjp(lambda given: self.totals(batch, given, semiring), weights)
        return totals, pull_back(batch.importance)[0]

    def expect(self, batch: Batch, semiring: Semiring) -> tuple[Totals, Statistics]:
        """The E-step on one batch."""
        frames = self.frames(batch)
        totals, counts = self.counts(batch, frames, semiring)
        posteriors, modes = counts.scores.sum(1), None
        emitted = posteriors.T
        if self.modes is not None:
            assert counts.switches is not None
            modes = self.modes.statistics(frames, counts.scores.sum(0), counts.switches)
            if jax.eval_shape(lambda: self.emission.scores(frames)).ndim == 3:
                emitted = as_scores(counts.scores)
        occupancy = row_sums(posteriors)
        if isinstance(batch.layout, Lanes):
            firsts = pick(posteriors, batch.layout.first)
            initial = row_sums(jnp.where(batch.importance[None] == 0, 0.0, firsts))
        else:
            # A graph has its own initial weights, and says nothing about the model's.
            initial = jnp.zeros_like(occupancy)
        arcs = self.transitions.statistics(frames, counts.exits)
        emission = self.emission.statistics(frames, emitted)
        return totals, Statistics(occupancy, initial, arcs, emission, modes)

    def update(self, statistics: Statistics, frozen: Self) -> Self:
        modes = self.modes
        if modes is not None:
            assert statistics.modes is not None and frozen.modes is not None
            modes = modes.update(statistics.modes, frozen.modes)
        return replace(
            self,
            log_initial=log_proportions(statistics.initial, self.log_initial),
            transitions=self.transitions.update(statistics.transitions, frozen.transitions),
            emission=self.emission.update(statistics.emission, frozen.emission),
            modes=modes,
        )

    def notes(self, statistics: Statistics) -> list[str]:
        return self.emission.notes(statistics.emission)

    def parameter_count(self) -> int:
        initial = int(np.isfinite(self.log_initial).sum()) - 1
        return initial + sum(child.parameter_count() for child in self.children())
