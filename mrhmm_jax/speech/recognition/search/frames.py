"""One utterance's state and arc scores."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mrhmm_jax.errors import InputError


class FrameScores:
    """Checked `[time, state]` log scores. The last frame's arcs are free."""

    def __init__(self, scores: ArrayLike, stay: ArrayLike, leave: ArrayLike, states: int) -> None:
        self.scores = np.ascontiguousarray(scores)
        shape = self.scores.shape
        if len(shape) != 2 or shape[1] != states or not shape[0]:
            raise InputError(f"scores must be [time, {states}] with a frame or more, not {shape}")
        _check_values("scores", self.scores)
        self.length = shape[0]
        self.arcs = self._arcs("stay", stay), self._arcs("leave", leave)

    def block(self, first: int, size: int) -> tuple[Float[np.ndarray, "#time state"], ...]:
        """The scores of some frames, and the weights of the steps into them, in float64.

        The end of the utterance counts as one more frame, whose values are never read.
        """
        rows = np.arange(first, min(first + size, self.length + 1))
        arcs = (
            each.take(rows - 1, 0, mode="clip") if len(each) > 1 else each for each in self.arcs
        )
        tables = self.scores.take(rows, 0, mode="clip"), *arcs
        return tuple(np.array(each, float, order="C") for each in tables)

    def _arcs(self, name: str, weights: ArrayLike) -> Float[np.ndarray, "#time state"]:
        arcs, shape = np.asarray(weights), self.scores.shape
        if arcs.shape not in (shape, shape[1:]):
            raise InputError(f"{name} must have shape {shape[1:]} or {shape}, not {arcs.shape}")
        _check_values(name, arcs[:-1] if arcs.ndim == 2 else arcs[None])
        return np.atleast_2d(arcs)


def _check_values(name: str, values: Float[np.ndarray, "time state"]) -> None:
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must be real numbers, not {values.dtype}")
    if values.size and not values.max() < np.inf:
        frame, state = np.argwhere(~(values < np.inf))[0]
        raise InputError(f"{name} is {values[frame, state]} at frame {frame}, state {state}")
