"""What a density function is shown: one frame, in the user's units."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from mrhmm_jax.data.frames import Frames


class Frame(eqx.Module):
    """The one frame that a function of `from_density` is given, in your units.

    Attributes:
        outputs: `[dim]`.
        aux: The chosen aux columns, `[aux]`.
        earlier: For each of the `lags`, the outputs so many frames back, `[dim]`.
        position: The frame's number within its sequence, from 0.
        known: For each of the `lags`, whether that frame exists. Ask through `has_earlier`.
    """

    outputs: Float[Array, " dim"]
    aux: Float[Array, " aux"]
    earlier: dict[int, Float[Array, " dim"]]
    position: Int[Array, ""]
    known: dict[int, Bool[Array, ""]]

    def has_earlier(self, lag: int) -> Bool[Array, ""]:
        """Whether `earlier[lag]` exists and is complete. What it lacks is held as zeros.

        A function that asks this is given such frames to score. For any other they are left out.

        Args:
            lag: One of the emission's `lags`.

        Returns:
            A boolean scalar.
        """
        return self.known[lag]


def by_frame(frames: Frames, columns: tuple[int, ...], lags: tuple[int, ...]) -> Frame:
    """A `Frame` whose leaves have a first axis for the frames."""
    earlier = frames.with_earlier_filled().earlier
    aux = frames.aux if frames.given_aux is None else frames.given_aux
    if columns != tuple(range(aux.shape[1])):
        aux = aux[:, list(columns)] if columns else aux[:, :0]
    known = {lag: frames.has_earlier(lag) for lag in lags}
    return Frame(frames.outputs, aux, {lag: earlier[lag] for lag in lags}, frames.position, known)


class Watched:
    """Stands in for a frame, and notes which of its attributes are read."""

    def __init__(self, frame: Frame, read: set[str]) -> None:
        self._frame, self._read = frame, read

    def __getattr__(self, name: str) -> Any:
        self._read.add(name)
        return getattr(self._frame, name)
