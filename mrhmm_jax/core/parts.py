"""What emissions, transitions and whole models have in common."""

import abc
import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Literal, Self, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.description import Description, Free, Parameter, nested
from mrhmm_jax.namespaces import precise
from mrhmm_jax.pytrees import ARRAYS, discrete, outermost
from mrhmm_jax.released_names import with_released_names

_JITTER = 0.1

Role = Literal["setting", "closed form", "gradient"]


_PLAIN = int, str, type(None), *ARRAYS


@functools.cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def setting(**options: Any) -> Any:
    """Declare a field of a subclass that training leaves alone, such as a floor or a prior.

    Args:
        **options: Passed to `equinox.field`, such as `default` or `converter`.

    Returns:
        The field, to be assigned in the class body, as in `floor: jax.Array = mr.setting()`.
    """
    return eqx.field(metadata={"role": "setting"}, **options)


def by_gradient(**options: Any) -> Any:
    """Declare a field that EM trains by gradient steps, in a part that has its own `update`."""
    return eqx.field(metadata={"role": "gradient"}, **options)


@dataclasses.dataclass(frozen=True)
class Needs:
    """What an emission or transitions read from the data, and what kind of score they give.

    Return one from `needs`. Two combine with `|`.

    Attributes:
        lags: The lags for which `Frames.earlier` is to hold the outputs.
        columns: The aux columns that it reads.
        complete_columns: Those in which it cannot accept NaN.
        modelled_columns: Those whose density is part of its score.
        complete_outputs: Why it cannot accept NaN in the outputs; empty if it can.
        not_a_density: Why its scores do not integrate to one; empty if they do.
        turns: The E-steps in one iteration, if its parameters are updated in turn.
        given_outputs: The output columns to be shown in your units, not standard ones; True for
            all.
        earlier_states: How many earlier states its scores depend on.
        looks_ahead: Whether its arcs read the aux of the frame that they lead to.
        angles: The outputs whose `moments` are circular.
    """

    lags: frozenset[int] = frozenset()
    columns: frozenset[int] = frozenset()  # The aux columns that it reads.
    complete_columns: frozenset[int] = frozenset()  # Those in which it cannot accept NaN.
    modelled_columns: tuple[int, ...] = ()  # Those whose density is part of its score.
    complete_outputs: str = ""  # Why it cannot accept NaN in the outputs, if it cannot.
    not_a_density: str = ""  # Why its scores do not integrate to one, if they do not.
    turns: int = 1  # The E-steps in one iteration, if its parameters are updated in turn.
    # Output columns to be shown as given, not in standard units; True for all.
    given_outputs: frozenset[int] | bool = False
    earlier_states: int = 0  # How many its scores depend on. See `topologies.Recent`.
    looks_ahead: bool = False  # Whether its arcs read the aux of the frame that they lead to.
    angles: frozenset[int] = frozenset()  # Outputs whose `moments` are circular.

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(
            self.lags | other.lags,
            self.columns | other.columns,
            self.complete_columns | other.complete_columns,
            self.modelled_columns + other.modelled_columns,
            self.complete_outputs or other.complete_outputs,
            self.not_a_density or other.not_a_density,
            max(self.turns, other.turns),
            _either(self.given_outputs, other.given_outputs),
            max(self.earlier_states, other.earlier_states),
            self.looks_ahead or other.looks_ahead,
            self.angles | other.angles,
        )


def _either(first: Any, second: Any) -> Any:
    return (
        True
        if True in (first, second)
        else (first | second if first and second else first or second)
    )


