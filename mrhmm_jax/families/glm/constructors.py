"""Regime models of a table's columns."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_key
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.data_frames import MAX_LEVELS
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.errors import InputError, check_choice, check_count
from mrhmm_jax.families.aux_columns import chosen_columns
from mrhmm_jax.families.glm.emission import GeneralisedLinear, check_support
from mrhmm_jax.families.glm.hamilton import MeanAdjusted
from mrhmm_jax.families.glm.outcome import KINDS, Outcome
from mrhmm_jax.families.plain import TopologyName, assemble, check_size, guess_states
from mrhmm_jax.gaussian.centring import Centring
from mrhmm_jax.gaussian.initialise import standard_outputs
from mrhmm_jax.gaussian.kmeans import generator
from mrhmm_jax.gaussian.mixture import SCATTER, VARIANCE_FLOOR
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.validation import check_data, check_is_data

MAX_CELLS = 4096  # States to the power of one more than the order, in Hamilton's form.


def glm_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    outputs: str | Sequence[str] = "gaussian",
    *,
    columns: Sequence[int | str] | None = None,
    order: int = 0,
    form: Literal["intercept", "mean"] = "intercept",
    shared: str | Sequence[str] = (),
    initial: Literal["free", "stationary"] = "free",
    topology: TopologyName = "ergodic",
    transition_prior: float = 0.0,
    variance_floor: float = VARIANCE_FLOOR,
) -> HMM:
    """An HMM whose outputs each regress on the aux columns, through the link of their kind.

    Args:
        outputs: A kind for each output, or one for all: "gaussian", "student", "poisson",
            "negative-binomial", "bernoulli", "categorical", "gamma" or "von-mises".
        columns: The aux columns to regress on, by name or number; all by default.
        order: Each output also regresses on this many of its own earlier values. The likelihood is
            conditional on the first `order` frames of each sequence.
        form: "mean" is Hamilton's: the earlier values count from the means of their own states.
        shared: What is the same in all states: "variance" (every scale and shape), "intercept",
            "lags", "lag 1" and so on, or an aux column's name.
        initial: "stationary" starts each sequence from the chain's stationary distribution.
    """
    check_is_data(data)
    check_key(key)
    check_size(data, states, topology, variance_floor=variance_floor)
    check_count("order", order, least=0)
    check_choice("form", form, ("intercept", "mean"))
    check_choice("initial", initial, ("free", "stationary"))
    if order >= data.lengths.max():
        raise InputError(f"no sequence is longer than the order of {order} frames")
    if topology != "ergodic" and (initial == "stationary" or (form == "mean" and order)):
        raise InputError("a stationary start and Hamilton's form need an ergodic chain")
    kinds, chosen = _kinds(data, outputs, order), chosen_columns(data, columns)
    ties = _ties(data, chosen, order, [shared] if isinstance(shared, str) else list(shared))
    labels = guess_states(
        [random := generator(key)], standard_outputs(data), data, states, topology
    )[0]
    plan = _Plan(data, np.eye(states)[labels], chosen, order, *ties, as_float(variance_floor))
    emission: Emission
    if form == "mean" and order:
        emission = _mean_adjusted(plan, kinds, random)
    else:
        emission = GeneralisedLinear(
            tuple(_outcome(plan, *each, random) for each in enumerate(kinds))
        )
    model = assemble(data, emission, states, topology, transition_prior)
    model = replace(model, stationary=initial == "stationary")
    check_data(model, data)
    return model


class _Plan(NamedTuple):
    data: Sequences
    guess: Float[np.ndarray, "frames states"]
    columns: tuple[int, ...]
    order: int
    shared: tuple[bool, ...]
    shared_spread: bool
    variance_floor: Float[Array, ""]

    def means(self, values: Float[np.ndarray, "frames n"]) -> Float[np.ndarray, "states n"]:
        """In each state, leaning on one frame's worth of the mean of all."""
        seen = ~np.isnan(values).any(1)
        return (self.guess[seen].T @ values[seen] + values[seen].mean(0)) / (
            self.guess[seen].sum(0)[:, None] + 1
        )

    def level_and_scale(
        self, output: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self.data.output_units.to_standard(self.data.all_outputs)[:, [output]]
        values = np.clip(values, *np.nanpercentile(values, [1, 99]))
        levels = self.means(values)[:, 0]
        variances = self.means((values - (self.guess @ levels)[:, None]) ** 2)[:, 0]
        scales = np.sqrt(np.maximum(variances, max(float(self.variance_floor), 0.01)))
        return levels + SCATTER * scales * random.normal(size=len(levels)), np.log(scales)


def _kinds(data: Sequences, outputs: str | Sequence[str], order: int) -> list[str]:
    dim = data.all_outputs.shape[1]
    kinds = [outputs] * dim if isinstance(outputs, str) else list(outputs)
    if len(kinds) != dim:
        raise InputError(f"outputs names {len(kinds)} kinds, but the data have {dim} outputs")
    headings = data.output_units.headings or [(f"output {n}", ()) for n in range(dim)]
    for output, (kind, (name, levels)) in enumerate(zip(kinds, headings, strict=True)):
        check_choice("each of outputs", kind, KINDS)
        if levels and KINDS[kind].link != "logit":
            raise InputError(
                f'{name} holds categories, so its kind must be "categorical" or "bernoulli"'
            )
        if np.isnan(data.all_outputs[:, output]).all():
            raise InputError(f"{name} is missing in every frame")
        if order and KINDS[kind].as_regressor(np.ones(1), np) is None:
            raise InputError(
                f"a {kind} output cannot regress on its earlier values; give them as aux"
            )
        check_support(data, output, kind, MAX_LEVELS if kind == "categorical" else np.inf)
    return kinds


def _ties(
    data: Sequences, columns: tuple[int, ...], order: int, shared: list[str]
) -> tuple[tuple[bool, ...], bool]:
    lags = [f"lag {lag}" for lag in range(1, order + 1)]
    words, tied = ["variance", "intercept", *["lags"] * bool(order), *lags], set[int]()
    names = column_names(data.aux_headings, "aux", data.all_aux.shape[1])
    for name in shared:
        own = {c for c in columns if name == names[c] or names[c].startswith(f"{name}=")}
        if not own:
            check_choice("each of shared", name, words + [names[column] for column in columns])
        tied |= own
    by_lag = ("lags" in shared or lag in shared for lag in lags)
    return (
        "intercept" in shared,
        *(column in tied for column in columns),
        *by_lag,
    ), "variance" in shared


def _outcome(plan: _Plan, output: int, name: str, random: np.random.Generator) -> Outcome:
    data, kind, states = plan.data, KINDS[name], plan.guess.shape[1]
    units, aux_units, columns = data.output_units, data.aux_units, list(plan.columns)
    values, log_scales, unit = data.all_outputs[:, output].astype(float), None, 1.0
    zeros = -aux_units.centre[columns] / aux_units.spread[columns]
    if kind.is_standardised:
        intercepts, log_scales = plan.level_and_scale(output, random)
        unit, intercepts = units.spread[output], intercepts[:, None]
        values = (values - units.centre[output]) / unit
    else:
        seen, logits = values[~np.isnan(values)], 1
        if name == "categorical":
            logits = max(
                int(seen.max()), len(units.headings[output][1]) - 1 if units.headings else 1, 1
            )
        tallies = np.array(_tallies(name, as_float(np.nan_to_num(values)[None]), logits), float).T
        tallies[np.isnan(values)] = np.nan
        intercepts = np.asarray(_intercepts(name, as_float(plan.means(tallies))), float)
        intercepts = np.clip(intercepts, -2, 2) if kind.link == "logit" else intercepts
        intercepts += 0.25 * SCATTER * random.normal(size=intercepts.shape)
    earlier = [
        np.where(
            positions(data.lengths) >= lag, np.roll(kind.as_regressor(values, np), lag), np.nan
        )
        for lag in range(1, plan.order + 1)
    ]
    regressors = np.column_stack([aux_units.to_standard(data.all_aux)[:, columns], *earlier])
    names = [column_names(aux_units.headings, "aux", len(aux_units))[n] for n in columns]
    names += [f"lag {lag}" for lag in range(1, plan.order + 1)]
    # Shared regressors come last, so that whitening mixes none of them into a state's own.
    turns = np.argsort(plan.shared[1:], kind="stable").tolist()
    centring = Centring.of(
        regressors, (states,), names, data.all_aux.dtype if columns else float, turns
    )
    zeros = np.append(zeros, [-units.centre[output] / unit * kind.is_standardised] * plan.order)
    first = np.full(states, np.log(kind.shape_range[1]))
    return Outcome(
        coefficients=as_float(np.pad(intercepts[..., None], [(0, 0), (0, 0), (0, len(zeros))])),
        log_scales=None if log_scales is None else as_float(log_scales),
        log_shapes=as_float(first) if kind.shape_name else None,
        centring=centring,
        offsets=as_float(-zeros * (plan.shared[0] and not all(plan.shared))),
        log_unit=as_float(np.log(unit)),
        variance_floor=plan.variance_floor,
        kind=name,
        output=output,
        columns=plan.columns,
        order=int(plan.order),
        shared=plan.shared,
        shared_spread=plan.shared_spread,
    )


@compiled
def _tallies(name: str, values: Array, logits: int) -> Any:
    return KINDS[name].tallies(values, logits)


@compiled
def _intercepts(name: str, means: Array) -> Array:
    return KINDS[name].intercepts(means)


def _mean_adjusted(plan: _Plan, kinds: list[str], random: np.random.Generator) -> MeanAdjusted:
    states = plan.guess.shape[1]
    if set(kinds) != {"gaussian"} or plan.columns:
        raise InputError('form="mean" takes Gaussian outputs and no regressors; pass columns=[]')
    if states < 2 or states ** (plan.order + 1) > MAX_CELLS:
        raise InputError(
            f'form="mean" needs at least 2 states, and states ** (order + 1) up to {MAX_CELLS}'
        )
    means, log_scales = zip(
        *(plan.level_and_scale(n, random) for n in range(len(kinds))), strict=True
    )
    return MeanAdjusted(
        means=as_float(np.array(means)),
        lags=as_float(np.zeros((len(kinds), states, plan.order))),
        log_scales=as_float(np.array(log_scales)),
        log_units=as_float(np.log(plan.data.output_units.spread)),
        variance_floor=plan.variance_floor,
        shared=plan.shared,
        shared_spread=plan.shared_spread,
    )
