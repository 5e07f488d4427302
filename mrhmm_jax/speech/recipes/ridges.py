"""The ridge of a regression, chosen by cross-validation within the training data.

Frames are too alike to be held out singly: pitch and rate hardly change within a word. So whole
speakers are held out, or utterances if there are few speakers. One E-step serves every ridge.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.families.partly_hidden.outputs import SmoothedEmission
from mrhmm_jax.gaussian.components import Moments
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import gaussians, map_gaussians
from mrhmm_jax.numerics import matmul
from mrhmm_jax.pytrees import as_float, map_outermost, outermost, replace
from mrhmm_jax.speech.recognition.recordings import Recording

FOLDS = 3
FACTORS = 1, 3, 10, 30, 100, 300, 1000, 10_000, 100_000


def folds_of(recordings: Sequence[Recording]) -> list[Bool[np.ndarray, " recordings"]]:
    units = np.unique([each.utterance.speaker for each in recordings], return_inverse=True)[1]
    if units.max() + 1 < FOLDS:
        # Takes of one transcript go to different folds.
        order = sorted(range(len(units)), key=lambda n: recordings[n].utterance.words)
        units = np.argsort(order)
    return [units % FOLDS == fold for fold in range(min(FOLDS, len(units)))]


def regressors(model: HMM) -> int:
    return max((each.coefficients.shape[-1] for each in gaussians(model.emission)), default=0)


def _as_trained(model: HMM) -> list[GaussianMixture]:
    """The mixtures, with the priors that meet their statistics."""
    weighed = SmoothedEmission.with_weighed_priors
    return gaussians(map_outermost(SmoothedEmission, weighed, model.emission))


def ridge_of(model: HMM) -> float | None:
    """That of the mixture with the most regressors, if there are any."""
    if not regressors(model):
        return None
    widest = max(_as_trained(model), key=lambda each: each.coefficients.shape[-1])
    return round(float(widest.priors.ridge), 2)


def with_held_out_ridge(model: HMM, statistics: Sequence[Any]) -> HMM:
    """The model with its ridge raised as far as that helps, given the statistics of each fold."""
    width, gains = regressors(model), np.zeros(len(FACTORS))
    mixtures = [each for each in _as_trained(model) if each.coefficients.shape[-1] == width]
    by_fold = [
        [sums for sums in outermost(Moments, fold) if sums.input_input.shape[-1] == width + 1]
        for fold in statistics
    ]
    for mixture, *folds in zip(mixtures, *by_fold, strict=True):
        for number, held in enumerate(folds if len(folds) > 1 else ()):
            others = folds[:number] + folds[number + 1 :]
            rest = jax.tree.map(lambda *parts: np.sum(parts, 0), *others)
            gains += [_gain(_scaled(mixture, factor), rest, held) for factor in FACTORS]
    factor = FACTORS[np.nan_to_num(gains, nan=-np.inf).argmax()]
    return map_gaussians(
        model, lambda each: _scaled(each, factor) if each.coefficients.shape[-1] == width else each
    )


def _scaled(mixture: GaussianMixture, factor: float) -> GaussianMixture:
    ridge = as_float(factor * float(mixture.priors.ridge))
    return replace(mixture, priors=replace(mixture.priors, ridge=ridge))


@compiled
def _gain(mixture: GaussianMixture, fitted_to: Moments, held: Moments) -> Float[Array, ""]:
    """By how much one update lowers the sum of the held-out frames' squared whitened residuals."""
    fitted = GaussianMixture.update(mixture, fitted_to, jax.tree.map(lambda _: False, mixture))
    step = fitted.components().regression - mixture.components().regression
    step = mixture.covariance.whiten(step)
    return (step * (2 * held.residual_input - matmul(step, held.input_input))).sum()
