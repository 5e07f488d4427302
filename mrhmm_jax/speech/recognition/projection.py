"""Spliced frames, projected by linear discriminant analysis."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import InputError, check_count

_DIMENSIONS = 40
_RIDGE = 1e-6  # Of the mean variance, for columns that never vary.

Lengths = Int[np.ndarray, " sequences"]


@dataclass(frozen=True, eq=False)
class Projection:
    """`matrix[k]` takes the first columns of the frame k - reach away. An end frame repeats."""

    matrix: Float[np.ndarray, "2*reach+1 columns dim"]

    def __post_init__(self) -> None:
        shape = self.matrix.shape
        if len(shape) != 3 or not shape[0] % 2 or not np.isfinite(self.matrix).all():
            raise ValueError("its projection is not an odd number of finite matrices")

    def __call__(
        self, frames: Float[np.ndarray, "frames _width"], lengths: Lengths
    ) -> Float[np.ndarray, "frames dim"]:
        span, columns, dim = self.matrix.shape
        spliced = _spliced(frames[:, :columns], lengths, span // 2)
        return spliced @ self.matrix.reshape(-1, dim).astype(spliced.dtype)


def _spliced(
    frames: Float[np.ndarray, "frames columns"], lengths: Lengths, reach: int
) -> Float[np.ndarray, "frames width"]:
    stops = np.repeat(lengths.cumsum(), lengths)[:, None]
    near = np.arange(len(frames))[:, None] + np.arange(-reach, reach + 1)
    rows = near.clip(stops - np.repeat(lengths, lengths)[:, None], stops - 1)
    return frames[rows].reshape(len(frames), -1)


def discriminant(
    frames: Float[np.ndarray, "frames columns"],
    lengths: Lengths,
    labels: Int[np.ndarray, " frames"],
    reach: int,
) -> Projection:
    """The directions that best part the labels, with unit variance within each; -1 is no label."""
    from scipy.linalg import eigh

    check_count("the reach of a splice", reach)
    points, labels = (
        _spliced(frames, lengths, reach)[labels >= 0].astype(float),
        labels[labels >= 0],
    )
    if len(points) <= points.shape[1] or not np.isfinite(points).all():
        raise InputError(f"splice needs more than {points.shape[1]} frames of speech, with no NaN")
    points -= points.mean(0)
    sums = np.stack([np.bincount(labels, column) for column in points.T])
    between = sums / np.maximum(np.bincount(labels), 1) @ sums.T / len(points)
    total = points.T @ points / len(points)
    within = total - between + _RIDGE * max(total.diagonal().mean(), 1e-12) * np.eye(len(total))
    directions = eigh(between, within)[1][:, ::-1][:, :_DIMENSIONS]
    return Projection(directions.reshape(2 * reach + 1, frames.shape[1], -1).astype(np.float32))
