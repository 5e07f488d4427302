"""What the families that add Gaussians of their own to a trained model have in common."""

from collections.abc import Sequence

import numpy as np

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.emissions.covariances import Full
from mrhmm_jax.emissions.gaussian import VARIANCE_FLOOR, GaussianMixture, Priors
from mrhmm_jax.emissions.wrapper import gaussians
from mrhmm_jax.errors import InputError, listed
from mrhmm_jax.model.hmm import HMM
from mrhmm_jax.parts import as_float
from mrhmm_jax.training.families.regression import chosen_columns
from mrhmm_jax.training.starts import covariance_of


def unit_gaussians(model: HMM, rows: int, dim: int) -> GaussianMixture:
    """Standard normal densities, with the floor, shrinkage and kind of covariance of the model."""
    floor, shrinkage, kind = as_float(VARIANCE_FLOOR), as_float(0.0), "diag"
    for mixture in gaussians(model.emission)[:1]:
        floor, shrinkage = mixture.priors.variance_floor, mixture.priors.shrinkage
        kind = "full" if isinstance(mixture.covariance, Full) and dim > 1 else "diag"
    return GaussianMixture(
        log_weights=as_float(np.zeros((rows, 1, 1))),
        means=as_float(np.zeros((rows, 1, dim))),
        coefficients=as_float(np.zeros((rows, 1, dim, 0))),
        covariance=covariance_of(np.full((rows, 1, dim), max(float(floor), 1.0)), kind),
        priors=Priors(floor, as_float(0.0), shrinkage, as_float(np.ones(dim))),
        active=as_float(np.zeros(0)),
    )


def columns_to_model(model: HMM, data: Sequences, columns: Sequence[int] | None) -> tuple[int, ...]:
    """The aux columns that are to get a density: by default, all that have none yet."""
    chosen, taken = chosen_columns(data, columns), model.needs().modelled_columns
    if columns is None:
        chosen = tuple(column for column in chosen if column not in taken)
    if twice := sorted({c for c in chosen if (chosen + taken).count(c) > 1}):
        raise InputError(f"aux {listed('column', twice)} would be given a density twice")
    if not chosen:
        raise InputError(
            "this family needs an aux column that has no density yet; "
            "pass one with `sequences(..., aux=...)`"
        )
    for column in chosen:
        if data.aux_gaps[column] and np.isnan(data.all_aux[:, column]).all():
            raise InputError(f"aux column {column} is NaN in every frame")
    return chosen
