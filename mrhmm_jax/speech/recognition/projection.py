"""Spliced frames, projected by linear discriminant analysis and turned to suit diagonal states."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.families.adaptation.updates import best_map
from mrhmm_jax.gaussian.kmeans import members_of
from mrhmm_jax.pytrees import as_float

_DIMENSIONS = 40
_RIDGE = 1e-6  # Of the mean variance, for columns that never vary.
_PRIOR_FRAMES = 20  # Of unit covariance, added to each label's.
_ROUNDS, _SWEEPS = 20, 4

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
    return neighbours(frames, lengths, np.arange(-reach, reach + 1))


def neighbours(
    frames: Float[np.ndarray, "frames columns"], lengths: Lengths, offsets: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "frames width"]:
    """The frames at these offsets from each, side by side. A sequence's end frames repeat."""
    stops = np.repeat(lengths.cumsum(), lengths)[:, None]
    near = np.arange(len(frames))[:, None] + offsets
    rows = near.clip(stops - np.repeat(lengths, lengths)[:, None], stops - 1)
    return frames[rows].reshape(len(frames), -1)


def lda(
    frames: Float[np.ndarray, "frames columns"],
    lengths: Lengths,
    labels: Int[np.ndarray, " frames"],
    reach: int,
) -> Projection:
    """The directions that best part the labels, with unit variance within each; -1 is no label."""
    from scipy.linalg import eigh

    check_count("the reach of a splice", reach)
    points = _spliced(frames, lengths, reach)[labels >= 0].astype(float)
    labels = labels[labels >= 0]
    if len(points) <= points.shape[1] or not np.isfinite(points).all():
        raise InputError(f"splice needs more than {points.shape[1]} frames of speech, with no NaN")
    points -= points.mean(0)
    sums = np.stack([np.bincount(labels, column) for column in points.T])
    between = sums / np.maximum(np.bincount(labels), 1) @ sums.T / len(points)
    total = points.T @ points / len(points)
    within = total - between + _RIDGE * max(total.diagonal().mean(), 1e-12) * np.eye(len(total))
    directions = eigh(between, within)[1][:, ::-1][:, :_DIMENSIONS]
    return Projection(directions.reshape(2 * reach + 1, frames.shape[1], -1).astype(np.float32))


def mllt(
    projection: Projection,
    points: Float[np.ndarray, "frames dim"],
    labels: Int[np.ndarray, " frames"],
) -> Projection:
    """The projection that gave `points`, turned to fit a diagonal Gaussian to each label best.

    This is the semi-tied covariance model on a fixed alignment, so it needs no pass of the engine.
    """
    identity = np.eye(points.shape[1])
    groups = [points[own] for own in members_of(labels, labels.max() + 1) if len(own)]
    counts = np.array([len(own) + _PRIOR_FRAMES for own in groups])
    centred = (own - own.mean(0, dtype=float) for own in groups)
    scatters = np.stack([own.T @ own + _PRIOR_FRAMES * identity for own in centred])
    turn = identity
    for _ in range(_ROUNDS):
        precisions = counts[:, None] / (turn @ scatters * turn).sum(-1)
        curvature = np.tensordot(precisions.T, scatters, 1) / counts.sum()
        gradient = -(curvature * turn[:, None]).sum(-1)
        turn = np.asarray(_turned(*map(as_float, (turn, gradient, curvature))), float)
    return Projection((projection.matrix @ turn.T).astype(np.float32))


@compiled
def _turned(turn: Array, gradient: Array, curvature: Array) -> Float[Array, "dim dim"]:
    free, basis = jnp.ones(turn.shape, bool), jnp.eye(len(turn), dtype=turn.dtype)
    count, prior = jnp.ones((), turn.dtype), jnp.zeros((), turn.dtype)
    return best_map(turn, gradient, curvature, count, free, basis, prior, _SWEEPS)
