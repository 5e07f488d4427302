"""Diagonal and full covariances of many Gaussians at once, held by their whitening maps."""

import abc
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrhmm_jax.gaussian.factorising import each_matrix
from mrhmm_jax.numerics import matmul
from mrhmm_jax.pytrees import as_float

Vectors = Float[Array, "states components dim columns"]
Scatter = Float[Array, "states components dim *dim"]
Scalar = Float[Array, ""]


class Covariance(eqx.Module):
    @abc.abstractmethod
    def whiten(self, vectors: Vectors) -> Vectors:
        """W v, where W' W is the precision."""

    @abc.abstractmethod
    def colour(self, vectors: Vectors) -> Vectors:
        """The inverse of `whiten`."""

    @abc.abstractmethod
    def log_scales(self) -> Float[Array, "states components dim"]:
        """Terms that add up to half the log-determinant of the covariance."""

    @abc.abstractmethod
    def precision_diagonal(self) -> Float[Array, "states components dim"]: ...

    @abc.abstractmethod
    def outer(self, left: Vectors, right: Vectors) -> Scatter:
        """As much of `left right'` as this kind of covariance keeps."""

    @abc.abstractmethod
    def whiten_diagonal(self, variances: Float[Array, " dim"]) -> Scatter:
        """W diag(variances) W'."""

    @abc.abstractmethod
    def matching(self, scatter: Scatter, floor: Scalar) -> Self:
        """The likeliest covariance above the floor, for a mean scatter of whitened residuals."""

    @abc.abstractmethod
    def floored(self, floor: Scalar) -> Self: ...

    @abc.abstractmethod
    def matrices(self) -> Float[np.ndarray, "states components dim dim"]: ...


class Diagonal(Covariance):
    log_deviations: Float[Array, "states components dim"]

    @classmethod
    def of(cls, variances: Float[np.ndarray, "states components dim"]) -> "Diagonal":
        return cls(as_float(0.5 * np.log(variances)))

    def whiten(self, vectors: Vectors) -> Vectors:
        return vectors * jnp.exp(-self.log_deviations)[..., None]

    def colour(self, vectors: Vectors) -> Vectors:
        return vectors * jnp.exp(self.log_deviations)[..., None]

    def log_scales(self) -> Float[Array, "states components dim"]:
        return self.log_deviations

    def precision_diagonal(self) -> Float[Array, "states components dim"]:
        return jnp.exp(-2 * self.log_deviations)

    def outer(self, left: Vectors, right: Vectors) -> Scatter:
        return (left * right).sum(-1)

    def whiten_diagonal(self, variances: Float[Array, " dim"]) -> Scatter:
        return self.precision_diagonal() * variances[None, None]

    def matching(self, scatter: Scatter, floor: Scalar) -> "Diagonal":
        return Diagonal(self.log_deviations + 0.5 * jnp.log(jnp.maximum(scatter, 0))).floored(floor)

    def floored(self, floor: Scalar) -> "Diagonal":
        return Diagonal(jnp.maximum(self.log_deviations, 0.5 * jnp.log(floor)))

    def matrices(self) -> Float[np.ndarray, "states components dim dim"]:
        variances = np.exp(2 * np.asarray(self.log_deviations, np.float64))
        return variances[..., None] * np.eye(variances.shape[-1])


class Full(Covariance):
    """W = (I + shear) / deviations by rows, with only the strict upper triangle of `shear` used."""

    log_deviations: Float[Array, "states components dim"]
    shear: Float[Array, "states components dim dim"]

    @classmethod
    def of(cls, matrices: Float[np.ndarray, "states components dim dim"]) -> "Full":
        whitening = np.linalg.cholesky(np.linalg.inv(matrices)).swapaxes(-1, -2)
        diagonal = np.diagonal(whitening, axis1=-2, axis2=-1)
        return cls(
            as_float(-np.log(diagonal)), as_float(np.triu(whitening / diagonal[..., None], 1))
        )

    def whitening(self) -> Float[Array, "states components dim dim"]:
        identity = jnp.eye(self.shear.shape[-1], dtype=self.shear.dtype)[None, None]
        return (identity + jnp.triu(self.shear, 1)) * jnp.exp(-self.log_deviations)[..., None]

    def whiten(self, vectors: Vectors) -> Vectors:
        return matmul(self.whitening(), vectors)

    def colour(self, vectors: Vectors) -> Vectors:
        return each_matrix(
            partial(jax.lax.linalg.triangular_solve, left_side=True), self.whitening(), vectors
        )

    def log_scales(self) -> Float[Array, "states components dim"]:
        return self.log_deviations

    def precision_diagonal(self) -> Float[Array, "states components dim"]:
        return (self.whitening() ** 2).sum(-2)

    def outer(self, left: Vectors, right: Vectors) -> Scatter:
        return matmul(left, right.mT)

    def whiten_diagonal(self, variances: Float[Array, " dim"]) -> Scatter:
        whitening = self.whitening()
        return matmul(whitening * variances[None, None, None], whitening.mT)

    def matching(self, scatter: Scatter, floor: Scalar) -> "Full":
        # Working on square roots resolves variances that float32 would lose in the matrix itself.
        values, vectors = each_matrix(jnp.linalg.eigh, scatter)
        root = self.colour(vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :])
        axes, deviations, _ = each_matrix(jnp.linalg.svd, root)
        deviations = jnp.maximum(deviations, jnp.sqrt(floor))
        whitening = each_matrix(partial(jnp.linalg.qr, mode="r"), axes.mT / deviations[..., None])
        diagonal = jnp.diagonal(whitening, axis1=-2, axis2=-1)
        return Full(-jnp.log(jnp.abs(diagonal)), jnp.triu(whitening / diagonal[..., None], 1))

    def floored(self, floor: Scalar) -> "Full":
        return Full(jnp.maximum(self.log_deviations, 0.5 * jnp.log(floor)), self.shear)

    def matrices(self) -> Float[np.ndarray, "states components dim dim"]:
        shear = np.triu(np.asarray(self.shear, np.float64), 1)
        root = np.linalg.inv(np.eye(shear.shape[-1]) + shear)
        root = root * np.exp(np.asarray(self.log_deviations, np.float64))[..., None, :]
        return root @ root.swapaxes(-1, -2)
