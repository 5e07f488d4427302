"""A hidden Markov model, and a chunk's way through it: frames, weights, counts, statistics."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.emission import Emission, as_scores, by_mode
from mrhmm_jax.core.modes import Modes
from mrhmm_jax.core.parts import Part, setting
from mrhmm_jax.core.transitions import Transitions
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.units import Units
from mrhmm_jax.inference.lanes import Lanes
from mrhmm_jax.inference.layouts import Route, Totals, log_totals
from mrhmm_jax.inference.networks import Networks
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.inference.trellis import Weights
from mrhmm_jax.numerics import leading_sum, log_normalise, log_proportions
from mrhmm_jax.pytrees import count_finite, replace


class Statistics(NamedTuple):
    """What an E-step gathers. It adds over chunks, devices and hosts.

    `gradient` is that of the log-likelihood, in the parameters that have no closed-form update.
    """

    occupancy: Float[Array, " states"]
    initial: Float[Array, " states"]
    transitions: Any
    emission: Any
    modes: Any
    gradient: Any = None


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

    def frames(self, chunk: Chunk, optimistic: bool = False) -> Frames:
        """With `optimistic`, only the fast routes are compiled. Totals are NaN if those fail."""
        needs, layout = self.needs(), chunk.layout
        output_units, aux_units = jax.lax.stop_gradient((self.output_units, self.aux_units))
        outputs, uses_aux = output_units.standardise(chunk.outputs), bool(needs.columns)
        aux = aux_units.standardise(chunk.aux) if uses_aux else outputs[:0]
        earlier = {
            lag: jnp.where((chunk.position >= lag)[None], layout.rolled(outputs, lag), 0.0).T
            for lag in needs.lags
        }
        wanted = layout.wanted if isinstance(layout, Networks) else None
        gaps = bool(chunk.output_gaps), bool(chunk.aux_gaps) and uses_aux
        return Frames(outputs.T, aux.T, chunk.position, earlier, wanted, *gaps, optimistic)

    def weights(self, chunk: Chunk, frames: Frames) -> Weights:
        scores, switches = by_mode(self.emission.scores(frames)), None
        if self.modes is not None:
            scores, switches = scores + self.modes.scores(frames)[None], self.modes.switches()
        return Weights(self.confined(chunk, scores), self.transitions.exits(frames), switches)

    def confined(
        self, chunk: Chunk, scores: Float[Array, "states modes frames"]
    ) -> Float[Array, "states modes frames"]:
        """The scores, with the weights of starting and ending, and only the states allowed."""
        if chunk.known is not None:
            matches = chunk.known[None] == jnp.arange(self.states, dtype=chunk.known.dtype)[:, None]
            scores = jnp.where((matches | (chunk.known[None] < 0))[:, None], scores, -jnp.inf)
        if chunk.allowed is not None:
            scores = jnp.where(chunk.allowed[:, None], scores, -jnp.inf)
        if isinstance(chunk.layout, Networks):  # A graph has its own ends.
            return scores
        # Nothing normalises the final weights, so a gradient would raise them without end.
        initial, final = log_normalise(self.log_initial), jax.lax.stop_gradient(self.log_final)
        edges = jnp.where(chunk.position[None] == 0, initial[:, None], 0.0)
        edges += jnp.where(chunk.is_last[None], final[:, None], 0.0)
        return jnp.where(chunk.position[None, None] >= 0, scores + edges[:, None], 0.0)

    def totals(self, chunk: Chunk, frames: Frames, semiring: Semiring) -> Totals:
        """The log weight of the sequence in each slot, in standard units."""
        route = Route(self.transitions.topology, semiring, frames.expandable)
        return self.vouched(frames, log_totals(self.weights(chunk, frames), chunk.layout, route))

    def counts(
        self, chunk: Chunk, frames: Frames, semiring: Semiring, weights: Weights | None = None
    ) -> tuple[Totals, Weights]:
        """The totals, and the expected use of each weight: the model's own, or those given."""
        route = Route(self.transitions.topology, semiring, frames.expandable)
        weights = self.weights(chunk, frames) if weights is None else weights
        totals, counts = chunk.layout.counts(weights, route, chunk.importance)
        return self.vouched(frames, totals), counts

    def vouched(self, frames: Frames, values: Array) -> Array:
        """The values, or NaN if they came by a fast route that is not exact for this model."""
        exact = self.fast_route_is_exact() if frames.expandable else True
        return values if exact is True else jnp.where(exact, values, jnp.nan)

    def log_jacobians(self, chunk: Chunk) -> Totals:
        """What turns `totals` into the user's units."""
        dim, drawn = len(self.output_units), self.needs().modelled_columns
        scales = jax.lax.stop_gradient((self.output_units.scale, self.aux_units.scale))
        change = (chunk.observed[:, :dim] * jnp.log(scales[0])[None]).sum(1)
        for column in drawn:
            change += chunk.observed[:, dim + column] * jnp.log(scales[1][column])
        return -change

    def statistics(self, chunk: Chunk, frames: Frames, counts: Weights) -> Statistics:
        posteriors, modes = leading_sum(counts.scores, 1), None
        emitted = posteriors.T
        if self.modes is not None:
            assert counts.switches is not None
            modes = self.modes.statistics(frames, counts.scores.sum(0), counts.switches)
            if jax.eval_shape(lambda: self.emission.scores(frames)).ndim == 3:
                emitted = as_scores(counts.scores)
        occupancy = posteriors.sum(1)
        # A graph has its own initial weights, and says nothing about the model's.
        initial = jnp.zeros_like(occupancy)
        if isinstance(chunk.layout, Lanes):
            initial = (posteriors[:, chunk.layout.first] * chunk.importance[None]).sum(1)
        arcs = self.transitions.statistics(frames, counts.exits)
        return Statistics(
            occupancy, initial, arcs, self.emission.statistics(frames, emitted), modes
        )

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
        initial = count_finite(self.log_initial) - 1
        return initial + sum(child.parameter_count() for child in self.children())

    def redrawn(self, key: PRNGKeyArray) -> Self:
        uniform = log_normalise(jnp.where(self.log_initial > -jnp.inf, 0.0, self.log_initial))
        return replace(super().redrawn(key), log_initial=uniform)
