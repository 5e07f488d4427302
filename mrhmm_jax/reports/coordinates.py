"""A model's free parameters as one vector."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.namespaces import Values, is_traced, namespace
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.reports.described import Described, in_model_floats


class Coordinates:
    """One for each free entry of each leaf, where entries that are tied have one between them."""

    def __init__(self, model: HMM) -> None:
        if is_traced(model):
            raise InputError(
                "which parameters are free depends on the model's zeros, so it cannot be traced"
            )
        described = Described(model)
        self.model, self.size = described.model, 0
        places = {id(leaf): place for place, leaf in enumerate(jax.tree.leaves(self.model))}
        self._entries: list[tuple[int, np.ndarray, Any]] = []
        is_standard, self.names = [], list[str]()
        for name, free in (
            (name, free) for name, own in described.parameters.items() for free in own.free
        ):
            numbers = np.broadcast_to(free.numbers(), free.leaf.shape)
            own = np.where(numbers >= 0, numbers + self.size, -1)
            self._entries += [
                (places[id(leaf)], own, free.projection) for leaf in (free.leaf, *free.copies)
            ]
            is_standard += [free.is_standard] * free.count()
            self.names += [name.removeprefix("emission.")] * free.count()
            self.size = len(self.names)
        self.is_standard: Bool[np.ndarray, " size"] = np.array(is_standard, bool)

    def read(self, tree: Any) -> Float[np.ndarray, " size"]:
        """From a model, or from a tree of its structure whose leaves broadcast to its own."""
        vector, leaves = np.zeros(self.size + 1), jax.tree.leaves(tree)
        for place, numbers, _ in self._entries:
            vector[numbers] = leaves[place]
        return vector[:-1]

    def direction(self, step: Values) -> dict[int, Values]:
        """How a step changes the leaves that are free, by their places among all."""
        xp, changes = namespace(step), dict[int, Values]()
        padded = xp.concatenate([step, xp.zeros(1, step.dtype)])
        for place, numbers, projection in self._entries:
            changes[place] = changes.get(place, 0) + projection(padded[numbers])
        return changes

    def pulled_back(self, gradient: dict[int, Values]) -> Float[np.ndarray, " size"]:
        """The transpose of `direction`."""
        total = np.zeros(self.size + 1)
        for place, numbers, projection in self._entries:
            np.add.at(total, numbers, projection(np.asarray(gradient[place])))
        return total[:-1]

    def moved(self, step: Values) -> HMM:
        leaves, structure = jax.tree.flatten(self.model)
        for place, change in self.direction(step).items():
            leaves[place] = change + leaves[place]
        return jax.tree.unflatten(structure, leaves)


def ravel(model: HMM) -> tuple[Float[Array, " size"], Callable[[Float[Array, " size"]], HMM]]:
    """Flatten a model's free parameters into one unconstrained vector, for MCMC or any optimiser.

    Every real vector gives a valid model, and no entry is redundant: tied parameters have one, and
    probabilities are logarithms, of all but the likeliest in their row. Zeros stay zero, and floors
    do not apply. The entries are in standard units, so read a model with `parameters`.

    Args:
        model: The model, which cannot be traced.

    Returns:
        The vector, `[size]`, and a function that makes the model of any such vector. That function
            works under `jit`, `vmap` and `grad`.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> vector, rebuild = mr.ravel(model)
        >>> vector.shape  # Two means, two variances and one arc.
        (5,)
        >>> mr.parameters(rebuild(vector)).means[1].round().tolist()
        [5.0]
    """
    check_is_model(model)
    coordinates = Coordinates(model)
    origin = coordinates.read(coordinates.model)

    def rebuild(vector: Float[Array, " size"]) -> HMM:
        if np.shape(vector) != origin.shape:
            raise InputError(f"the vector must have shape {origin.shape}, not {np.shape(vector)}")
        moved = coordinates.moved(
            (vector if is_traced(vector) else np.asarray(vector, float)) - origin
        )
        return in_model_floats(moved)

    return as_float(origin), rebuild