# This tells type checkers that `= setting()` declares a field, and gives it no default.
@dataclass_transform(
    field_specifiers=(dataclasses.field, eqx.field, setting, by_gradient, discrete)
)
@with_released_names
class Part(eqx.Module):
    """The base class of emissions, transitions and models, with the methods that they share.

    Its float arrays are its parameters, unless declared with `setting`. They must be unconstrained,
    since any optimiser may move them.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """A field with the name of a hook would otherwise take the hook for its default."""
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls):
            if name not in vars(cls) and inspect.isfunction(getattr(cls, name, None)):
                setattr(cls, name, eqx.field())

    def children(self) -> Iterator["Part"]:
        """The parts directly within this one."""
        values = object.__getattribute__(self, "__dict__")  # equinox's own lookup is slow.
        for name in _field_names(type(self)):
            if isinstance(value := values[name], Part):
                yield value
            elif not isinstance(value, _PLAIN):
                yield from outermost(Part, value)

    def needs(self) -> Needs:
        """What this part reads from the data.

        Returns:
            Its `Needs`. By default, the union of those of the parts within it.
        """
        needs = Needs()
        for child in self.children():
            needs |= child.needs()
        return needs

    def update(self, statistics: Any, frozen: Self) -> Self:
        """The closed-form M-step. A part that has none is trained by gradient steps instead.

        Args:
            statistics: The sum of what its `statistics` gave.
            frozen: This part's structure, with True for each leaf that the caller will put back.

        Returns:
            The part with its new parameters.
        """
        return self

    def log_prior(self) -> Float[Array, ""]:
        """The log prior, which training adds to the log-likelihood.

        Returns:
            A scalar. By default, the sum over the parts within it.
        """
        return sum((child.log_prior() for child in self.children()), jnp.zeros(()))

    def constrained(self) -> Self:
        """Project the parameters back within their floors and limits, after a gradient step.

        Returns:
            The part with its floors restored.
        """
        return jax.tree.map(
            lambda node: node.constrained() if isinstance(node, Part) else node,
            self,
            is_leaf=_child_of(self),
        )

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        """Move the parameters at random, for `restart`.

        Args:
            key: A JAX random key.

        Returns:
            The new part. By default, noise is added to what is trained by gradient steps.
        """
        leaves, structure = jax.tree.flatten(self, is_leaf=_child_of(self))
        own = roles(self)
        kinds = jax.tree.leaves(own, is_leaf=_child_of(own))

        def moved(leaf: Any, role: Any, key: PRNGKeyArray) -> Any:
            if isinstance(leaf, Part):
                return (
                    leaf
                    if set(jax.tree.leaves(role)) <= {"setting"}
                    else hooks(leaf).reinitialise(key)
                )
            if role != "gradient":
                return leaf
            return leaf + _JITTER * jax.random.normal(key, leaf.shape, leaf.dtype)

        return jax.tree.unflatten(
            structure, map(moved, leaves, kinds, jax.random.split(key, len(leaves)))
        )

    def fit_warnings(self, statistics: Any) -> list[str]:
        """Warnings about the last M-step, such as a floor that binds.

        Args:
            statistics: Those of the last E-step.

        Returns:
            Messages for `Fit.notes`; none by default.
        """
        return []

    def check(self, data: Any) -> None:
        """Raise an `InputError` if the data hold a value that this part cannot score.

        Args:
            data: The `Sequences`, on the host.
        """
        for child in self.children():
            hooks(child).check(data)

    def data_warnings(self, data: Any) -> list[str]:
        """Warnings about how this part treats the data, such as frames that it does not score.

        Args:
            data: The `Sequences`, on the host.

        Returns:
            Messages for `Fit.notes`.
        """
        return [remark for child in self.children() for remark in hooks(child).data_warnings(data)]

    def describe(self) -> Description:
        """The parameters by name, for `parameters`, `summary` and every other report.

        Returns:
            A dict from names to `Parameter`. By default, the trainable leaves as they are held.
        """
        paths, structure = jax.tree.flatten_with_path(self, is_leaf=_child_of(self))
        own, described = roles(self), Description()
        for number, role in enumerate(jax.tree.leaves(own, is_leaf=_child_of(own))):
            path, node = paths[number]
            name = jax.tree_util.keystr(path, simple=True, separator=".")

            def write(value: Any, _: Any, number: int = number) -> "Part":
                leaves = [value if n == number else leaf for n, (_, leaf) in enumerate(paths)]
                return jax.tree.unflatten(structure, leaves)

            if set(jax.tree.leaves(role)) <= {"setting"}:
                continue
            if isinstance(node, Part):
                described |= nested(hooks(node).describe(), f"{name}.")
            else:
                described[name] = Parameter(self, lambda _, leaf=node: leaf, write, (Free(node),))  # type: ignore[misc]
        return described

    def parameter_count(self) -> int:
        """The number of free parameters, for AIC and BIC.

        Returns:
            By default, the count of the free entries in `describe`.
        """

        def described(part: Part) -> int:
            return sum(each.count() for each in hooks(part).describe().values())

        def corrections(part: Part) -> int:
            """From the parts within that count in a way of their own."""
            return sum(
                corrections(child)
                if type(child).parameter_count is Part.parameter_count
                else child.parameter_count() - described(child)
                for child in part.children()
            )

        on_host = precise(self)
        return described(on_host) + corrections(on_host)

    def __str__(self) -> str:
        """What a summary calls it."""
        kinds = collections.Counter(map(str, self.children()))
        within = ", ".join(f"{count} x " * (count > 1) + kind for kind, count in kinds.items())
        return type(self).__name__ + f"({within})" * bool(within)


def _child_of(part: Part) -> Callable[[Any], bool]:
    return lambda node: node is not part and isinstance(node, Part)


class HasFastPath(eqx.Module):
    """A part whose scores take a shortcut on frames that are marked `fast_path`."""

    @abc.abstractmethod
    def fast_path_is_exact(self) -> Bool[Array, ""]: ...


class HasNewtonStep(eqx.Module):
    """An emission whose `statistics` are derivatives in a table with a row for each state."""

    @abc.abstractmethod
    def table(self) -> Float[Array, "states parameters"]: ...

    @abc.abstractmethod
    def with_table(self, table: Float[Array, "states parameters"], basis: Any = None) -> Any:
        """With these values, and with derivatives to be taken along the columns of `basis`."""

    @abc.abstractmethod
    def layout(self, frozen: Any) -> Any:
        """A `newton_m_step.ParameterLayout`."""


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
