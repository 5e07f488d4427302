"""Means that depend on auxiliary features through a small network, as Stephenson 2002 proposes.

    mean_sm(u) = mu_sm + B_sm (tanh(W u + b) - tanh(b))

All states share the hidden layer. Its units are shown to the mixtures as further aux columns, so
the output layer B is their ordinary regression and has a closed form.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.core.emission import Emission, Posteriors, Scores
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Needs, Part, by_gradient, setting
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.description import Description, Scale, nested, of_field
from mrhmm_jax.errors import InputError, check_count, check_number, listed
from mrhmm_jax.families.adaptation.constructors import beneath_affine
from mrhmm_jax.families.aux_columns import reading_aux, switched_columns
from mrhmm_jax.gaussian.base import on_gaussians
from mrhmm_jax.gaussian.kmeans import generator
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import Wrapper
from mrhmm_jax.numerics import matmul
from mrhmm_jax.pytrees import as_float, outermost, replace
from mrhmm_jax.validation import check_data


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

    def describe(self) -> Description:
        """The network's own weights act on the standardised columns."""
        names = tuple(f"hidden unit {unit}" for unit in range(len(self.biases)))
        hidden = Scale(np.zeros(len(names)), np.ones(len(names)), names)
        inner = nested(
            super().describe(), units=lambda units: units._replace(aux=units.aux.joined(hidden))
        )
        return inner | {
            "network_weights": of_field(self, "weights", ("unit", "input")),
            "network_biases": of_field(self, "biases", ("unit",)),
        }


def add_mean_network(
    key: PRNGKeyArray,
    model: HMM,
    data: Sequences,
    *,
    columns: Sequence[int | str] | None = None,
    width: int = 8,
    active: Any = None,
    ridge: float | None = None,
) -> HMM:
    r"""Add a small neural network of aux columns $u$ to the Gaussians' means.

    $$
    \mu_{sm}(u) = \mu_{sm} + B_{sm} (\tanh(W u + b) - \tanh b)
    $$

    All states share the hidden layer, and $B$ starts at zero. To regress linearly as well, call
    `add_regression` first.

    Args:
        key: A JAX random key, for the hidden layer's weights.
        model: A model built on Gaussian mixtures.
        data: The sequences that it is to be trained on.
        columns: The aux columns that the network reads; all by default.
        width: The number of hidden units.
        active: One or zero for each of the columns, to switch it without changing any shape.
        ridge: Replaces the model's ridge, which holds back the output layer.

    Returns:
        The extended model, for `fit`.
    """
    data = check_data(model, data)
    random, model = generator(key), reading_aux(model, data)
    chosen, switches = switched_columns(data, columns, active)
    check_count("width", width)
    check_number("ridge", 0 if ridge is None else ridge)
    if outermost(MeanNetwork, model.emission):
        raise InputError("this model already has a network for its means")
    first_unit = data.all_aux.shape[1]

    def on_units(mixture: GaussianMixture) -> GaussianMixture:
        # Each power of the columns has its own run of regressors. Only the first power is on.
        ends = np.repeat(len(mixture.columns) * np.arange(1, mixture.degree + 1), width)
        return replace(
            mixture,
            coefficients=as_float(np.insert(np.asarray(mixture.coefficients), ends, 0, -1)),
            active=as_float(
                np.insert(np.asarray(mixture.active), ends, np.arange(len(ends)) < width)
            ),
            centring=None,
            columns=mixture.columns + tuple(range(first_unit, first_unit + width)),
            priors=mixture.priors
            if ridge is None
            else replace(mixture.priors, ridge=as_float(ridge)),
        )

    # The units' steps are spread over the data, so that no two start alike.
    weights = random.normal(size=(width, len(chosen)))
    weights *= 1.5 / np.linalg.norm(weights, axis=1, keepdims=True)
    biases = np.sign(weights[:, 0]) * np.linspace(-3, 3, width + 2)[1:-1]

    def with_network(emission: Emission) -> MeanNetwork:
        arrays: Any = map(as_float, (weights, biases, switches))
        return MeanNetwork(
            on_gaussians(emission).map_gaussians(on_units), *arrays, chosen, first_unit
        )  # type: ignore

    model = beneath_affine(model, with_network)
    check_data(model, data)
    return model
