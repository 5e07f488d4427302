"""What emissions, transitions and whole models have in common."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Literal, Self, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Role = Literal["setting", "closed form", "gradient"]


def setting(**options: Any) -> Any:
    """Declare a field that training leaves alone, such as a floor or a prior."""
    return eqx.field(metadata={"role": "setting"}, **options)


def by_gradient(**options: Any) -> Any:
    """Declare a field that EM trains by gradient steps, in a part that has its own `update`."""
    return eqx.field(metadata={"role": "gradient"}, **options)


@dataclasses.dataclass(frozen=True)
class Needs:
    """What a part asks of the data, and what kind of score it gives."""

    lags: frozenset[int] = frozenset()
    columns: frozenset[int] = frozenset()  # The aux columns that it reads.
    complete_columns: frozenset[int] = frozenset()  # Those in which it cannot accept NaN.
    modelled_columns: tuple[int, ...] = ()  # Those whose density is part of its score.
    complete_outputs: str = ""  # Why it cannot accept NaN in the outputs, if it cannot.
    not_a_density: str = ""  # Why its scores do not integrate to one, if they do not.
    turns: int = 1  # The E-steps in one iteration, if its parameters are updated in turn.

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(
            self.lags | other.lags,
            self.columns | other.columns,
            self.complete_columns | other.complete_columns,
            self.modelled_columns + other.modelled_columns,
            self.complete_outputs or other.complete_outputs,
            self.not_a_density or other.not_a_density,
            max(self.turns, other.turns),
        )


# This tells type checkers that `= setting()` declares a field, and gives it no default.
@dataclass_transform(field_specifiers=(dataclasses.field, eqx.field, setting, by_gradient))
class Part(eqx.Module):
    """A piece of a model. Its parameters are unconstrained, so any optimiser may move them."""

    def children(self) -> Iterator["Part"]:
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        leaves = jax.tree.leaves(values, is_leaf=lambda value: isinstance(value, Part))
        return (leaf for leaf in leaves if isinstance(leaf, Part))

    def needs(self) -> Needs:
        needs = Needs()
        for child in self.children():
            needs |= child.needs()
        return needs

    def update(self, statistics: Any, frozen: Self) -> Self:
        """The closed-form M-step. A part that has none is trained by gradient steps instead.

        `frozen` has this part's structure, with True for each leaf that the caller will put back.
        """
        return self

    def log_prior(self) -> Float[Array, ""]:
        """The term that training adds to the log-likelihood."""
        return sum((child.log_prior() for child in self.children()), jnp.zeros(()))

    def constrained(self) -> Self:
        """This part with its floors restored after a gradient step."""
        if not (children := list(self.children())):
            return self
        restored = [child.constrained() for child in children]
        return eqx.tree_at(lambda part: list(part.children()), self, restored)

    def notes(self, statistics: Any) -> list[str]:
        """What the user should know about the last M-step, such as a floor that binds."""
        return []

    def parameter_count(self) -> int:
        """The number of free parameters."""
        own = eqx.filter(self, trainable(self))
        leaves = jax.tree.leaves(
            own, is_leaf=lambda leaf: leaf is not own and isinstance(leaf, Part)
        )
        count = sum(int(np.isfinite(leaf).sum()) for leaf in leaves if not isinstance(leaf, Part))
        return count + sum(child.parameter_count() for child in self.children())


def roles(tree: Any, inherited: Role = "closed form") -> Any:
    """The tree with each leaf replaced by the way EM treats it."""
    lacks_update = isinstance(tree, Part) and type(tree).update is Part.update
    if lacks_update and inherited == "closed form":
        inherited = "gradient"
    declared = {}
    if isinstance(tree, eqx.Module) and inherited != "setting":
        declared = {field.name: field.metadata.get("role") for field in dataclasses.fields(tree)}

    def role_of(path: Any, child: Any) -> Any:
        role = (declared.get(getattr(path[0], "name", "")) if path else None) or inherited
        if isinstance(child, eqx.Module):
            return roles(child, role)
        return role if eqx.is_inexact_array(child) else "setting"

    def is_child(value: Any) -> bool:
        return value is not tree and isinstance(value, eqx.Module)

    return jax.tree.map_with_path(role_of, tree, is_leaf=is_child)


def trainable(tree: Any) -> Any:
    """An equinox filter that selects the parameters, and none of the settings."""
    return jax.tree.map(lambda role: role != "setting", roles(tree))
