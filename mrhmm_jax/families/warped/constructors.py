"""States that score frames in spaces of their own (Mokbel 1997)."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError, check_choice, check_count, check_number
from mrhmm_jax.families.adaptation.affine import AffineWarp
from mrhmm_jax.families.adaptation.constructors import (
    AFFINE_WITH_VIEWS,
    Blocks,
    beneath_affine,
    block_labels,
)
from mrhmm_jax.families.aux_columns import chosen_columns, reading_aux
from mrhmm_jax.families.plain import ChainOptions, plain_hmm
from mrhmm_jax.families.warped import jacobians
from mrhmm_jax.families.warped.bijections import Bijection
from mrhmm_jax.families.warped.choice import Choice
from mrhmm_jax.families.warped.initialise import (
    SAME,
    choosing,
    for_each_state,
    restarted,
    standardised,
    starting_flows,
    state_labels,
)
from mrhmm_jax.families.warped.spaces import Image, Representation, Space
from mrhmm_jax.families.warped.state_warps import StateWarps
from mrhmm_jax.gaussian.kmeans import nearest
from mrhmm_jax.gaussian.wrappers import gaussians
from mrhmm_jax.pytrees import as_float, outermost, replace
from mrhmm_jax.validation import check_data

JacobianName = Literal["pseudo-inverse", "regression", "reverse-regression", "covariance"]

_SUSPECT_BONUS = 0.1  # Nats a frame, for each output.


def warped_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    bijection: Bijection | Sequence[Bijection] | None = None,
    representations: Sequence[Sequence[int]] | None = None,
    jacobian: JacobianName = "covariance",
    cells: int = 32,
    matrices: Sequence[Any] | None = None,
    blocks: Blocks = 1,
    **options: Unpack[ChainOptions],
) -> HMM:
    """Build an HMM whose states each score the frame in a space of their own (Mokbel et al. 1997).

    This is `add_warps` on a new Gaussian-mixture HMM, or `add_representations` if those are given.

    Args:
        key: A JAX random key.
        data: The sequences that give the model its units and its starting values.
        states: The number of states.
        bijection: As for `add_warps`; by default, each state learns a small flow.
        representations: For each other view of the frame, the aux columns that hold it.
        jacobian: As for `add_representations`.
        cells: As for `add_representations`.
        matrices: As for `add_representations`.
        blocks: As for `add_representations`.
        **options: `mixtures`, `covariance`, `topology`, `variance_floor`, `ridge`, `shrinkage` and
            `transition_prior`, as for `regression_hmm`.

    Returns:
        An untrained model, for `fit`.
    """
    model = plain_hmm(key, data, states, **options)
    if representations is None:
        return add_warps(model, data, bijection)
    if bijection is not None:
        raise InputError("give either `bijection` or `representations`, not both")
    return add_representations(
        model,
        data,
        representations,
        jacobian=jacobian,
        cells=cells,
        matrices=matrices,
        blocks=blocks,
    )


def chosen_representations(model: HMM) -> Int[np.ndarray, " states"]:
    """The representation that each state has chosen.

    Args:
        model: A model from `add_representations`, or from `add_warps` with a list of maps.

    Returns:
        `[states]`, with 0 for the outputs themselves, and k for the k-th representation or map.
    """
    check_is_model(model)
    for choice in outermost(Choice, model.emission):
        return np.asarray(choice.merits).argmax(1)
    raise InputError("this model's states have no representations to choose among")


def log_jacobians(model: HMM) -> Float[np.ndarray, " representations"]:
    """The estimated log determinant of each representation's Jacobian, in standard units.

    Args:
        model: A model from `add_representations`.

    Returns:
        `[representations]`, each the mean over the cells of its codebook.
    """
    check_is_model(model)
    spaces = outermost(Representation, model.emission)
    return np.array([np.mean(each.log_determinants) for each in spaces])


def _check_unwarped(model: HMM, data: Sequences) -> Sequences:
    data = check_data(model, data)
    if any(outermost(kind, model.emission) for kind in (Choice, StateWarps)):
        raise InputError("this model's states already have spaces of their own")
    if data.output_gaps.any():
        place = data.place(int(np.isnan(data.all_outputs).any(1).argmax()))
        raise InputError(f"{place}: an output is NaN, but a warped space needs the whole frame")
    return data


def add_representations(
    model: HMM,
    data: Sequences,
    representations: Sequence[Sequence[int]],
    *,
    jacobian: JacobianName = "covariance",
    cells: int = 32,
    matrices: Sequence[Any] | None = None,
    blocks: Blocks = 1,
) -> HMM:
    r"""Let each state choose among several representations of the frame (Mokbel et al. 1997).

    $$
    \log p(x \mid s) = \log p_k(x_k \mid s) - \log |\det J_k(x)|
    $$

    Here $x_k$ is the representation that state $s$ has chosen, and $J_k$ the Jacobian from it to
    the outputs. EM fits all of them, and each state takes the one that scores best. The Jacobians
    are estimates, so the score is not a density; those of `add_warps` are exact.

    Args:
        model: A model built on Gaussian mixtures, usually trained.
        data: The sequences that it is to be trained on.
        representations: For each other view, the aux columns that hold it, one for each output.
        jacobian: The paper's estimate to use. "pseudo-inverse" is one matrix (equations 9 and 10).
            "regression" (equation 7) and "covariance" (equation 11) have one for each cell of a
            codebook. So has "reverse-regression", which regresses the view on the outputs.
        cells: The size of the codebook.
        matrices: For "pseudo-inverse": the A of equation 6 for the outputs, then for each view.
        blocks: For the others: the Jacobian's diagonal blocks, as a number of equal ones or sizes.

    Returns:
        The extended model, for `fit`.
    """
    data = _check_unwarped(model, data)
    check_choice("jacobian", jacobian, ("pseudo-inverse", *jacobians.IN_EACH_CELL))
    check_count("cells", cells)
    if outermost(AffineWarp, model.emission):
        raise InputError(AFFINE_WITH_VIEWS)
    model, dim = reading_aux(model, data), len(model.output_units)
    in_blocks, views = block_labels(blocks, dim), _view_columns(data, representations, dim)
    reference = model.output_units.to_standard(data.all_outputs)
    units = model.aux_units
    points = [(data.all_aux[:, view] - units.centre[view]) / units.spread[view] for view in views]
    masks = [in_blocks == block for block in np.unique(in_blocks)]

    def by_cell(rule: Any, view: np.ndarray, labels: np.ndarray, count: int) -> Any:
        return sum(
            jacobians.by_cell(rule, reference[:, m], view[:, m], labels, count) for m in masks
        )

    whole = np.zeros(len(reference), int)
    if jacobian == "pseudo-inverse":
        labels = whole
        codebook, estimates = np.zeros((1, dim)), _from_matrices(model, views, matrices)
    else:
        codebook = jacobians.lbg_codebook(reference, cells)
        labels = nearest(reference, codebook)
        rule = jacobians.IN_EACH_CELL[jacobian]
        estimates = [by_cell(rule, view, labels, cells) for view in points]
    spaces: list[Space] = []
    for view, own, estimate in zip(views, points, estimates, strict=True):
        if np.isnan(estimate).any():
            raise InputError(
                f"representation {len(spaces) + 1} has no Jacobian: there are too few frames, or "
                "its columns or the outputs are constant or collinear"
            )
        bonus = by_cell(jacobians.by_covariance, own, whole, 1)[0] - estimate[labels].mean()
        if abs(bonus) > _SUSPECT_BONUS * dim:
            side, act = ("below", "choose") if bonus > 0 else ("above", "shun")
            message = (
                f"representation {len(spaces) + 1} has a nearly singular Jacobian: its log "
                f"determinant is {abs(bonus):.1f} {side} what the spread of the frames implies, so "
                f"states will {act} it whether or not it fits them better"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        spaces.append(Representation(as_float(codebook), as_float(estimate), tuple(view)))
    return choosing(model, data, spaces, points)


def _view_columns(data: Sequences, representations: Any, dim: int) -> list[list[int]]:
    if not np.iterable(representations) or not all(map(np.iterable, representations)):
        raise InputError("representations must be a list, with a list of aux columns for each")
    if not (views := [list(chosen_columns(data, list(each))) for each in representations]):
        raise InputError("there are no representations to choose among")
    for number, view in enumerate(views, 1):
        if len(view) != dim:
            raise InputError(
                f"representation {number} has {len(view)} columns, but there are {dim} outputs"
            )
        if data.aux_gaps[view].any():
            place = data.place(int(np.isnan(data.all_aux[:, view]).any(1).argmax()))
            raise InputError(f"{place}: representation {number} holds NaN")
    return views


def _from_matrices(model: HMM, views: list[list[int]], matrices: Sequence[Any] | None) -> list[Any]:
    if matrices is None or len(matrices) != len(views) + 1:
        raise InputError(
            f'jacobian="pseudo-inverse" needs {len(views) + 1} matrices: one for the outputs, '
            "then one for each representation"
        )
    reference, *others = (np.asarray(matrix, float) for matrix in matrices)
    return [
        jacobians.by_pseudo_inverse(reference, matrix, len(view))
        + np.log(model.aux_units.spread[view] / model.output_units.spread).sum(keepdims=True)
        for view, matrix in zip(views, others, strict=True)
    ]


def add_warps(
    model: HMM,
    data: Sequences,
    bijection: Bijection | Sequence[Bijection] | None = None,
    *,
    prior: float = 10.0,
) -> HMM:
    r"""Give each state an invertible warp $f_s$ of the outputs, with its exact Jacobian.

    $$
    p(x \mid s) = p_0(f_s(x) \mid s) \, |\det f_s'(x)|
    $$

    Here $p_0$ is the model's own emission. This is equation 2 of Mokbel et al. 1997, as a density.

    Args:
        model: The model.
        data: The sequences that it is to be trained on.
        bijection: By default each state learns a small flow, from the identity. Or give a
            differentiable map from `[dim]` to `[dim]` in your units, and each state learns its own
            copy of an equinox module's arrays. From a list of maps, each state chooses one or none.
        prior: How strongly the default flow is held to the identity.

    Returns:
        The extended model, for `fit`.
    """
    data = _check_unwarped(model, data)
    check_number("prior", prior)
    if bijection is None:
        flows = starting_flows(model, data, prior)
        return beneath_affine(model, lambda inner: StateWarps(inner, flows))
    if outermost(AffineWarp, model.emission):
        raise InputError("a bijection is of your own units: call add_warps before add_affine")
    frames = model.output_units.to_standard(data.all_outputs)
    if isinstance(bijection, list | tuple):
        if not bijection:
            raise InputError("there are no bijections to choose among")
        maps, images = zip(*(standardised(model, data, frames, f) for f in bijection), strict=True)
        return choosing(model, data, [Image(each) for each in maps], images)
    standard, image = standardised(model, data, frames, bijection)
    copies = for_each_state(standard, model.states)
    inner = model.emission
    if gaussians(inner) and not np.allclose(image, frames, atol=SAME):
        inner = restarted(inner, image, state_labels(model, data))
    return replace(model, emission=StateWarps(inner, copies))
