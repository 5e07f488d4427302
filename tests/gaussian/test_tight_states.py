"""A large model with some very tight states, against float64 NumPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from mrhmm_jax.compilation import compiled
from mrhmm_jax.pytrees import as_float, replace

STATES = 36


@compiled
def answers(emission, frames, posteriors):
    slope = eqx.filter_grad(lambda emission: (emission.scores(frames) * posteriors).sum())
    moments = emission.statistics(frames, posteriors)
    return emission.scores(frames), moments.residual_residual, slope(emission).means


@pytest.mark.parametrize("tight", [[], [7, 30], list(range(5, 15))])
def test_scores_statistics_and_gradients_stay_accurate(tight):
    random = np.random.default_rng(0)
    deviations = np.ones((STATES, 1, 1))
    deviations[tight] = 1e-3
    data = mr.sequences(random.normal(size=(200, 1)))
    emission = mr.regression_hmm(jax.random.key(0), data, STATES).emission
    covariance = replace(emission.covariance, log_deviations=as_float(np.log(deviations)))
    emission = replace(emission, covariance=covariance)
    means, deviations = np.asarray(emission.means, float).ravel(), deviations.ravel()
    outputs = (means + deviations * random.normal(size=STATES)).astype(np.float32)[:, None]
    frames = mr.Frames(outputs, outputs[:, :0], np.arange(STATES, dtype=np.int32), {})
    scores, squares, slopes = answers(emission, frames, np.eye(STATES, dtype=np.float32))
    residuals = (outputs[:, 0] - means) / deviations
    expected = -0.5 * residuals**2 - np.log(np.sqrt(2 * np.pi) * deviations)
    assert_allclose(np.diagonal(scores), expected, 1e-4, 1e-4)
    assert_allclose(np.ravel(squares), residuals**2, 1e-4, 1e-4)
    assert_allclose(np.ravel(slopes), residuals / deviations, 1e-4, 1e-4)
