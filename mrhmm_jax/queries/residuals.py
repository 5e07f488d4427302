"""Pseudo-residuals (Zucchini, MacDonald and Langrock 2016, section 6.2), and results as tables."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.data.tables import as_table
from mrhmm_jax.errors import InputError
from mrhmm_jax.gaussian.kmeans import generator
from mrhmm_jax.namespaces import precise
from mrhmm_jax.queries.filtering import advance, host_frames, initial_carry
from mrhmm_jax.queries.scoring import best_paths, posteriors
from mrhmm_jax.validation import check_data


@compiled
def _bounds(model: HMM, frames: Frames) -> Any:
    return hooks(model.emission).cdf_bounds(frames), hooks(model.emission).tail_bounds(frames)


def pseudo_residuals(
    model: HMM, data: Sequences, *, key: PRNGKeyArray | None = None
) -> list[Float[np.ndarray, "time dim"]]:
    r"""Forecast pseudo-residuals, which are standard normal noise if the model is right.

    $$
    z_t = \Phi^{-1}(P(X_t \le x_t \mid x_1, \ldots, x_{t-1}))
    $$

    Args:
        model: A model whose emission has a distribution function.
        data: The sequences.
        key: A discrete value covers a range of probabilities. By default its middle is taken; with
            a JAX random key, a random point, which makes the residual exactly normal.

    Returns:
        A `[time, dim]` array for each sequence, with NaN for values that are not scored.
    """
    from scipy.special import ndtri

    data = check_data(model, data, streamed=True)
    if data.graphs is not None or model.needs().not_a_density:
        raise InputError("pseudo-residuals need a model that is a density, and no graphs")
    carry = initial_carry(model, data)
    with jax.enable_x64():  # For the far tails.
        below, above = jax.device_get(_bounds(precise(model), host_frames(model, data, carry)[0]))
    if below is None:
        raise InputError(
            f"{model.emission} has no distribution function: give `from_density` a `cdf`, "
            "or override `cdf_bounds`"
        )
    stretch = advance(model, data, carry)
    for row in np.flatnonzero(stretch.log_densities == -np.inf)[:1]:
        raise InputError(f"{data.place(int(row))} is impossible under this model")
    share = 0.5 if key is None else generator(key).random(data.all_outputs.shape)
    cells = stretch.forecasts[..., None] / stretch.forecasts.sum((1, 2), float)[:, None, None, None]

    def mass(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (1 - share) * (cells * first).sum((1, 2)) + share * (cells * second).sum((1, 2))

    lower = mass(*below)
    upper = np.maximum(1 - lower, np.finfo(float).eps / 2) if above is None else mass(*above)
    nearer = ndtri(np.minimum(lower, upper).clip(np.finfo(float).tiny))
    return data.split(np.where(lower < upper, nearer, -nearer))


def state_table(model: HMM, data: Sequences) -> Any:
    """The Viterbi path and the state posteriors as a data frame, in the rows of your table.

    Args:
        model: The model.
        data: Sequences from `from_table`.

    Returns:
        A table of that table's kind, with its index and group columns, a column `state`, and a
            column `probability NAME` for each state's name or number.
    """
    chances = np.concatenate(posteriors(model, data))
    names, path = model.state_names or range(model.states), np.concatenate(best_paths(model, data))
    columns = {f"probability {name}": own for name, own in zip(names, chances.T, strict=True)}
    states = np.array([*names, ""])[path] if model.state_names else path
    return as_table(data, {"state": states} | columns)
