"""k-means on the host, for starting points. It compiles nothing."""

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from mrhmm_jax.model.checks import check_key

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
    """Labels from k-means++ and only a few rounds, so that different seeds stay different."""
    if clusters == 1 or not len(points):
        return np.zeros(len(points), int)
    size = min(len(points), _SAMPLE_PER_CLUSTER * clusters)
    chosen = points[random.choice(len(points), size, replace=False)]
    centres = np.tile(chosen[0], (clusters, 1))
    distances = ((chosen - chosen[0]) ** 2).sum(1)
    for number in range(1, clusters):
        total = distances.sum()
        centres[number] = chosen[random.choice(size, p=distances / total if total > 0 else None)]
        distances = np.minimum(distances, ((chosen - centres[number]) ** 2).sum(1))
    for _ in range(_ROUNDS):
        labels = nearest(chosen, centres)
        for number in np.unique(labels):
            centres[number] = chosen[labels == number].mean(0)
    return nearest(points, centres)
