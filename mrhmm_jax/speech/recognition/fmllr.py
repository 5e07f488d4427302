"""Frames as each speaker's affine transform (fMLLR) leaves them."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.families.adaptation.affine import AffineWarp
from mrhmm_jax.pytrees import map_outermost, outermost

SpeakerRows = Mapping[int, Int[np.ndarray, " _frames"]]


def speaker_rows(warp: AffineWarp, data: Sequences) -> SpeakerRows:
    """The rows of the data that each transform is for, by its place in the warp."""
    assert warp.speakers is not None
    spoken, numbers = data.all_aux[:, warp.speakers.column], np.asarray(warp.speakers.numbers)
    rows = {place: np.flatnonzero(spoken == n) for place, n in enumerate(numbers) if n >= 0}
    return {place: own for place, own in rows.items() if len(own)}


def warped_frames(
    warp: AffineWarp, standard: Float[np.ndarray, "frames dim"], speakers: SpeakerRows
) -> Float[np.ndarray, "frames dim"]:
    matrices, warped = np.asarray(warp.matrices), standard.copy()
    for place, rows in speakers.items():
        warped[rows] = standard[rows] @ matrices[place, :, :-1].T + matrices[place, :, -1]
    return warped


def adapted_data(model: HMM, data: Sequences) -> Sequences:
    """The data as `without_fmllr(model)` should see them."""
    warp, units = outermost(AffineWarp, model.emission)[0], model.output_units
    standard = units.to_standard(data.all_outputs).astype(np.float32)
    outputs = units.to_user(warped_frames(warp, standard, speaker_rows(warp, data)))
    return dataclasses.replace(data, all_outputs=outputs.astype(np.float32))


def without_fmllr(model: HMM) -> HMM:
    return map_outermost(AffineWarp, lambda warp: warp.emission, model)
