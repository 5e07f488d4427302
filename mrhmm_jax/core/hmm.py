"""A hidden Markov model, and a chunk's way through it: frames, weights, counts, statistics."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.emission import Emission, as_scores, by_mode
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.core.modes import Modes
from mrhmm_jax.core.parts import HasFastPath, Part, setting
from mrhmm_jax.core.start import Start
from mrhmm_jax.core.stationary import AT_THE_MEANS, as_arc_counts, describe_long_run, log_stationary
from mrhmm_jax.core.transitions import Transitions
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.units import Units
from mrhmm_jax.description import Description, UserUnits, nested, of_field
from mrhmm_jax.errors import InputError
from mrhmm_jax.inference.layouts import Route, Totals
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.inference.topologies import Recent, Topology
from mrhmm_jax.inference.trellis import Exits, Weights
from mrhmm_jax.namespaces import Values, logarithm
from mrhmm_jax.numerics import leading_sum, log_normalise, log_proportions, matmul
from mrhmm_jax.pytrees import added, outermost, replace
from mrhmm_jax.released_names import with_released_names


class Statistics(NamedTuple):
    """The expected sufficient statistics of an E-step, which add over chunks, devices and hosts.

    Attributes:
        occupancy: The expected number of frames in each state, `[states]`.
        initial: The expected number of sequences that start in each state, `[states]`.
        transitions: What the transitions' `statistics` gave.
        emission: What the emission's `statistics` gave.
        modes: Those of the hidden modes, or None.
        observed: The occupancy, counting only frames in which an output is present,
            `[states, dim]`.
        gradient: That of the log-likelihood, in the parameters with no closed-form update, or None.
        start: Those of `add_covariate_initial`, or None.
    """

    occupancy: Float[Array, " states"]
    initial: Float[Array, " states"]
    transitions: Any
    emission: Any
    modes: Any
    observed: Float[Array, "states dim"]
    gradient: Any = None
    start: Any = None


@with_released_names
class HMM(Part):
    """A hidden Markov model: an immutable pytree of an initial distribution, arcs and an emission.

    Make one with a constructor such as `regression_hmm`. The fields are in standard units, so read
    and set them with `parameters` and `with_parameters`.

    Attributes:
        log_initial: The log weight of starting in each state, `[states]`.
        transitions: The `Transitions`, which weigh the arcs.
        emission: The `Emission`, which scores the frames.
        log_final: The log weight of ending in each state, `[states]`. It is not trained.
        output_units: The `centre` and `spread` by which each output is standardised.
        aux_units: The same for each aux column.
        modes: The chain of hidden modes from `add_modes`, or None.
        stationary: Whether the stationary distribution takes the place of `log_initial`.
        start: The regression from `add_covariate_initial`, or None.
        state_names: The names from `order_states`, or none.
    """

    log_initial: Float[Array, " states"]
    transitions: Transitions
    emission: Emission
    log_final: Float[Array, " states"] = setting()
    output_units: Units = setting()
    aux_units: Units = setting()
    modes: Modes | None = None
    stationary: bool = added(False, static=True)  # Whether that takes the place of `log_initial`.
    start: Start | None = added(None)
    state_names: tuple[str, ...] = added((), static=True, aid=True)

    @property
    def states(self) -> int:
        """The number of states."""
        return self.log_initial.shape[-1]

    @property
    def topology(self) -> Topology:
        """Where the arcs lead, with cells for any earlier states that the emission reads."""
        own, order = self.transitions.topology, self.emission.needs().earlier_states
        return Recent(own, self.states, order) if order else own

    def initial_log_weights(
        self, exits: Exits, frames: Frames | None = None
    ) -> Float[Array, "states memory #frames"]:
        """The log weights of a first frame's cells, given the arcs out of that frame."""
        initial = log_normalise(self.log_initial)[:, None]
        if self.start is not None and frames is not None:
            initial = self.start.log_weights(self.log_initial, frames)
        if self.stationary:
            initial = log_stationary(exits[:, :, 0], self.transitions.successors())
        if (memory := hooks(self.transitions).first_memory()) is None:
            memory = jnp.log(jnp.eye(1, self.topology.memory, dtype=initial.dtype))
        return initial[:, None] + memory[..., None]

    def frames(self, chunk: Chunk, fast_path: bool = False) -> Frames:
        """With `fast_path`, only the fast routes are compiled. Totals are NaN if those fail."""
        needs, layout = self.needs(), chunk.layout
        output_units, aux_units = jax.lax.stop_gradient((self.output_units, self.aux_units))
        outputs, uses_aux = output_units.standardise(chunk.outputs), bool(needs.columns)
        aux = aux_units.standardise(chunk.aux) if uses_aux else outputs[:0]
        earlier = {
            lag: jnp.where((chunk.position >= lag)[None], layout.rolled(outputs, lag), 0.0).T
            for lag in needs.lags
        }
        given_aux = chunk.aux.rounded if uses_aux else aux
        gaps = bool(chunk.output_gaps), bool(chunk.aux_gaps) and uses_aux
        return Frames(
            outputs.T,
            aux.T,
            chunk.position,
            earlier,
            layout.state_mask,
            *gaps,
            fast_path,
            given_aux.T,
            jnp.where(_ends(chunk)[None], aux, layout.rolled(aux, -1)).T
            if needs.looks_ahead
            else None,
        )

    def weights(self, chunk: Chunk, frames: Frames) -> Weights:
        scores, switches = by_mode(self.emission.scores(frames)), None
        if self.modes is not None:
            scores, switches = scores + self.modes.scores(frames)[None], self.modes.switches()
        exits = hooks(self.transitions).log_transitions(frames)
        if self.stationary and exits.shape[-1] > 1 and chunk.layout.first_frames is not None:
            firsts = self.initial_log_weights(exits[..., chunk.layout.first_frames])
            opening = jnp.zeros((*firsts.shape[:2], len(frames)), firsts.dtype)
            # Empty slots name place 0 too, and only one of them may carry its gradient.
            places = jnp.where(chunk.members >= 0, chunk.layout.first_frames, len(frames))
            opening = opening.at[..., places].set(firsts, mode="drop")
        else:
            opening = self.initial_log_weights(exits, frames)
        return Weights(self.apply_masks(chunk, scores, opening), exits, switches)

    def apply_masks(
        self, chunk: Chunk, scores: Float[Array, "states modes frames"], opening: Array
    ) -> Float[Array, "states modes frames"]:
        """The scores, with the weights of starting and ending, and only the states allowed."""
        if chunk.known is not None:
            matches = chunk.known[None] == jnp.arange(self.states, dtype=chunk.known.dtype)[:, None]
            scores = jnp.where((matches | (chunk.known[None] < 0))[:, None], scores, -jnp.inf)
        if chunk.allowed is not None:
            scores = jnp.where(chunk.allowed[:, None], scores, -jnp.inf)
        if chunk.layout.first_frames is None:
            return scores
        # Nothing normalises the final weights, so a gradient would raise them without end.
        final = jax.lax.stop_gradient(self.log_final)[:, None, None]
        edges = jnp.where(chunk.position[None, None] == 0, opening, 0.0)
        edges += jnp.where(chunk.is_last[None, None], final, 0.0)
        return jnp.where(chunk.position[None, None] >= 0, scores + edges, 0.0)

    def totals(self, chunk: Chunk, frames: Frames, semiring: Semiring) -> Totals:
        """The log weight of the sequence in each slot, in standard units."""
        route = Route(self.topology, semiring, frames.fast_path)
        totals = chunk.layout.totals(self.weights(chunk, frames), route)
        # An impossible sequence stays so under any small change.
        return self.nan_unless_exact(
            frames.fast_path, jnp.where(totals == -jnp.inf, -jnp.inf, totals)
        )

    def counts(
        self, chunk: Chunk, frames: Frames, semiring: Semiring, weights: Weights | None = None
    ) -> tuple[Totals, Weights]:
        """The totals, and the expected use of each weight: the model's own, or those given."""
        route = Route(self.topology, semiring, frames.fast_path)
        weights = self.weights(chunk, frames) if weights is None else weights
        totals, counts = chunk.layout.counts(weights, route)
        return self.nan_unless_exact(frames.fast_path, totals), counts

    def nan_unless_exact(self, fast_path: bool, values: Array) -> Array:
        """The values, or NaN if they came by a fast path that is not exact for this model."""
        for part in outermost(HasFastPath, self) if fast_path else ():
            values = jnp.where(part.fast_path_is_exact(), values, jnp.nan)
        return values

    def log_jacobians(self, chunk: Chunk) -> Totals:
        """What turns `totals` into the user's units."""
        dim, drawn = len(self.output_units), self.needs().modelled_columns
        scales = jax.lax.stop_gradient((self.output_units.scale, self.aux_units.scale))
        change = (chunk.observed[:, :dim] * jnp.log(scales[0])[None]).sum(1)
        for column in drawn:
            change += chunk.observed[:, dim + column] * jnp.log(scales[1][column])
        return -change

    def statistics(self, chunk: Chunk, frames: Frames, counts: Weights) -> Statistics:
        posteriors, modes, exits = leading_sum(counts.scores, 1), None, counts.exits
        emitted, occupancy = posteriors.T, posteriors.sum(1)
        if self.modes is not None:
            assert counts.switches is not None
            modes = self.modes.statistics(frames, counts.scores.sum(0), counts.switches)
        if (
            counts.scores.shape[1] > 1
            and jax.eval_shape(lambda: self.emission.scores(frames)).ndim == 3
        ):
            emitted = as_scores(counts.scores)
        # A graph has its own initial weights, and says nothing about the model's.
        firsts = jnp.zeros_like(counts.scores[..., :1])
        if chunk.layout.first_frames is not None:
            firsts = counts.scores[..., chunk.layout.first_frames] * chunk.importance[None, None]
            if self.stationary:
                places = chunk.layout.first_frames * (exits.shape[-1] > 1)
                given = (
                    hooks(self.transitions).log_transitions(frames)[:, :, 0, places],
                    self.transitions.successors(),
                )
                exits = exits.at[:, :, 0, places].add(as_arc_counts(*given, firsts.sum(1)))
        arcs = hooks(self.transitions).with_first_memory(
            self.transitions.statistics(frames, exits), firsts.sum(-1)
        )
        observed = jnp.broadcast_to(occupancy[:, None], (self.states, frames.outputs.shape[1]))
        if frames.output_gaps:
            observed = matmul(posteriors, (~jnp.isnan(frames.outputs)).astype(posteriors.dtype))
        emission = self.emission.statistics(frames, emitted)
        initial = firsts.sum((1, 2)) * (not self.stationary)
        found = Statistics(occupancy, initial, arcs, emission, modes, observed)
        if self.start is None:
            return found
        starts = jnp.where(chunk.position[None] == 0, posteriors, 0.0)
        return found._replace(start=self.start.statistics(self.log_initial, frames, starts))

    def update(self, statistics: Statistics, frozen: Self) -> Self:
        modes = self.modes
        if modes is not None:
            assert statistics.modes is not None and frozen.modes is not None
            modes = modes.update(statistics.modes, frozen.modes)
        log_initial, start = log_proportions(statistics.initial, self.log_initial), self.start
        if start is not None and frozen.start is not None:
            fixed = frozen.log_initial, frozen.start
            log_initial, start = start.update(statistics.start, fixed, self.log_initial)
        return replace(
            self,
            log_initial=log_initial,
            start=start,
            transitions=self.transitions.update(statistics.transitions, frozen.transitions),
            emission=self.emission.update(statistics.emission, frozen.emission),
            modes=modes,
        )

    def fit_warnings(self, statistics: Statistics) -> list[str]:
        return hooks(self.emission).fit_warnings(statistics.emission)

    def describe(self) -> Description:
        """The chain's parameters by their own names, and the emission's after "emission."."""
        arcs = hooks(self.transitions).describe()
        long_run = describe_long_run(self, arcs)
        start = {} if self.start is None else self.start.described(self.log_initial)
        where = AT_THE_MEANS * bool(start)
        initial = of_field(
            self,
            "log_initial",
            ("state",),
            "simplex",
            label="initial",
            title="initial" + where,
            remark=where,
        )

        def with_initial(chances: Values, units: UserUnits) -> "HMM":
            return replace(self, log_initial=logarithm(chances / chances.sum()), stationary=False)

        def stationary_start(units: UserUnits) -> Values:
            return long_run["stationary"].read(units)[0]

        derived: Any = {"read": stationary_start, "free": (), "label": "", "is_listed": False}
        initial = dataclasses.replace(
            initial, write=with_initial, **(derived if self.stationary else {})
        )
        final = of_field(
            self,
            "log_final",
            ("state",),
            "positive",
            free=(),
            label="",
            title="",
            check=_check_final,
        )
        modes = {} if self.modes is None else self.modes.describe()
        emission = nested(hooks(self.emission).describe(), "emission.")
        return {"initial": initial, "final": final} | start | arcs | long_run | modes | emission

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        uniform = log_normalise(jnp.where(self.log_initial > -jnp.inf, 0.0, self.log_initial))
        return replace(super().reinitialise(key), log_initial=uniform)


def _ends(chunk: Chunk) -> Array:
    return chunk.is_last | (chunk.position < 0)


def _check_final(weights: Values) -> None:
    if weights.min() < 0 or not weights.any():
        raise InputError("final must hold weights of at least 0, and not only zeros")
