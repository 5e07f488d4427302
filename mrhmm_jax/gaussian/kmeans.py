"""k-means on the host, for starting points. It compiles nothing."""

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from mrhmm_jax.validation import check_key

_SAMPLE_PER_CLUSTER = 256
_ROUNDS = 4


def generator(key: PRNGKeyArray) -> np.random.Generator:
    check_key(key)
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel().tolist())


def nearest(
    points: Float[np.ndarray, "points dim"], centres: Float[np.ndarray, "clusters dim"]
) -> Int[np.ndarray, " points"]:
    return ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)


def cluster(
    random: np.random.Generator, points: Float[np.ndarray, "points dim"], clusters: int
) -> Int[np.ndarray, " points"]:
    """Labels from greedy k-means++ and only a few rounds, so that seeds stay different."""
    if clusters == 1 or not len(points):
        return np.zeros(len(points), int)
    size = min(len(points), _SAMPLE_PER_CLUSTER * clusters)
    chosen = points[random.choice(len(points), size, replace=False)]
    centres = np.tile(chosen[0], (clusters, 1))
    distances = ((chosen - chosen[0]) ** 2).sum(1)
    squares, trials = (chosen**2).sum(1), 2 + 2 * int(np.log2(clusters))
    for number in range(1, clusters):
        total = distances.sum()
        tried = chosen[random.choice(size, trials, p=distances / total if total > 0 else None)]
        apart = squares - 2 * tried @ chosen.T + (tried**2).sum(1, keepdims=True)
        left = np.clip(apart, 0, distances)
        best = left.sum(1).argmin()
        centres[number], distances = tried[best], left[best]
    for _ in range(_ROUNDS):
        labels = nearest(chosen, centres)
        for number in np.unique(labels):
            centres[number] = chosen[labels == number].mean(0)
    return nearest(points, centres)
