"""Means that depend on auxiliary features through a small network, as Stephenson 2002 proposes.

    mean_sm(u) = mu_sm + B_sm (tanh(W u + b) - tanh(b))

All states share the hidden layer. Its units are shown to the mixtures as further aux columns, so
the output layer B is their ordinary regression and has a closed form.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.data.frames import Frames
from mrhmm_jax.emissions.base import Posteriors, Scores
from mrhmm_jax.emissions.wrapper import Wrapper
from mrhmm_jax.errors import InputError, listed
from mrhmm_jax.numerics import matmul
from mrhmm_jax.parts import Needs, Part, by_gradient, replace, setting


class MeanNetwork(Wrapper):
    """`active` scales each of the `columns`. The hidden units are numbered from `first_unit`."""

    weights: Float[Array, "width columns"] = by_gradient()
    biases: Float[Array, " width"] = by_gradient()
    active: Float[Array, " columns"] = setting()
    columns: tuple[int, ...] = eqx.field(static=True)
    first_unit: int = eqx.field(static=True)
    changes_outputs: ClassVar[bool] = False

    def needs(self) -> Needs:
        inner = Part.needs(self)
        if drawn := sorted(set(self.columns) & set(inner.modelled_columns)):
            raise InputError(f"a network cannot read aux {listed('column', drawn)}: states emit it")
        units = set(range(self.first_unit, self.first_unit + len(self.biases)))
        return dataclasses.replace(
            inner,
            columns=inner.columns - units | set(self.columns),
            complete_columns=inner.complete_columns - units | set(self.columns),
        )

    def _with_units(self, frames: Frames) -> Frames:
        inputs, biases = frames.columns(self.columns).T * self.active[:, None], self.biases[:, None]
        units = jnp.tanh(matmul(self.weights, inputs) + biases) - jnp.tanh(biases)
        return replace(frames, aux=jnp.concatenate([frames.aux.T, units]).T)

    def scores(self, frames: Frames) -> Scores:
        return self.emission.scores(self._with_units(frames))

    def statistics(self, frames: Frames, posteriors: Posteriors) -> Any:
        return self.emission.statistics(self._with_units(frames), posteriors)

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        drawn = self.emission.sample(key, self._with_units(frame), state, mode)
        return replace(drawn, aux=drawn.aux[:, : self.first_unit])
