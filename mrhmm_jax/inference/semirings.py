"""What it means to merge paths: add them up, keep the best, or draw one."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.numerics import leading_max, log_sum, shares


class Semiring(eqx.Module):
    @abc.abstractmethod
    def merge(self, paths: Float[Array, "paths *rest"]) -> Float[Array, " *rest"]:
        """The log weight that competing paths carry forwards."""

    @abc.abstractmethod
    def split(self, paths: Float[Array, "paths *rest"]) -> Float[Array, "paths *rest"]:
        """The share of the posterior that each path takes backwards."""

    def at(self, event: int | Int[Array, ""]) -> "Semiring":
        """The semiring for one of several independent choices."""
        return self


class Sum(Semiring):
    """All paths: likelihoods and posteriors."""

    def merge(self, paths: Float[Array, "paths *rest"]) -> Float[Array, " *rest"]:
        return log_sum(paths)

    def split(self, paths: Float[Array, "paths *rest"]) -> Float[Array, "paths *rest"]:
        return shares(paths)


class Max(Semiring):
    """The best path, whose posteriors are zeros and ones. Ties go to the first."""

    def merge(self, paths: Float[Array, "paths *rest"]) -> Float[Array, " *rest"]:
        return leading_max(paths)

    def split(self, paths: Float[Array, "paths *rest"]) -> Float[Array, "paths *rest"]:
        chosen = jax.nn.one_hot(paths.argmax(0), len(paths), axis=0, dtype=paths.dtype)
        return jnp.where(paths > -jnp.inf, chosen, 0.0)


class Draw(Semiring):
    """One path drawn from the posterior: filter forwards, sample backwards."""

    key: PRNGKeyArray

    def merge(self, paths: Float[Array, "paths *rest"]) -> Float[Array, " *rest"]:
        return log_sum(paths)

    def split(self, paths: Float[Array, "paths *rest"]) -> Float[Array, "paths *rest"]:
        return Max().split(paths + jax.random.gumbel(self.key, paths.shape, paths.dtype))

    def at(self, event: int | Int[Array, ""]) -> "Draw":
        return Draw(jax.random.fold_in(self.key, event))
