"""The links between the nodes of word graphs, in which most nodes have one way in and one out.

So only the few joins, which have several ways in, merge paths, and only the few forks add flows.
Both come in tiers of one width each, since a wide one is rare and would pad all the rest.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.numerics import leading_sum, pick

Cells = Float[Array, "modes nodes"]
Joining = list[Float[Array, "_links modes _joins"]]


class Joins(NamedTuple):
    nodes: Int[Array, " joins"]
    sources: Int[Array, "links joins"]
    log_weights: Float[Array, "links joins"]


class Links(eqx.Module):
    """`source` counts through the nodes and then the joins.

    `outlet` and `forks` count through the nodes, then the links of the joins, then the forks.
    Whatever is absent names the last node, which no path reaches.
    """

    source: Int[Array, " nodes"]
    log_weight: Float[Array, " nodes"]
    outlet: Int[Array, " nodes"]
    joins: list[Joins]
    forks: list[Int[Array, "_fan_out _forks"]]

    def arrive(self, leaving: Cells, semiring: Semiring) -> tuple[Cells, Joining]:
        """The log weight of entering each node, and of each link into a join."""
        joining = [
            (pick(leaving, tier.sources) + tier.log_weights[None]).swapaxes(0, 1)
            for tier in self.joins
        ]
        ways = _joined(leaving, *map(semiring.merge, joining))
        return pick(ways, self.source) + self.log_weight[None], joining

    def depart(self, entered: Cells, joining: Joining, semiring: Semiring) -> Cells:
        """The posterior mass that left each node, from the mass that entered each."""
        by_link = [
            (semiring.at(number).split(paths) * pick(entered, tier.nodes)[None]).swapaxes(0, 1)
            for number, (tier, paths) in enumerate(zip(self.joins, joining, strict=True))
        ]
        flows = _joined(entered, *(flow.reshape(len(entered), -1) for flow in by_link))
        forked = [leading_sum(pick(flows, tier), axis=1) for tier in self.forks]
        return pick(_joined(flows, *forked), self.outlet)


def _joined(*parts: Array) -> Array:
    return jnp.concatenate(parts, -1)
