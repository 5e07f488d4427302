"""The parameters of `glm_hmm`'s outputs, in the user's units."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.families.glm.emission import GeneralisedLinear
from mrhmm_jax.families.glm.hamilton import MeanAdjusted
from mrhmm_jax.families.glm.outcome import KINDS, Outcome


class Linear(NamedTuple):
    """A categorical output has a row for each level but its first. NaN marks what a kind lacks."""

    names: tuple[str, ...]
    regressors: tuple[str, ...]
    intercepts: Float[np.ndarray, "states rows"]
    coefficients: Float[np.ndarray, "states rows regressors"]
    variances: Float[np.ndarray, "states rows"]
    shapes: Float[np.ndarray, "states rows"]
    kinds: tuple[str, ...]


@compiled
def _tied(part: Outcome | MeanAdjusted) -> Any:
    return part.tied()


def read_linear(model: HMM) -> Linear | None:
    """None if the model's emission is of another family."""
    emission, units = model.emission, model.output_units
    names = column_names(units.headings, "output", len(units))
    if isinstance(emission, MeanAdjusted):
        means, lags, log_scales = (
            np.asarray(each, float).swapaxes(0, 1) for each in _tied(emission)
        )
        variances, none = np.exp(2 * log_scales) * units.spread**2, np.full(means.shape, np.nan)
        lagged, kinds = _lag_names(lags.shape[-1]), ("gaussian",) * len(names)
        return Linear(names, lagged, units.to_user(means), lags, variances, none, kinds)
    if not isinstance(emission, GeneralisedLinear):
        return None
    rows = [_read(model, outcome, names[outcome.output]) for outcome in emission.outcomes]
    labels, regressors, *tables, kinds = zip(*rows, strict=True)
    joined: Any = (np.concatenate(table, 1) for table in tables)
    return Linear(sum(labels, ()), regressors[0], *joined, sum(kinds, ()))  # type: ignore[call-arg]


def _lag_names(order: int) -> tuple[str, ...]:
    return tuple(f"lag {lag}" for lag in range(1, order + 1))


def _read(model: HMM, outcome: Outcome, name: str) -> Linear:
    kind, aux, columns = KINDS[outcome.kind], model.aux_units, list(outcome.columns)
    coefficients, log_scales, log_shapes = (np.asarray(each, float) for each in _tied(outcome))
    centre = model.output_units.centre[outcome.output]
    unit = model.output_units.spread[outcome.output]
    origin = np.append(aux.centre[columns], [centre] * outcome.order)
    scale = np.append(aux.spread[columns], [unit] * outcome.order)
    slopes = coefficients[..., 1:] * unit / scale
    # Through the tan-half link, effects count from the regressors' centre, and cannot be moved.
    moved = (
        0.0 if kind.link == "tan-half" else slopes @ (np.asarray(outcome.offsets) * scale - origin)
    )
    intercepts, logits = centre + unit * coefficients[..., 0] + moved, coefficients.shape[1]
    if kind.link == "tan-half":
        intercepts = np.angle(np.exp(1j * intercepts))
    headings = model.output_units.headings
    levels = (headings and headings[outcome.output][1]) or range(logits + 1)
    names = [f"{name}={level}" for level in levels[1:]] if kind.link == "logit" else [name]
    variances = np.exp(2 * log_scales) * unit**2 if kind.is_standardised else log_scales * np.nan
    shapes = np.exp(log_shapes) if kind.shape_name else log_shapes * np.nan
    regressors = (
        *(column_names(aux.headings, "aux", len(aux))[n] for n in columns),
        *_lag_names(outcome.order),
    )
    variances, shapes = (np.repeat(each[:, None], logits, 1) for each in (variances, shapes))
    kinds = (outcome.kind,) * logits
    return Linear(tuple(names or [name]), regressors, intercepts, slopes, variances, shapes, kinds)
