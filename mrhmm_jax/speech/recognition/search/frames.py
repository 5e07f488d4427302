"""One utterance's state and arc scores."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from mrhmm_jax.errors import InputError


class Frames:
    """Checked `[time, state]` log scores. The last frame's arcs are free."""

    def __init__(self, scores: ArrayLike, stay: ArrayLike, leave: ArrayLike, states: int) -> None:
        self.scores = np.asarray(scores)
        shape = self.scores.shape
        if len(shape) != 2 or shape[1] != states or not shape[0]:
            raise InputError(f"scores must be [time, {states}] with a frame or more, not {shape}")
        _check_values("scores", self.scores)
        self.length = shape[0]
        self.stay, self.leave = self._arcs("stay", stay), self._arcs("leave", leave)

    def rows(
        self, states: Int[np.ndarray, " n"], first: int, last: int
    ) -> tuple[Float[np.ndarray, "time n"], Float[np.ndarray, "time n"]]:
        """For frames first..last-1, what it scores to emit and stay, and to emit and leave."""
        scores = self.scores[first:last].take(states, axis=1).astype(float)
        # Arcs that do not vary are one row broadcast over time, so one row is gathered.
        staying, leaving = (
            scores + (arcs[first:last] if arcs.strides[0] else arcs[:1]).take(states, axis=1)
            for arcs in (self.stay, self.leave)
        )
        if last >= self.length:
            staying[-1] = leaving[-1] = scores[-1]
        return staying, leaving

    def _arcs(self, name: str, weights: ArrayLike) -> Float[np.ndarray, "time state"]:
        arcs, shape = np.asarray(weights), self.scores.shape
        if arcs.shape not in (shape, shape[1:]):
            raise InputError(f"{name} must have shape {shape[1:]} or {shape}, not {arcs.shape}")
        _check_values(name, arcs[:-1] if arcs.ndim == 2 else arcs[None])
        return np.broadcast_to(arcs, shape)


def _check_values(name: str, values: Float[np.ndarray, "time state"]) -> None:
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must be real numbers, not {values.dtype}")
    if values.size and not values.max() < np.inf:
        frame, state = np.argwhere(~(values < np.inf))[0]
        raise InputError(f"{name} is {values[frame, state]} at frame {frame}, state {state}")
