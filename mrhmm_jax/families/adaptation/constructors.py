"""Learned affine warps: one for all frames, or one for each speaker."""

import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.em import step
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.rules import StepRules
from mrhmm_jax.data.lane_packing import round_up
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import (
    ALL_IMPOSSIBLE,
    DataWarning,
    InputError,
    check_count,
    check_number,
    listed,
)
from mrhmm_jax.families.adaptation.affine import AffineWarp, SolvedAffineWarp, Speakers
from mrhmm_jax.families.adaptation.statistics import AffineStatistics
from mrhmm_jax.families.aux_columns import chosen_columns, reading_aux
from mrhmm_jax.gaussian.covariances import Full
from mrhmm_jax.gaussian.wrappers import gaussians, layers
from mrhmm_jax.pytrees import as_float, map_outermost, outermost, replace
from mrhmm_jax.queries.cores import OnCores, expectation
from mrhmm_jax.validation import check_data

Blocks = int | Sequence[int]

LARGEST_SPEAKER = 1_000_000  # Standardising in float32 could round a larger one to its neighbour.
AFFINE_WITH_VIEWS = (
    "an affine warp would move the reference and none of the other representations; "
    "use either add_affine or add_representations"
)


def block_labels(blocks: Blocks, dim: int) -> Int[np.ndarray, " dim"]:
    """The block of each output, from a number of equal blocks or from the size of each."""
    if isinstance(blocks, Integral) or not np.iterable(blocks):
        check_count("blocks", blocks)
        sizes = [dim // int(blocks)] * int(blocks)  # type: ignore[arg-type]
    else:
        sizes = list(blocks)
        for size in sizes:
            check_count("the size of a block", size)
    if sum(sizes) != dim:
        raise InputError(f"blocks={blocks} does not divide up the {dim} outputs")
    return np.repeat(np.arange(len(sizes)), sizes)


def beneath_affine(model: HMM, change: Callable[[Emission], Emission]) -> HMM:
    """Change the emission that sees the outputs after all of the model's affine warps."""

    def descend(emission: Emission) -> Emission:
        if not outermost(AffineWarp, emission):
            return change(emission)
        return map_outermost(AffineWarp, lambda warp: warp.around(descend(warp.emission)), emission)

    return replace(model, emission=descend(model.emission))


def _warps(emission: Emission) -> list[AffineWarp]:
    outer = outermost(AffineWarp, emission)
    return outer + [inner for warp in outer for inner in _warps(warp.emission)]


def _speaker_numbers(data: Sequences, column: int) -> Int[np.ndarray, " speakers"]:
    values = np.nan_to_num(data.all_aux[:, column], nan=-1)
    wrong = (values != np.round(values)) | (values < -1) | (values > LARGEST_SPEAKER)
    for row in np.flatnonzero(wrong):
        raise InputError(
            f"{data.place(int(row))}: aux column {column} holds {values[row]:g}, but a speaker's "
            f"number must be a whole number from 0 to {LARGEST_SPEAKER}, or NaN or -1 if unknown"
        )
    return np.unique(values[values >= 0]).astype(np.int32)


def _with_fresh(warp: AffineWarp, fresh: Int[np.ndarray, " speakers"]) -> AffineWarp:
    """The warp with the identity for each of these speakers, in a table of one of few sizes."""
    assert warp.speakers is not None
    known = np.asarray(warp.speakers.numbers)
    kept = (known >= 0) & ~np.isin(known, fresh)
    used = np.concatenate([known[kept], fresh])
    numbers = np.full(round_up(len(used), 2, least=8), -1, np.int32)
    matrices = np.tile(np.eye(len(warp.free), len(warp.free) + 1), (len(numbers), 1, 1))
    numbers[: len(used)], matrices[: kept.sum()] = used, np.asarray(warp.matrices)[kept]
    speakers = replace(warp.speakers, numbers=as_float(numbers))
    return replace(warp, speakers=speakers, matrices=as_float(matrices))


def add_affine(
    model: HMM,
    data: Sequences,
    *,
    column: int | None = None,
    blocks: Blocks = 1,
    prior: float = 100.0,
    ignored: Sequence[int] = (),
) -> HMM:
    r"""Add a learned affine map of the outputs: semi-tied covariances, or fMLLR for each speaker.

    $$
    p(x \mid s, r) = p_0(A_r x + b_r \mid s) \, |\det A_r|
    $$

    Here $p_0$ is the model's own emission and $r$ the speaker. Each map starts as the identity. A
    model may have one global map and one for each speaker, added in either order; the speaker's
    acts first.

    Args:
        model: The model.
        data: The sequences that it is to be trained on.
        column: The aux column that numbers each frame's speaker (NaN or -1 if unknown), for fMLLR.
            None gives one map for all frames: semi-tied covariances.
        blocks: Outputs mix only within a block. Give a number of equal blocks, or their sizes.
        prior: Holds each map to the identity, as strongly as this many frames would.
        ignored: States, such as silence, whose frames are left out of a speaker's statistics. The
            map then no longer maximises the whole likelihood. A map with no closed form, which
            takes gradient steps, uses all the states regardless.

    Returns:
        The extended model, for `fit`.
    """
    data = check_data(model, data)
    check_number("prior", prior, above=0)
    labels = block_labels(blocks, len(model.output_units))
    if len(ignored) and (column is None or not set(ignored) < set(range(model.states))):
        raise InputError(f"ignored needs a column of speakers, and some of {model.states} states")
    if any((warp.speakers is None) == (column is None) for warp in _warps(model.emission)):
        kind = "a global affine warp" if column is None else "an affine warp for each speaker"
        raise InputError(f"this model already has {kind}")
    if any(layer.reads_other_views() for layer in layers(model.emission)):
        raise InputError(AFFINE_WITH_VIEWS)
    # The means absorb any global offset.
    free = np.column_stack([labels[:, None] == labels, np.full(len(labels), column is not None)])
    warp = AffineWarp(
        emission=model.emission,
        matrices=as_float(np.eye(*free.shape)[None]),
        free=as_float(free),
        prior=as_float(prior),
        speakers=None,
        turn=as_float(0),
        ignored=tuple(map(int, ignored)),
    )
    if column is None:
        mixtures = gaussians(model.emission)
        if mixtures and all(isinstance(each.covariance, Full) for each in mixtures):
            raise InputError("full covariances already hold all that a global affine warp adds")
        model = beneath_affine(model, warp.around)
    else:
        check_count("column", column, least=0)
        (column,), model = chosen_columns(data, [column]), reading_aux(model, data)
        centre, scale = model.aux_units.centre[column], model.aux_units.spread[column]
        nobody = Speakers(as_float([-1]), as_float(centre), as_float(scale), column)
        warp = _with_fresh(replace(warp, speakers=nobody), _speaker_numbers(data, column))
        if _warps(model.emission):
            emission = map_outermost(AffineWarp, warp.around, model.emission)
        else:
            emission = warp.around(model.emission)
        model = replace(model, emission=emission)
    check_data(model, data)
    return model


def adapt(model: HMM, data: Sequences, iterations: int = 3) -> HMM:
    """Adapt a model to new speakers by fMLLR, leaving all its other parameters as they are.

    Args:
        model: A trained model with a map for each speaker, from `add_affine(..., column=...)`.
        data: The speakers' sequences, with their numbers in that aux column.
        iterations: The passes over the data. Each speaker's map starts from the identity.

    Returns:
        The model with a new map for each speaker in the data.
    """
    data = check_data(model, data)
    check_count("iterations", iterations)
    model = with_fresh_warps(model, data)
    solved = all(isinstance(warp, SolvedAffineWarp) for warp in outermost(AffineWarp, model))
    adapting = _adapt_in_closed_form if solved else _adapt_by_gradient
    model, skipped = adapting(model, data, iterations)
    if len(skipped) == len(data):
        raise InputError(ALL_IMPOSSIBLE)
    if skipped:
        message = f"left out {listed('sequence', skipped)}: impossible under the model"
        warnings.warn(message, DataWarning, stacklevel=2)
    return model


def with_fresh_warps(model: HMM, data: Sequences) -> HMM:
    """The model with the identity for each speaker numbered in the data."""
    warps = outermost(AffineWarp, model.emission)
    if not warps or warps[0].speakers is None:
        raise InputError("this model has no warps to adapt; use add_affine(..., column=...) first")
    column = warps[0].speakers.column
    if not len(fresh := _speaker_numbers(data, column)):
        raise InputError(f"aux column {column} numbers no speaker: it is all NaN or -1")
    first_turn = as_float(0)
    return map_outermost(
        AffineWarp, lambda warp: replace(_with_fresh(warp, fresh), turn=first_turn), model
    )


@compiled
def with_solved_warps(model: HMM, statistics: list[AffineStatistics]) -> HMM:
    in_order = iter(statistics)
    return map_outermost(SolvedAffineWarp, lambda warp: warp.adapted(next(in_order)), model)


def _adapt_in_closed_form(model: HMM, data: Sequences, iterations: int) -> tuple[HMM, list[str]]:
    for _ in range(iterations):
        totals, statistics = expectation(model, data)
        model = with_solved_warps(model, outermost(AffineStatistics, statistics.emission))
    return model, [data.names[member] for member in np.flatnonzero(totals == -np.inf)]


def _adapt_by_gradient(model: HMM, data: Sequences, iterations: int) -> tuple[HMM, list[str]]:
    everything = jax.tree.map(lambda _: True, model)
    frozen = map_outermost(AffineWarp, lambda warp: replace(warp, matrices=False), everything)
    source, rules, fitted = OnCores.of(model, data), StepRules.of(model, frozen=frozen), model
    for _ in range(iterations):
        fitted, totals, *_ = step(fitted, source, rules)
    trained = iter(outermost(AffineWarp, fitted))
    skipped = np.flatnonzero(source.by_sequence(totals) == -np.inf)

    def adapted(warp: Any) -> AffineWarp:
        # The prior alone would draw the speakers who are absent back to the identity.
        present = np.isin(warp.speakers.numbers, _speaker_numbers(data, warp.speakers.column))
        matrices = np.where(present[:, None, None], next(trained).matrices, warp.matrices)
        return replace(warp, matrices=as_float(matrices))

    return map_outermost(AffineWarp, adapted, model), [data.names[member] for member in skipped]
