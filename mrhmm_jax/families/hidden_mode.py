"""A hidden mode that follows its own Markov chain (Shinozaki 2003, section 2.3).

The mode emits auxiliary columns, such as the speaking rate, through a Gaussian. Mixture weights and
arc tables may each have a layer for every mode; the mode at one frame governs the step out of it.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.modes import Modes
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.description import Description, of_field
from mrhmm_jax.errors import DataWarning, InputError, check_count
from mrhmm_jax.families.aux_columns import columns_to_model, reading_aux
from mrhmm_jax.families.covariate_transitions import CovariateTransitions
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.families.plain import ChainOptions, plain_hmm
from mrhmm_jax.gaussian.components import Moments
from mrhmm_jax.gaussian.initialise import fit_gaussians, unit_gaussians
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.gaussian.parameters import as_density_of
from mrhmm_jax.gaussian.wrappers import gaussians, map_gaussians
from mrhmm_jax.inference.trellis import Switches
from mrhmm_jax.numerics import log_proportions
from mrhmm_jax.pytrees import as_float, map_outermost, outermost, replace
from mrhmm_jax.validation import check_data

_STARTING_PERSISTENCE = 0.9


class ModeCounts(NamedTuple):
    initial: Float[Array, " modes"]
    switches: Switches
    emission: Moments


class ModeChain(Modes):
    emission: GaussianMixture

    def statistics(
        self, frames: Frames, posteriors: Float[Array, "modes frames"], switches: Switches
    ) -> ModeCounts:
        initial = jnp.where(frames.position[None] == 0, posteriors, 0.0).sum(1)
        emitted = frames.without_state_mask().aux_as_outputs(self.columns)
        return ModeCounts(initial, switches, self.emission.statistics(emitted, posteriors.T))

    def update(self, statistics: ModeCounts, frozen: Self) -> Self:
        return replace(
            self,
            log_initial=log_proportions(statistics.initial, self.log_initial),
            log_switches=log_proportions(statistics.switches.T, self.log_switches.T).T,
            emission=self.emission.update(statistics.emission, frozen.emission),
        )

    def describe(self) -> Description:
        initial = {"label": "initial, mode {mode}", "title": "initial modes"}
        switches = {"label": "switch from mode {mode} to {to}", "title": "mode switches"}
        return {
            "mode_initial": of_field(self, "log_initial", ("mode",), "simplex", None, **initial),
            "mode_switches": of_field(
                self, "log_switches", ("mode", "to"), "simplex", None, **switches
            ),
        } | as_density_of(self.emission, "mode_", "in the modes, ", "mode", self.columns)


def hidden_mode_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    *,
    modes: int = 3,
    weights: bool = True,
    transitions: bool = True,
    columns: Sequence[int | str] | None = None,
    **options: Unpack[ChainOptions],
) -> HMM:
    """Build a hidden-mode HMM (Shinozaki and Furui 2003).

    This is `add_modes` on a new Gaussian-mixture HMM.

    Args:
        key: A JAX random key.
        data: The sequences that give the model its units and its starting values.
        states: The number of states.
        modes: The number of hidden modes.
        weights: Whether the mixture weights depend on the mode.
        transitions: Whether the arcs do.
        columns: The aux columns that the mode emits; all by default.
        **options: `mixtures`, `covariance`, `topology`, `variance_floor`, `ridge`, `shrinkage` and
            `transition_prior`, as for `regression_hmm`.

    Returns:
        An untrained model, for `fit`.
    """
    model = plain_hmm(key, data, states, **options)
    return add_modes(model, data, modes, weights=weights, transitions=transitions, columns=columns)


def add_modes(
    model: HMM,
    data: Sequences,
    modes: int = 3,
    *,
    weights: bool = True,
    transitions: bool = True,
    columns: Sequence[int | str] | None = None,
) -> HMM:
    r"""Add a hidden mode: a second Markov chain that emits aux columns (Shinozaki and Furui 2003).

    With state $s$, mode $k$, outputs $x$ and aux $r$, such as the speaking rate, a frame
    contributes

    $$
    P(k_t \mid k_{t-1}) \, p(r_t \mid k_t) \, P(s_t \mid s_{t-1}, k_{t-1})
    \sum_m w_{s_t k_t m} \, \mathcal{N}(x_t; \mu_{s_t m}, \Sigma_{s_t m})
    $$

    Each mode starts with a copy of the model's weights and arcs, and $p(r \mid k)$ is Gaussian.

    Args:
        model: A model with no durations or stationary start, usually trained.
        data: The sequences that it is to be trained on.
        modes: The number of hidden modes.
        weights: Whether the mixture weights, if there are any, depend on the mode (HM-MW).
        transitions: Whether the arcs do (HM-TRP). Both together make the HM-HMM.
        columns: The aux columns that the mode emits; by default, all that have no density yet. The
            modes start at the quantiles of the first, in rising order.

    Returns:
        The extended model, for `fit`.
    """
    check_count("modes", modes)
    data = check_data(model, data)
    model = reading_aux(model, data)
    if model.modes is not None:
        raise InputError("this model already has hidden modes")
    if model.stationary or model.topology.memory > 1:
        raise InputError("hidden modes cannot join durations, earlier states or a stationary start")
    chosen = columns_to_model(model, data, columns)

    def copying(field: str, axis: int) -> Callable[[Any], Any]:
        return lambda part: replace(
            part, **{field: as_float(np.repeat(np.asarray(getattr(part, field)), modes, axis))}
        )

    if weights and (gaussians(model.emission) or not transitions):
        model = map_gaussians(model, copying("log_weights", axis=1))
    if transitions:
        if not outermost(FixedTransitions, model.transitions):
            name = type(model.transitions).__name__
            raise InputError(f"{name} has no table to copy to each mode; pass transitions=False")
        model = map_outermost(FixedTransitions, copying("log_weights", axis=2), model)
        model = map_outermost(CovariateTransitions, copying("slopes", axis=2), model)
    rates = model.aux_units.to_standard(data.all_aux)[:, chosen]
    switches = _STARTING_PERSISTENCE * np.eye(modes) + (1 - _STARTING_PERSISTENCE) / modes
    initial = as_float(np.full(modes, -np.log(modes)))
    emission = _at_quantiles(model, rates, modes)
    return replace(model, modes=ModeChain(initial, as_float(np.log(switches)), emission, chosen))


def _at_quantiles(
    model: HMM, rates: Float[np.ndarray, "frames columns"], modes: int
) -> GaussianMixture:
    rates = rates[~np.isnan(rates[:, 0])]
    if modes > len(rates):
        raise InputError(f"{modes} modes cannot be estimated from {len(rates)} frames with a rate")
    rates = np.nan_to_num(rates[np.argsort(rates[:, 0], kind="stable")])
    labels = np.arange(len(rates)) * modes // len(rates)
    floor = float(unit_gaussians(model, 1, 1).priors.variance_floor)
    fitted = fit_gaussians(np.random.default_rng(0), rates, labels, modes, variance_floor=floor)
    if len(np.unique(np.asarray(fitted.means), axis=0)) < modes:
        warnings.warn(
            f"the rate has too few distinct values to set {modes} modes apart", DataWarning, 3
        )
    return fitted
