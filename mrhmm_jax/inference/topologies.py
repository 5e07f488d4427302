"""Where arcs lead.

Every node has the same number of exits, so arc weights are always a table `[exits, nodes]`. A
topology regroups that table by destination, and back.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mrhmm_jax.errors import InputError
from mrhmm_jax.namespaces import Values, namespace
from mrhmm_jax.numerics import leading_sum
from mrhmm_jax.pytrees import as_float, discrete

Leaving = Float[Array, "exits nodes modes lanes"]
Arriving = Float[Array, "entrances nodes modes lanes"]


class Topology(eqx.Module):
    """One with `memory` keeps that many cells for each node, on the axis of the modes."""

    @property
    def memory(self) -> int:
        return 1

    def arriving(self, belief: Float[Array, "nodes modes lanes"], arcs: Leaving) -> Arriving:
        """The log weights of the paths into each cell."""
        return self.arrivals(belief[None] + arcs)

    def spread(self, belief: Array, arcs: Leaving, flow: Arriving) -> tuple[Array, Leaving]:
        """The posterior mass on each cell and arc, from that on each path of `arriving`."""
        left = self.departures(flow)
        return leading_sum(left), left

    @abc.abstractmethod
    def arrivals(self, leaving: Leaving) -> Arriving:
        """Log weights of the arcs into each node, padded with minus infinity."""

    @abc.abstractmethod
    def departures(self, flow: Arriving) -> Leaving:
        """The transpose of `arrivals`, for posterior mass."""

    @abc.abstractmethod
    def targets(self, exits: int, nodes: int) -> Values:
        """The node that each exit leads to, or -1."""


class Dense(Topology):
    """Exit `j` of every node leads to node `j`."""

    def arrivals(self, leaving: Leaving) -> Arriving:
        return leaving.swapaxes(0, 1)

    def departures(self, flow: Arriving) -> Leaving:
        return flow.swapaxes(0, 1)

    def targets(self, exits: int, nodes: int) -> Values:
        return np.indices((exits, nodes))[0]


class Banded(Topology):
    """The left-to-right (Bakis) topology, in which exit `k` of node `i` leads to node `i + k`.

    Transitions are then `[nodes, exits]`: with two exits, each node's weights of staying and of
    moving on.
    """

    def arrivals(self, leaving: Leaving) -> Arriving:
        return jnp.stack([_shift(row, k, -jnp.inf) for k, row in enumerate(leaving)])

    def departures(self, flow: Arriving) -> Leaving:
        return jnp.stack([_shift(row, -k, 0.0) for k, row in enumerate(flow)])

    def targets(self, exits: int, nodes: int) -> Values:
        reached = np.indices((exits, nodes)).sum(0)
        return np.where(reached < nodes, reached, -1)


class WithMemory(Topology):
    """Arcs among the nodes follow `base`, and `arriving` says how the memory changes."""

    base: Topology

    @abc.abstractmethod
    def arriving(self, belief: Float[Array, "nodes modes lanes"], arcs: Leaving) -> Arriving: ...

    def arrivals(self, leaving: Leaving) -> Arriving:
        return self.base.arrivals(leaving)

    def departures(self, flow: Arriving) -> Leaving:
        return self.base.departures(flow)

    def targets(self, exits: int, nodes: int) -> Values:
        return self.base.targets(exits, nodes)

    def spread(self, belief: Array, arcs: Leaving, flow: Arriving) -> tuple[Array, Leaving]:
        # `arriving` only adds and rearranges, so its transpose sums the flows.
        every = jnp.zeros((len(arcs), *belief.shape), belief.dtype)
        return jax.vjp(self.arriving, jnp.zeros_like(belief), every)[1](flow)


class Recent(WithMemory):
    """A dense chain that remembers its last `order` nodes, as the digits of a number.

    The latest is the leading digit.
    """

    nodes: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def memory(self) -> int:
        return int(self.nodes**self.order)

    def arriving(self, belief: Float[Array, "nodes modes lanes"], arcs: Leaving) -> Arriving:
        leaving = (belief[None] + arcs).reshape(self.nodes, self.memory, self.nodes, -1)
        return jnp.moveaxis(leaving, 2, 0)  # Paths merge over the node that is forgotten.


class Sparse(Topology):
    """A topology of any arcs, given as a list of successors for each node.

    Args:
        successors: `[nodes, exits]`. Exit `k` of node `i` leads to node `successors[i, k]`, or
            nowhere if that is -1.
    """

    incoming: Float[Array, "entrances nodes"] = discrete(np.int32)
    outgoing: Float[Array, "exits nodes"] = discrete(np.int32)

    def __init__(self, successors: Int[ArrayLike, "nodes exits"]) -> None:
        targets = np.asarray(successors).T
        if targets.ndim != 2 or targets.min() < -1 or targets.max() >= targets.shape[1]:
            raise InputError("successors must be a [nodes, exits] table of node numbers or -1")
        incoming, outgoing = invert_lists(targets, targets.shape[1])
        self.incoming, self.outgoing = as_float(incoming), as_float(outgoing)

    def arrivals(self, leaving: Leaving) -> Arriving:
        return _pick(leaving, self.incoming, -jnp.inf)

    def departures(self, flow: Arriving) -> Leaving:
        return _pick(flow, self.outgoing, 0.0)

    def targets(self, exits: int, nodes: int) -> Values:
        return namespace(self).where(self.outgoing >= 0, self.outgoing % nodes, -1).astype(int)


def invert_lists(
    targets: Int[np.ndarray, "slots nodes"], nodes: int
) -> tuple[Int[np.ndarray, "rank nodes"], Int[np.ndarray, "slots nodes"]]:
    """For each node, the flat places that name it; and for each place, where that list has it."""
    flat = targets.ravel()
    places = np.flatnonzero(flat >= 0)
    places = places[np.argsort(flat[places], kind="stable")]
    named = flat[places]
    rank = np.arange(len(places)) - np.searchsorted(named, named)
    lists = np.full((rank.max(initial=0) + 1, nodes), -1, np.int32)
    lists[rank, named] = places
    back = np.full(flat.shape, -1, np.int32)
    back[places] = rank * nodes + named
    return lists, back.reshape(targets.shape)


def _shift(values: Array, by: int, fill: float) -> Array:
    edges = [(by, -by, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return jax.lax.pad(values, jnp.asarray(fill, values.dtype), edges)


def _take(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _pick(table: Array, places: Array, fill: float) -> Array:
    picked = _take(table.reshape(-1, *table.shape[2:]), jnp.maximum(places, 0).astype(int))
    return jnp.where(places[..., None, None] >= 0, picked, fill)
