"""The ridge of a regression, chosen within the training data. One E-step serves every candidate.

"held-out" cross-validates one ridge. Frames are too alike to be held out singly: pitch and rate
hardly change within a word. So whole speakers are held out, or utterances if there are few.
"evidence" gives each output the ridge under which the frames are likeliest, with the slopes
integrated out. It takes the frames to be independent, and so chooses smaller ridges.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.families.partly_hidden.outputs import SmoothedEmission
from mrhmm_jax.gaussian.components import Moments
from mrhmm_jax.gaussian.covariances import Full
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.wrappers import gaussians, map_gaussians
from mrhmm_jax.numerics import UNVISITED, matmul
from mrhmm_jax.pytrees import as_float, map_outermost, outermost, replace
from mrhmm_jax.speech.recognition.recordings import Recording

FOLDS = 3
FACTORS = 1, 3, 10, 30, 100, 300, 1000, 10_000, 100_000


def folds_of(recordings: Sequence[Recording], rule: str) -> list[Bool[np.ndarray, " recordings"]]:
    if rule == "evidence":
        return [np.ones(len(recordings), bool)]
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
    """That of the mixture with the most regressors, if any; the median, if outputs differ."""
    if not regressors(model):
        return None
    widest = max(_as_trained(model), key=lambda each: each.coefficients.shape[-1])
    return round(float(np.median(widest.priors.ridge)), 2)


def with_chosen_ridge(model: HMM, statistics: Sequence[Any], rule: str) -> HMM:
    """The model with its ridge raised as far as that helps, given the statistics of each fold."""
    width, merit = regressors(model), {"held-out": _held_out_gains, "evidence": _log_evidence}[rule]
    pairs = zip(gaussians(model.emission), _as_trained(model), strict=True)
    mixtures = [pair for pair in pairs if pair[0].coefficients.shape[-1] == width]
    by_fold = [
        [sums for sums in outermost(Moments, fold) if sums.input_input.shape[-1] == width + 1]
        for fold in statistics
    ]
    merits = sum(
        merit(mixture, _unweighed(folds, mixture, trained))
        for (mixture, trained), *folds in zip(mixtures, *by_fold, strict=True)
    )
    factor = np.array(FACTORS)[np.nan_to_num(merits, nan=-np.inf).argmax(0)]
    return map_gaussians(
        model, lambda each: _scaled(each, factor) if each.coefficients.shape[-1] == width else each
    )


def _unweighed(
    folds: list[Moments], own: GaussianMixture, trained: GaussianMixture
) -> list[Moments]:
    """A smoothed emission counts each frame, and the ridge, w times. Evidence needs them once."""
    ridge, weighed = (float(np.max(each.priors.ridge)) for each in (own, trained))
    factor = ridge / weighed if weighed else 1.0
    return list(jax.tree.map(lambda sums: factor * np.asarray(sums), folds))


def _scaled(mixture: GaussianMixture, factor: ArrayLike) -> GaussianMixture:
    ridge = as_float(np.multiply(factor, mixture.priors.ridge))
    return replace(mixture, priors=replace(mixture.priors, ridge=ridge))


def _summed(folds: Sequence[Moments]) -> Moments:
    total: Moments = jax.tree.map(lambda *parts: np.sum(parts, 0), *folds)
    return total


def _held_out_gains(mixture: GaussianMixture, folds: list[Moments]) -> Float[np.ndarray, " factor"]:
    gains = np.zeros(len(FACTORS))
    for number, held in enumerate(folds if len(folds) > 1 else ()):
        rest = _summed(folds[:number] + folds[number + 1 :])
        gains += [_gain(_scaled(mixture, factor), rest, held) for factor in FACTORS]
    return gains


def _log_evidence(
    mixture: GaussianMixture, folds: list[Moments]
) -> Float[np.ndarray, "factor *dim"]:
    """Against no regression, with the variances as they are. Full covariances share one ridge."""
    moments, is_full = _summed(folds), isinstance(mixture.covariance, Full)
    gram, cross = np.array(moments.input_input, float), np.array(moments.residual_input, float)
    centre = gram[..., :1, 1:] / np.maximum(gram[..., :1, :1], UNVISITED)
    spread = (gram[..., 1:, 1:] - gram[..., 1:, :1] * centre)[:, :, None]
    pull = cross[..., 1:] - cross[..., :1] * centre
    if mixture.groups is not None:  # Tied slopes meet the members' sums, weighed by precision.
        members = np.unique(mixture.groups)[:, None] == np.asarray(mixture.groups)
        weights = members[..., None, None] * np.asarray(mixture.covariance.precision_diagonal())
        weights /= weights.sum((1, 2), keepdims=True)
        spread = np.einsum("gscd,scij->gdij", weights, spread[:, :, 0])[:, None]
        pull = np.einsum("gscd,scdi->gdi", np.sqrt(weights), pull)[:, None]
    sizes, axes = np.linalg.eigh(spread)
    sizes, along = np.maximum(sizes, 0), (pull[..., None, :] @ axes)[..., 0, :]
    least = np.finfo(np.float32).tiny  # A family's own default ridge may be zero.
    ridges = (least + np.reshape(_scaled(mixture, each).priors.ridge, (-1, 1)) for each in FACTORS)
    terms = (along**2 / (sizes + ridge) - np.log1p(sizes / ridge) for ridge in ridges)
    by_output = np.array([each.sum((0, 1, 3)) / 2 for each in terms])
    by_output *= 1.0 if mixture.regressed is None else np.asarray(mixture.regressed)
    return by_output.sum(1) if is_full else by_output


@compiled
def _gain(mixture: GaussianMixture, fitted_to: Moments, held: Moments) -> Float[Array, ""]:
    """By how much one update lowers the sum of the held-out frames' squared whitened residuals."""
    fitted = GaussianMixture.update(mixture, fitted_to, jax.tree.map(lambda _: False, mixture))
    step = fitted.components().regression - mixture.components().regression
    step = mixture.covariance.whiten(step)
    return (step * (2 * held.residual_input - matmul(step, held.input_input))).sum()
