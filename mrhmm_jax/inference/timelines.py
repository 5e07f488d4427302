"""Values that the recursion reads one step at a time, and the counts that it writes back."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrhmm_jax.compilation import one_kernel
from mrhmm_jax.numerics import row, sum_to, with_row

Step = Int[Array, ""]


class Timeline(eqx.Module):
    values: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def at(self, step: Step) -> Float[Array, "*rows modes lanes"]: ...

    @abc.abstractmethod
    def count(self, tally: Array, step: Step, counts: Array) -> Array:
        """Enter one step's counts in a tally that `blank` began."""

    def blank(self, counts: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros_like(self.values)

    def holding(self, values: Array) -> Self:
        return eqx.tree_at(lambda timeline: timeline.values, self, values)


class Constant(Timeline):
    values: Float[Array, "*rows modes 1"]

    def at(self, step: Step) -> Float[Array, "*rows modes lanes"]:
        return self.values

    def blank(self, counts: jax.ShapeDtypeStruct) -> Array:
        # Lanes are summed once, after the loop.
        return jnp.zeros(counts.shape, counts.dtype)

    def count(self, tally: Array, step: Step, counts: Array) -> Array:
        return tally + counts


class Stepwise(Timeline):
    values: Float[Array, "*rows modes steps lanes"]

    def at(self, step: Step) -> Float[Array, "*rows modes lanes"]:
        return one_kernel(lambda: row(self.values, step, -2))

    def count(self, tally: Array, step: Step, counts: Array) -> Array:
        return with_row(tally, step, sum_to(counts, (*tally.shape[:-2], tally.shape[-1])), -2)
