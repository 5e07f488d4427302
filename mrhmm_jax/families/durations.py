"""Explicit state durations: the hidden semi-Markov model (Ferguson 1980).

On entering state s, the chain draws how long it stays from p_s(d), and then leaves by the arcs of
`base`. The last value of d stands for that many frames or more, with a geometric tail. A sequence
begins as a state is entered, and may end before its last stay does.

Each state has a cell for each number of frames that are left, so any emission and query serve.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.core.parts import setting
from mrhmm_jax.core.transitions import Transitions, with_fixed_topology
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.description import Description, Labels, Parameter, UserUnits, of_field
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.inference.topologies import Arriving, Leaving, Topology, WithMemory
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.namespaces import Values, normalised, precise, product
from mrhmm_jax.numerics import finite_or_zero, log_normalise, log_proportions, safe_log
from mrhmm_jax.pytrees import as_float, as_log, replace
from mrhmm_jax.validation import check_data

MAX_DURATION = 1000


class Countdown(WithMemory):
    """The exits of `base`, out of cell 0, then three rows: entering, counting down, and waiting."""

    longest: int = eqx.field(static=True)

    @property
    def memory(self) -> int:
        return self.longest

    def arriving(self, belief: Float[Array, "nodes modes lanes"], arcs: Leaving) -> Arriving:
        entering = self.base.arrivals(belief[None, :, :1] + arcs[:-3, :, :1]) + arcs[None, -3]
        edges = [(0, 0), (0, 1), (0, 0)]
        counted = jnp.pad((belief + arcs[-2])[:, 1:], edges, constant_values=-jnp.inf)
        return jnp.concatenate([entering, counted[None], (belief + arcs[-1])[None]])


class DurationCounts(NamedTuple):
    base: Any
    durations: Float[Array, "longest states"]
    tail: Float[Array, "2 states"]


class Durations(Transitions):
    """`log_tail` weighs ending and going on, once a stay has reached the longest duration.

    `prior` counts that many more stays in each state, spread as `expected`.
    """

    base: Transitions
    log_durations: Float[Array, "longest states"]
    log_tail: Float[Array, "2 states"]
    prior: Float[Array, ""] = setting()
    expected: Float[Array, "longest states"] = setting()

    @property
    def reads_outputs(self) -> bool:  # type: ignore[override]
        return self.base.reads_outputs

    @property
    def topology(self) -> Topology:
        return Countdown(self.base.topology, len(self.log_durations))

    def usual_exits(self) -> Exits:
        return self.base.usual_exits()

    def first_memory(self) -> Float[Array, "states longest"]:
        return log_normalise(self.log_durations).T

    def log_transitions(self, frames: Frames) -> Exits:
        base, entering = hooks(self.base).log_transitions(frames), self.first_memory()
        (ending, waiting), blank = log_normalise(self.log_tail), jnp.zeros_like(entering)
        own = jnp.stack(
            [entering, blank.at[:, -1].set(ending), (blank - jnp.inf).at[:, -1].set(waiting)]
        )
        shape = *entering.shape, base.shape[-1]
        return jnp.concatenate(
            [jnp.broadcast_to(part, (len(part), *shape)) for part in (base, own[..., None])]
        )

    def statistics(self, frames: Frames, counts: Exits) -> DurationCounts:
        own = counts[-3:].sum(-1)
        return DurationCounts(
            self.base.statistics(frames, counts[:-3, :, :1]), own[0].T, own[1:, :, -1]
        )

    def with_first_memory(self, statistics: DurationCounts, counts: Array) -> DurationCounts:
        return statistics._replace(durations=statistics.durations + counts.T)

    def update(self, statistics: DurationCounts, frozen: Self) -> Self:
        durations = statistics.durations + self.prior * self.expected
        return replace(
            self,
            base=self.base.update(statistics.base, frozen.base),
            log_durations=log_proportions(durations, self.log_durations),
            log_tail=log_proportions(statistics.tail, self.log_tail),
        )

    def log_prior(self) -> Float[Array, ""]:
        own = (self.expected * finite_or_zero(log_normalise(self.log_durations))).sum()
        return self.base.log_prior() + self.prior * own

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        return replace(
            self, base=hooks(self.base).reinitialise(key), log_durations=safe_log(self.expected)
        )

    def describe(self) -> Description:
        def lengths(_: UserUnits) -> Labels:
            return {
                "length": [str(1 + n) for n in range(len(self.log_durations))],
                "tail": ["end", "go on"],
            }

        def chances_in(field: str, axis: str) -> Parameter:
            axes = "state", axis
            return of_field(
                self, field, axes, "simplex", (1, 0), label="", title="", labels=lengths
            )

        durations, tail = chances_in("log_durations", "length"), chances_in("log_tail", "tail")

        def mean_visit(units: UserUnits) -> Values:
            chances, (ends, goes_on) = durations.read(units), tail.read(units).T
            return (
                product(chances, 1.0 + np.arange(chances.shape[1]))
                + chances[:, -1] * goes_on / ends
            )

        visits = Parameter(
            self, mean_visit, axes=("state",), constraint="positive", label="", title=""
        )
        return with_fixed_topology(self.base) | {
            "durations": durations,
            "duration_tail": tail,
            "visits": visits,
        }


def add_durations(model: HMM, data: Sequences, longest: int = 40, *, prior: float = 1.0) -> HMM:
    """Give each state an explicit duration distribution: a hidden semi-Markov model.

    It starts from the geometric durations that the model has, so its likelihood is unchanged. Add
    covariate transitions afterwards: they then govern where a stay leads, not how long it lasts.

    Args:
        model: A model with fixed arcs, and with no hidden modes or stationary start.
        data: The sequences that it is to be trained on.
        longest: Each duration below this has its own probability. Longer ones decay geometrically.
        prior: So many stays' worth of the starting durations, which keeps rare ones possible.

    Returns:
        The extended model, for `fit`. Its `parameters` have `durations`, `[states, longest]`.
    """
    check_data(model, data)
    check_count("longest", longest, least=2)
    check_number("longest", longest, most=MAX_DURATION)
    check_number("prior", prior)
    if model.modes is not None or model.stationary or model.topology.memory > 1:
        raise InputError(
            "durations cannot join hidden modes, earlier states, a stationary start or durations"
        )
    if not isinstance(arcs := model.transitions, FixedTransitions):
        raise InputError(f"durations need fixed arcs to start from, not {type(arcs).__name__}")
    chances = normalised(np.asarray(arcs.log_weights)[..., 0].T).T
    stays = precise(arcs.topology).targets(*chances.shape) == np.arange(model.states)
    leaves = np.where(stays, 0.0, chances)
    # A state that is never left enters itself again, so that its durations change nothing.
    is_left = leaves.any(0)
    leave = np.where(is_left, leaves.sum(0), 0.5)
    expected = (1 - leave) ** np.arange(longest)[:, None] * leave
    expected[-1] /= leave
    base = replace(arcs, log_weights=as_log(np.where(is_left, leaves / leave, chances)[..., None]))
    tail = as_log(np.stack([leave, 1 - leave]))
    durations = Durations(base, as_log(expected), tail, as_float(prior), as_float(expected))
    model = replace(model, transitions=durations)
    check_data(model, data)
    return model
