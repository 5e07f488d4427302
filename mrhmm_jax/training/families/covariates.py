"""Transitions driven by covariates."""

from collections.abc import Sequence

import numpy as np

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_number
from mrhmm_jax.model.checks import check_data
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.parts import as_float, replace
from mrhmm_jax.training.families.regression import chosen_columns, reading_aux
from mrhmm_jax.transitions.covariates import CovariateTransitions
from mrhmm_jax.transitions.fixed import FixedTransitions


def add_covariate_transitions(
    model: HMM, data: Sequences, *, columns: Sequence[int] | None = None, ridge: float = 0.0
) -> HMM:
    """The same model with arcs that follow aux columns, their slopes at zero until it is trained.

    The covariates of a frame govern the step out of it.

    Args:
        columns: The aux columns that drive the arcs; all by default.
        ridge: The precision of a Gaussian prior on the slopes of the standardised columns.
    """
    model, chosen = reading_aux(model, data), chosen_columns(data, columns)
    check_number("ridge", ridge)
    if not chosen:
        raise InputError("covariate transitions need an aux column: use `sequences(..., aux=...)`")
    if not isinstance(base := model.transitions, FixedTransitions):
        raise InputError(f"covariates need fixed arcs to start from, not {type(base).__name__}")
    slopes = as_float(np.zeros((*base.log_weights.shape, len(chosen))))
    model = replace(model, transitions=CovariateTransitions(base, slopes, as_float(ridge), chosen))
    check_data(model, data)
    return model
