"""What each built-in family does to a trained model.

`mrhmm --help` lists the families, so JAX is imported only when one is used.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mrhmm_jax as mr
from mrhmm_jax.speech.frontend.names import track_behind
from mrhmm_jax.speech.recipes.family import Tracks, TrainingContext

if TYPE_CHECKING:
    from mrhmm_jax import HMM, Sequences
    from mrhmm_jax.speech.recipes.settings import Recipe
    from mrhmm_jax.speech.recognition.recogniser import Recogniser
    from mrhmm_jax.speech.recognition.recordings import Recording


def appended(model: HMM, data: Sequences, context: TrainingContext, **options: Any) -> HMM:
    """A model of the wider outputs, with this model's states and alignment."""
    from mrhmm_jax.speech.recognition.training import model_from_labels, random_generator

    random = random_generator(options.pop("seed"))
    return model_from_labels(random, data, context.labels(), model.states, **options)


def regression(
    model: HMM,
    data: Sequences,
    context: TrainingContext,
    by_phone: bool,
    regress: str,
    **options: Any,
) -> HMM:
    options["regressed"] = context.is_delta if regress == "deltas" else None
    groups = context.inventory.phone_numbers() if by_phone else None
    return mr.add_regression(model, data, columns=context.columns, groups=groups, **options)


def auxiliary(
    model: HMM,
    data: Sequences,
    context: TrainingContext,
    dependence: Any,
    ridge: float | None = None,
    regress: str = "all",
) -> HMM:
    from mrhmm_jax.gaussian.wrappers import gaussians

    options: dict[str, Any] = {}
    if ridge is not None and not any(each.columns for each in gaussians(model.emission)):
        options = {"ridge": ridge, "regressed": context.is_delta if regress == "deltas" else None}
    return mr.add_auxiliary(model, data, dependence=dependence, columns=context.columns, **options)


def discrete_auxiliary(model: HMM, data: Sequences, context: TrainingContext, bins: int) -> HMM:
    (column,) = context.columns
    values = {value for value in data.all_aux[:, column].tolist() if value == value}  # Not NaN.
    binned = bins if len(values) > bins else None
    return mr.add_discrete_auxiliary(model, data, column=column, bins=binned)


def hide_auxiliary(model: HMM, recipe: Recipe) -> HMM:
    return mr.hide_auxiliary(model) if recipe.hide else model


def history(
    model: HMM, data: Sequences, ridge: float | None, shrinkage: float, **options: Any
) -> HMM:
    """The covariances get a prior of at least a frame for each output, unless they have none."""
    ridge = len(model.output_units) if ridge is None else ridge
    options |= {} if shrinkage else {"shrinkage": 0.0, "arc_shrinkage": 0.0}
    return mr.add_history(model, data, ridge=ridge, **options)


def variance_regression(model: HMM, data: Sequences, context: TrainingContext) -> HMM:
    return mr.add_variance_regression(model, data, columns=context.columns)


def mean_network(
    model: HMM, data: Sequences, context: TrainingContext, seed: int, ridge: float
) -> HMM:
    import jax

    key = jax.random.key(seed)
    return mr.add_mean_network(key, model, data, columns=context.columns, ridge=ridge)


def hidden_modes(
    model: HMM, data: Sequences, context: TrainingContext, modes: int, **what: bool
) -> HMM:
    return mr.add_modes(model, data, modes, columns=context.columns, **what)


def views(outputs: str, jacobian: str, scales: Tracks) -> Tracks:
    kind = track_behind(outputs).partition("@")[0]
    return () if jacobian == "exact" else tuple(f"{kind}@{scale}" for scale in scales)


def warped(
    model: HMM, data: Sequences, context: TrainingContext, jacobian: Any, scales: Tracks
) -> HMM:
    from mrhmm_jax.speech.frontend.filter_banks import cepstral_matrix

    if not (names := views(outputs := context.inputs.outputs[0], jacobian, scales)):
        return mr.add_warps(model, data)
    matrices, width = None, len(context.columns) // len(names)
    if jacobian == "pseudo-inverse":
        matrices = [cepstral_matrix(context.front_end, name) for name in (outputs, *names)]
    columns = [context.columns[n * width : (n + 1) * width] for n in range(len(names))]
    blocks = 1 + context.front_end.deltas
    return mr.add_representations(
        model, data, columns, matrices=matrices, blocks=blocks, jacobian=jacobian
    )


def fmllr(
    model: HMM, data: Sequences, context: TrainingContext, speaker_prior: float, warp_silence: bool
) -> HMM:
    ignored, (column,) = () if warp_silence else context.inventory.silence, context.columns
    return mr.add_affine(model, data, column=column, prior=speaker_prior, ignored=ignored)


def mmi(recogniser: Recogniser, recordings: Sequence[Recording], data: Sequences) -> HMM:
    from mrhmm_jax.speech.recognition.competitors import train_mmi

    return train_mmi(recogniser, recordings, data).model
