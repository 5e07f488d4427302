"""Mokbel's estimates of log |det J|, where J maps a representation to the reference space.

They are made once, on the host and in float64. J is block-diagonal, so the deltas of a cepstrum
add a determinant of their own.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import InputError
from mrhmm_jax.gaussian.kmeans import nearest

Points = Float[np.ndarray, "frames dim"]
Square = Float[np.ndarray, "size size"]

_SAMPLE_PER_CELL = 512
_ROUNDS = 10
_SPLIT_OFFSET = 0.1  # In standard deviations along the cell's longest axis.
_FRAMES_PER_DIMENSION = 3  # A cell with fewer takes the estimate from all frames.
_SINGULAR = 1e-10


def lbg_codebook(points: Points, cells: int) -> Float[np.ndarray, "cells dim"]:
    """Linde, Buzo and Gray's design: split the words, the worst first, and refine them in turn."""
    points = points[:: max(len(points) // (_SAMPLE_PER_CELL * cells), 1)]
    words, labels = points.mean(0, keepdims=True), np.zeros(len(points), int)
    while len(words) < cells:
        offsets = points - words[labels]
        distortions = np.bincount(labels, (offsets**2).sum(1), len(words))
        for word in np.argsort(-distortions, kind="stable")[: cells - len(words)]:
            own = offsets[labels == word]
            variances, axes = np.linalg.eigh(own.T @ own / max(len(own), 1))
            step = _SPLIT_OFFSET * np.sqrt(max(variances[-1], 0)) * axes[:, -1]
            words = np.vstack([words, words[word] + step])
            words[word] -= step
        for _ in range(_ROUNDS):
            labels = nearest(points, words)
            for word in np.unique(labels):
                words[word] = points[labels == word].mean(0)
    return words


def _log_determinant(matrix: Square) -> float:
    """NaN if the matrix is singular, but for rounding."""
    values = np.linalg.svd(matrix, compute_uv=False)
    return float(np.log(values).sum()) if values[-1] > _SINGULAR * values[0] else np.nan


def by_regression(reference: Points, view: Points) -> float:
    """The least-squares R of equation 7, for centred points."""
    return _log_determinant(reference.T @ view) - _log_determinant(view.T @ view)


def by_reverse_regression(reference: Points, view: Points) -> float:
    """The inverse of the least-squares map from the reference to the view."""
    return -by_regression(reference=view, view=reference)


def by_covariance(reference: Points, view: Points) -> float:
    """Equation 11: R takes the covariance of the view to that of the reference."""
    return (_log_determinant(reference.T @ reference) - _log_determinant(view.T @ view)) / 2


IN_EACH_CELL = {
    "regression": by_regression,
    "reverse-regression": by_reverse_regression,
    "covariance": by_covariance,
}


def by_cell(
    estimate: Callable[[Points, Points], float],
    reference: Points,
    view: Points,
    labels: Int[np.ndarray, " frames"],
    cells: int,
) -> Float[np.ndarray, " cells"]:
    """One block's estimate in each cell; NaN if even all frames together do not determine it."""

    def of(rows: np.ndarray | slice) -> float:
        first, second = reference[rows], view[rows]
        if len(first) < _FRAMES_PER_DIMENSION * first.shape[1]:
            return np.nan
        return estimate(first - first.mean(0), second - second.mean(0))

    estimates = np.array([of(np.flatnonzero(labels == cell)) for cell in range(cells)])
    if np.isnan(estimates).any():
        estimates[np.isnan(estimates)] = of(slice(None))
    return estimates


def by_pseudo_inverse(
    reference: Float[np.ndarray, "cepstra bins"], view: Float[np.ndarray, "cepstra bins"], dim: int
) -> float:
    """Equations 9 and 10, in the user's units. Each order of deltas has the same R again."""
    if reference.ndim != 2 or view.shape != reference.shape or not reference.size:
        raise InputError(
            f"the matrices must have one shape, [cepstra, bins], not {reference.shape} and "
            f"{view.shape}"
        )
    if not (np.isfinite(reference).all() and np.isfinite(view).all()):
        raise InputError("the matrices must be finite")
    if dim % len(reference):
        raise InputError(
            f"the matrices make {len(reference)} cepstra, but the {dim} outputs are not whole "
            "blocks of that size"
        )
    return dim // len(reference) * _log_determinant(reference @ np.linalg.pinv(view))
