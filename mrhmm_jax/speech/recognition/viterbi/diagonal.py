"""The shortcut for diagonal mixtures: scores and statistics of one state for each frame."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.families.adaptation.affine import SolvedAffineWarp
from mrhmm_jax.families.adaptation.statistics import AffineStatistics, Pull, Quadratic, quadratic
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.gaussian.components import HALF_LOG_TWO_PI, Moments
from mrhmm_jax.gaussian.covariances import Diagonal
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.namespaces import logarithm, normalised
from mrhmm_jax.parallel import in_order
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.speech.recognition.fmllr import speaker_rows, warped_frames
from mrhmm_jax.speech.recognition.viterbi import loops

_BLOCK = 512  # Frames.
_MOST_FMLLR_FRAMES = 12_000  # Of a speaker. That is several for each number in a transform.

Labels = Int[np.ndarray, " frames"]


def has_shortcut(model: HMM, data: Sequences) -> bool:
    """Whether it is a diagonal mixture that regresses at most on aux, with or without fMLLR."""
    warp, mixture = _parts(model)
    return (
        type(mixture) is GaussianMixture
        and isinstance(mixture.covariance, Diagonal)
        and not mixture.lag
        and type(model.transitions) is FixedTransitions
        and model.modes is None
        and (warp is None or warp.speakers is not None)
        and not data.output_gaps.any()
    )


def _parts(model: HMM) -> tuple[Any, Any]:
    emission = model.emission
    is_warp = isinstance(emission, SolvedAffineWarp)
    return (emission, next(emission.children())) if is_warp else (None, emission)


class StandardFrames:
    """Data in the standard units of a model that `has_shortcut`. Training leaves those alone."""

    def __init__(self, model: HMM, data: Sequences) -> None:
        warp, mixture = _parts(model)
        self.outputs = model.output_units.to_standard(data.all_outputs).astype(mixture.means.dtype)
        inputs = [np.ones((len(self.outputs), 1))]
        if mixture.columns:
            aux = model.aux_units.to_standard(data.all_aux)[:, mixture.columns]
            powers = [aux**power for power in range(1, mixture.degree + 1)]
            inputs.append(np.hstack(powers) * np.asarray(mixture.active))
        self.inputs = np.ascontiguousarray(np.hstack(inputs), self.outputs.dtype)
        self.speakers = speaker_rows(warp, data) if warp else {}


class DiagonalModel:
    """A model that `has_shortcut` on some frames, as arrays for `loops`."""

    def __init__(self, model: HMM, frames: StandardFrames) -> None:
        self.warp, mixture = _parts(model)
        self._model, self._frames = model, frames
        self.outputs = frames.outputs
        if self.warp:
            self.outputs = warped_frames(self.warp, frames.outputs, frames.speakers)
        log_weights, regression, covariance = _components(mixture)
        scales = np.asarray(covariance.log_scales())
        constants = np.asarray(log_weights)[:, 0] - (scales + HALF_LOG_TWO_PI).sum(-1)
        arrays = constants, np.asarray(regression).mT, np.exp(-scales)
        self.mixtures = loops.Mixtures(
            *(np.array(e, self.outputs.dtype, order="C") for e in arrays)
        )

    @cached_property
    def arcs(self) -> Float[np.ndarray, "2 1 states"]:
        """The log weights to stay and to leave."""
        weights = np.asarray(self._model.transitions.log_weights)  # type: ignore[attr-defined]
        return np.ascontiguousarray(logarithm(normalised(weights, 0)).mT)

    def on_demand(self, rows: slice) -> "loops.OnDemand":
        return loops.OnDemand(self.mixtures, self._frames.inputs[rows], self.outputs[rows])

    def mixture_statistics(self, labels: Labels) -> tuple[Float[np.ndarray, " frames"], Moments]:
        """Each frame's log density in its state, and the sums. Label -1 is left out."""
        scores, grams, crosses, squares = loops.moments(*self.on_demand(slice(None)), labels)
        for place, rows in self._frames.speakers.items():
            scores[rows] += np.linalg.slogdet(np.asarray(self.warp.matrices)[place, :, :-1])[1]
        return scores, Moments(
            *map(as_float, (grams[:, None, :, 0, 0], grams, crosses.mT, squares))
        )

    def fmllr_statistics(self, labels: Labels) -> AffineStatistics:
        """For each speaker's transform, from an even sample of the frames if there are many."""
        frames, heard = self._frames, ~np.isin(labels, (-1, *self.warp.ignored))
        warps, dim, inputs = self.warp.matrices.shape
        pairs, dtype = inputs * (inputs + 1) // 2, self.outputs.dtype
        gradient, curvature = (np.zeros((warps, dim, size), dtype) for size in (inputs, pairs))
        counts = np.zeros(warps, dtype)

        def add_speaker(place: int) -> None:
            rows = frames.speakers[place][heard[frames.speakers[place]]]
            rows = rows[:: max(-(-len(rows) // _MOST_FMLLR_FRAMES), 1)]
            given = self.mixtures, frames.inputs[rows], self.outputs[rows], labels[rows]
            unwarped = np.hstack([frames.outputs[rows], frames.inputs[rows, :1]])
            for *pull, block in _blocks([*loops.fmllr_statistics(*given), unwarped]):
                sums = _quadratic(Pull(*pull), block)
                gradient[place] += np.asarray(sums.gradient)
                curvature[place] += np.asarray(sums.curvature)
            counts[place] = len(rows)

        list(in_order(add_speaker, list(frames.speakers)))
        return jax.device_put(AffineStatistics(counts, Quadratic(gradient, curvature)))  # type: ignore[arg-type]


def _blocks(tables: Sequence["loops.Rows"]) -> Iterator[list[Any]]:
    """Of one shape, so that one compiled program serves every speaker. Zeros add nothing."""
    padded = [np.pad(each, ((0, -len(each) % _BLOCK), (0, 0))) for each in tables]
    for first in range(0, len(padded[0]), _BLOCK):
        yield [each[first : first + _BLOCK].T for each in padded]


_quadratic, _components = compiled(quadratic), compiled(GaussianMixture.components)
