"""Arc probabilities that do not depend on the frames."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import setting
from mrhmm_jax.core.transitions import Transitions, as_matrices, transition_matrices
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.description import Description, Free, UserUnits, numbered, rivals
from mrhmm_jax.errors import InputError, check_number
from mrhmm_jax.inference.topologies import Banded, Dense, Topology
from mrhmm_jax.inference.trellis import Exits
from mrhmm_jax.namespaces import Values, logarithm, namespace, precise
from mrhmm_jax.numerics import UNVISITED, finite_or_zero, log_normalise, log_proportions, sum_to
from mrhmm_jax.pytrees import as_float, as_log, map_outermost, outermost, replace

Table = Float[Array, "exits states modes"]


class FixedTransitions(Transitions):
    """`prior` is a count added to every arc that exists, and `sticky` one more for staying.

    Arcs of zero probability stay so.

    The table has more than one layer if it depends on a hidden mode.
    """

    log_weights: Table
    prior: Float[Array, ""] = setting()
    structure: Topology
    sticky: Float[Array, ""] | None = eqx.field(
        default=None, metadata={"role": "setting", "added": True}
    )
    reads_outputs: ClassVar[bool] = False

    @classmethod
    def of(
        cls, matrix: Float[np.ndarray, "states states"], prior: float = 0.0
    ) -> "FixedTransitions":
        """From a `[from, to]` matrix of probabilities, kept as a band if it is a narrow one."""
        sources, targets = np.nonzero(matrix)
        width = max((targets - sources).max() + 1, 2)
        if (targets >= sources).all() and (width == 2 or width < len(matrix)):
            band = [np.pad(np.diagonal(matrix, k), (0, min(k, len(matrix)))) for k in range(width)]
            return cls.of_exits(np.stack(band), Banded(), prior)
        return cls.of_exits(matrix.T, Dense(), prior)

    @classmethod
    def of_exits(
        cls, exits: Float[np.ndarray, "exits states"], topology: Topology, prior: float = 0.0
    ) -> "FixedTransitions":
        return cls(as_log(exits[..., None]), as_float(prior), topology)

    @property
    def topology(self) -> Topology:
        return self.structure

    def usual_exits(self) -> Exits:
        return log_normalise(self.log_weights)[..., None]

    def pseudo_counts(self) -> Table:
        counts = self.prior
        if self.sticky is not None:
            stays = self.successors() == jnp.arange(self.log_weights.shape[1])[None]
            counts += jnp.where(stays[..., None], self.sticky, 0.0)
        return jnp.where(self.log_weights > -jnp.inf, counts, 0.0)

    def statistics(self, frames: Frames, counts: Exits) -> Table:
        return sum_to(counts.sum(-1), self.log_weights.shape)

    def update(self, statistics: Table, frozen: Self) -> Self:
        exists = (self.log_weights > -jnp.inf) & (statistics.sum(0, keepdims=True) > UNVISITED)
        counts = jnp.where(exists, statistics + self.pseudo_counts(), 0.0)
        return replace(self, log_weights=log_proportions(counts, self.log_weights))

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        """Equal arcs, but that each state stays a random while longer."""
        exists = self.log_weights > -jnp.inf
        stays = self.successors() == jnp.arange(exists.shape[1])[None]
        odds = 1 + exists.sum(0) * jax.random.uniform(key, (), self.log_weights.dtype, 1, 4)
        weights = jnp.where(stays[..., None], jnp.log(odds)[None], 0.0)
        return replace(self, log_weights=log_normalise(jnp.where(exists, weights, -jnp.inf)))

    def log_prior(self) -> Float[Array, ""]:
        return (self.pseudo_counts() * finite_or_zero(self.usual_exits()[..., 0])).sum()

    def describe(self) -> Description:
        logs = self.log_weights
        free = (Free(logs, lambda: numbered(rivals(logs, 0))),)
        arcs = transition_matrices(
            self, lambda _: as_matrices(logs, self.structure), self._with_matrices, free
        )
        return {"transitions": arcs}

    def by_exit(self, table: Values) -> Values:
        """`[modes, from, to, *rest]` as `[exits, states, modes, *rest]`, with zeros for no arc."""
        xp, targets = namespace(table), self.structure.targets(*self.log_weights.shape[:2])
        taken = xp.moveaxis(table[:, xp.arange(table.shape[1])[None], targets], 0, 2)
        return xp.where(targets.reshape(*targets.shape, *[1] * (table.ndim - 2)) >= 0, taken, 0.0)

    def _with_matrices(self, matrices: Values, _: UserUnits) -> "FixedTransitions":
        """Concrete matrices get the topology that suits them. Traced ones that need to give NaN."""
        xp, exits = namespace(matrices), self.by_exit(matrices)
        fits = xp.count_nonzero(exits) == xp.count_nonzero(matrices)
        if xp is not np or fits:
            return replace(self, log_weights=xp.where(fits, logarithm(exits), xp.nan))
        if len(matrices) > 1:
            raise InputError("transitions gives weight to an arc that this model's topology lacks")
        return precise(
            replace(FixedTransitions.of(matrices[0], float(self.prior)), sticky=self.sticky)
        )


def add_sticky_prior(model: HMM, stays: float) -> HMM:
    """Add a sticky prior on the transitions, which favours long stays (Fox et al. 2011).

    Args:
        model: A model without explicit durations.
        stays: The count that training adds to each state's arc to itself.

    Returns:
        The model with that prior, for `fit`.
    """
    check_is_model(model)
    check_number("stays", stays)
    tables = outermost(FixedTransitions, model.transitions)
    if not tables or model.transitions.topology.memory > 1:
        raise InputError("a sticky prior needs arcs by which a state stays; durations have none")
    sticky = map_outermost(
        FixedTransitions, lambda own: replace(own, sticky=as_float(stays)), model.transitions
    )
    return replace(model, transitions=sticky)
