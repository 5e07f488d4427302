"""The links between the nodes of word graphs, in which most nodes have one way in and one out.

So only the few joins, which have several ways in, merge paths, and only the few forks add flows.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrhmm_jax.compilation import one_kernel
from mrhmm_jax.inference.semirings import Semiring
from mrhmm_jax.numerics import leading_sum, pick

Cells = Float[Array, "modes nodes"]
Joining = Float[Array, "links modes joins"]


class Links(eqx.Module):
    """`source` counts through the nodes and then the joins.

    `outlet` and `fork_outlets` count through the nodes, then the links of the joins, then the
    forks. Whatever is absent names the last node, which no path reaches.
    """

    source: Int[Array, " nodes"]
    weight: Float[Array, " nodes"]
    joins: Int[Array, " joins"]
    join_sources: Int[Array, "links joins"]
    join_weights: Float[Array, "links joins"]
    outlet: Int[Array, " nodes"]
    fork_outlets: Int[Array, "fan_out forks"]

    def arrive(self, leaving: Cells, semiring: Semiring) -> tuple[Cells, Joining | None]:
        """The log weight of entering each node, and of each link into a join."""
        joining = None
        if self.joins.size:
            joining = (pick(leaving, self.join_sources) + self.join_weights[None]).swapaxes(0, 1)
            leaving = _joined(leaving, semiring.merge(joining))
        return pick(leaving, self.source) + self.weight[None], joining

    def depart(self, entered: Cells, joining: Joining | None, semiring: Semiring) -> Cells:
        """The posterior mass that left each node, from the mass that entered each."""
        flows = entered
        if joining is not None:
            flows = _joined(flows, *(semiring.split(joining) * pick(entered, self.joins)[None]))
        if self.fork_outlets.size:
            flows = _joined(flows, leading_sum(pick(flows, self.fork_outlets).swapaxes(0, 1)))
        return pick(flows, self.outlet)


def _joined(*parts: Array) -> Array:
    # Fused into the gather that follows, a concatenation would stop it from being vectorised.
    return one_kernel(lambda: jnp.concatenate(parts, -1))
