"""The extension point for a new way of scoring frames."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrhmm_jax.core.parts import Needs, Part
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.errors import InputError
from mrhmm_jax.released_names import with_released_names

Scores = Float[Array, "frames states *modes"]
Moment = Float[Array, "frames states modes dim"]
Posteriors = Float[Array, "frames states *modes"]


@with_released_names
class Emission(Part):
    """The base class of emission distributions: how each state scores a frame.

    Only `scores` is required. A subclass without `statistics` and `update` is trained by gradient
    steps within EM. For a density that is a plain function, `from_density` is simpler.

    Mark an override of `cdf_bounds`, `tail_bounds`, `describe`, `reinitialise`, `fit_warnings` or
    `data_warnings` with `typing.override`; unmarked, it is taken for a method of your own.

    Examples:
        >>> class Laplace(mr.Emission):
        ...     centres: jax.Array  # [states]
        ...
        ...     def scores(self, frames):
        ...         return -abs(frames.outputs - self.centres) - np.log(2)
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.custom_hmm(data, Laplace(jax.numpy.array([-1.0, 1.0])), states=2)
        >>> mr.best_paths(model, data)[0].tolist()
        [0, 0, 0, 1, 1, 1]
    """

    @abc.abstractmethod
    def scores(self, frames: Frames) -> Scores:
        """The log density of each frame in each state, in standard units.

        Args:
            frames: The frames to score.

        Returns:
            `[frames, states]`, or `[frames, states, modes]` if the density depends on a hidden
                mode.
        """

    def statistics(self, frames: Frames, posteriors: Posteriors) -> Any:
        """The expected sufficient statistics that `update` needs.

        Args:
            frames: The frames that were scored.
            posteriors: The probability of each state at each frame, in the shape of the scores.

        Returns:
            A pytree of sums over the frames, so that those of several batches add. None by default.
        """
        return None

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        """Draw one frame from one state, for `sample` and `forecast`.

        Args:
            key: A JAX random key.
            frame: `Frames` of one row, with the aux and the earlier outputs to condition on.
            state: The state, as a scalar.
            mode: The hidden mode, as a scalar; 0 if there is none.

        Returns:
            The frame with its outputs drawn, and any aux columns that this emission models.
        """
        raise InputError(f"{type(self).__name__} does not define `sample`")

    def moments(self, frames: Frames) -> tuple[Moment, Moment] | None:
        """The mean and variance of the outputs, for exact forecasts and `state_means`.

        Args:
            frames: The frames to condition on.

        Returns:
            Two `[frames, states, modes, dim]` arrays in standard units, or by default None.
        """
        return None

    def cdf_bounds(self, frames: Frames) -> tuple[Moment, Moment] | None:
        r"""The distribution function on each side of each output, for `pseudo_residuals`.

        Args:
            frames: The frames whose outputs are $x$.

        Returns:
            $P(X < x)$ and $P(X \le x)$, each `[frames, states, modes, dim]`, or by default None.
        """
        return None

    def tail_bounds(self, frames: Frames) -> tuple[Moment, Moment] | None:
        r"""The complements of `cdf_bounds`, for an emission that can keep its far tail exact.

        Args:
            frames: The frames whose outputs are $x$.

        Returns:
            $P(X \ge x)$ and $P(X > x)$, each `[frames, states, modes, dim]`, or by default None.
        """
        return None

    def needs(self) -> Needs:
        """What the emission reads from the data. Override it to be given aux columns or lags.

        Returns:
            Its `Needs`. By default those of the parts within it, and no missing outputs.
        """
        reason = f"{type(self).__name__} does not marginalise them"
        return Needs(complete_outputs=reason) | super().needs()


def as_scores(by_mode: Float[Array, "states modes frames"]) -> Scores:
    return by_mode[:, 0].T if by_mode.shape[1] == 1 else jnp.moveaxis(by_mode, -1, 0)


def by_mode(values: Scores) -> Float[Array, "states modes frames"]:
    return values.T[:, None] if values.ndim == 2 else jnp.moveaxis(values, 0, -1)
