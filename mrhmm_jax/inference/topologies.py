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

Leaving = Float[Array, "exits nodes modes lanes"]
Arriving = Float[Array, "entrances nodes modes lanes"]


class Topology(eqx.Module):
    @abc.abstractmethod
    def arrivals(self, leaving: Leaving) -> Arriving:
        """Log weights of the arcs into each node, padded with minus infinity."""

    @abc.abstractmethod
    def departures(self, flow: Arriving) -> Leaving:
        """The transpose of `arrivals`, for posterior mass."""


class Dense(Topology):
    """Exit `j` of every node leads to node `j`."""

    def arrivals(self, leaving: Leaving) -> Arriving:
        return leaving.swapaxes(0, 1)

    def departures(self, flow: Arriving) -> Leaving:
        return flow.swapaxes(0, 1)


class Banded(Topology):
    """Exit `k` of node `i` leads to node `i + k`."""

    def arrivals(self, leaving: Leaving) -> Arriving:
        return jnp.stack([_shift(row, k, -jnp.inf) for k, row in enumerate(leaving)])

    def departures(self, flow: Arriving) -> Leaving:
        return jnp.stack([_shift(row, -k, 0.0) for k, row in enumerate(flow)])


class Sparse(Topology):
    """Exit `k` of node `i` leads to node `successors[i, k]`, or nowhere if that is -1."""

    incoming: Int[Array, "entrances nodes"]
    outgoing: Int[Array, "exits nodes"]

    def __init__(self, successors: Int[ArrayLike, "nodes exits"]) -> None:
        targets = np.asarray(successors).T
        if targets.ndim != 2 or targets.min() < -1 or targets.max() >= targets.shape[1]:
            raise InputError("successors must be a [nodes, exits] table of node numbers or -1")
        incoming, outgoing = invert_lists(targets, targets.shape[1])
        self.incoming, self.outgoing = jnp.asarray(incoming), jnp.asarray(outgoing)

    def arrivals(self, leaving: Leaving) -> Arriving:
        return _pick(leaving, self.incoming, -jnp.inf)

    def departures(self, flow: Arriving) -> Leaving:
        return _pick(flow, self.outgoing, 0.0)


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
    picked = _take(table.reshape(-1, *table.shape[2:]), jnp.maximum(places, 0))
    return jnp.where(places[..., None, None] >= 0, picked, fill)
