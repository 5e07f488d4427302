"""Regime models of a table's columns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_key
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.categories import MAX_LEVELS, numbered
from mrhmm_jax.data.headings import column_names
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.errors import InputError, check_choice, check_count, check_number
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

Column = int | str
Columns = Sequence[Column] | None


def glm_hmm(
    key: PRNGKeyArray,
    data: Sequences,
    states: int,
    outputs: str | Sequence[str] = "gaussian",
    *,
    columns: Columns | Mapping[Column, Columns] = None,
    order: int = 0,
    form: Literal["intercept", "mean"] = "intercept",
    shared: str | Sequence[str] = (),
    initial: Literal["free", "stationary"] = "free",
    topology: TopologyName = "ergodic",
    transition_prior: float = 0.0,
    variance_floor: float = VARIANCE_FLOOR,
    ridge: float | Mapping[Column, float] = 0.0,
    trials: Column | Mapping[Column, Column] | None = None,
    offset: Column | Mapping[Column, Column] | None = None,
) -> HMM:
    r"""Build a Markov-switching generalised linear model (GLM-HMM), with any kind of outputs.

    $$
    g(\mathrm{E}[y_t \mid s_t = s]) = \alpha_s + \beta_s \cdot u_t
    $$

    Each output $y$ has the link $g$ of its kind, and the outputs are independent given the state
    and the regressors $u$. The predictor is the median's for "log-normal", the mean's above zero
    for "zero-gamma", and a direction for angles.

    Args:
        key: A JAX random key, for the starting values.
        data: The sequences that give the model its units and its starting values.
        states: The number of states.
        outputs: A kind for each output, or one for all: "gaussian", "student", "poisson",
            "negative-binomial", "bernoulli", "binomial", "categorical", "gamma", "zero-gamma",
            "log-normal", "beta", "von-mises" or "wrapped-cauchy".
        columns: The aux columns to regress on, by name or number; by default all but `trials` and
            `offset`. A dict gives each output its own, and none to those that it leaves out.
        order: Each output also regresses on this many of its own earlier values. The likelihood is
            conditional on the first `order` frames of each sequence.
        form: "mean" is Hamilton's: the earlier values count from the means of their own states.
        shared: What is the same in all states: "variance" (every scale and shape), "intercept",
            "lags", "lag 1" and so on, or an aux column's name.
        initial: "stationary" starts each sequence from the chain's stationary distribution.
        topology: "ergodic" or "left_to_right", as for `regression_hmm`.
        transition_prior: A count added to every arc that exists.
        variance_floor: The least variance of a Gaussian output, or squared scale of a Student one,
            as a share of the column's variance.
        ridge: The precision of a Gaussian prior on the slopes of the standardised regressors.
        trials: The aux column that holds the number of trials of the binomial outputs.
        offset: An aux column to add to the predictor of the counts, such as a log exposure. Like
            `ridge` and `trials`, it may be a dict with an entry for each of some outputs.

    Returns:
        An untrained model, for `fit`.

    Examples:
        >>> data = mr.sequences([1, 3, 2, 29, 31, 30])
        >>> model = mr.glm_hmm(jax.random.key(0), data, 2, "poisson", topology="left_to_right")
        >>> mr.state_means(mr.fit(model, data).model).round().tolist()
        [[2.0], [30.0]]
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
    data = _with_levels(data, kinds := _kinds(data, outputs, order))
    for output, kind in enumerate(kinds):
        check_support(data, output, kind, MAX_LEVELS if kind == "categorical" else np.inf)
    designs, random = _designs(data, kinds, columns, ridge, trials, offset), generator(key)
    every = sorted({column for own, *_ in designs for column in own})
    shared = [shared] if isinstance(shared, str) else list(shared)
    guess = np.eye(states)[
        guess_states([random], standard_outputs(data), data, states, topology)[0]
    ]
    plans = [
        _OutputDesign(
            data,
            guess,
            own,
            order,
            *_ties(data, own, every, order, shared),
            as_float(variance_floor),
            *rest,
        )
        for own, *rest in designs
    ]
    emission: Emission
    if form == "mean" and order:
        emission = _mean_adjusted(
            max(plans, key=lambda own: (own.columns, own.ridge)), kinds, random
        )
    else:
        outcomes = (_outcome(plan, n, kinds[n], random) for n, plan in enumerate(plans))
        emission = GeneralisedLinear(tuple(outcomes))
    model = assemble(data, emission, states, topology, transition_prior)
    model = replace(model, stationary=initial == "stationary")
    check_data(model, data)
    return model


class _OutputDesign(NamedTuple):
    data: Sequences
    guess: Float[np.ndarray, "frames states"]
    columns: tuple[int, ...]
    order: int
    shared: tuple[bool, ...]
    shared_spread: bool
    variance_floor: Float[Array, ""]
    ridge: float
    trials: int | None
    offset: int | None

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


def _with_levels(data: Sequences, kinds: list[str]) -> Sequences:
    """The data, in which a categorical output of numbers has the levels that occur."""
    names, outputs = (
        column_names(data.output_headings, "output", len(kinds)),
        data.all_outputs.copy(),
    )
    headings = list(before := data.output_units.headings or tuple((name, ()) for name in names))
    for output, values in enumerate(data.all_outputs.T):
        seen = np.unique(values[~np.isnan(values)]) if kinds[output] == "categorical" else ()
        if len(seen) > 1 and not before[output][1] and list(seen) != list(range(len(seen))):
            given = [None if np.isnan(value) else value for value in values.tolist()]
            outputs[:, output], headings[output] = numbered(names[output], given)
    if tuple(headings) == before:
        return data
    return dataclasses.replace(data, all_outputs=outputs, output_headings=tuple(headings))


def _by_output(
    data: Sequences, name: str, given: Any, otherwise: Any, applies: Sequence[bool]
) -> list[Any]:
    """From a dict by the outputs' names or numbers, or one value for all that it `applies` to."""
    if not isinstance(given, Mapping):
        if given is not None and not any(applies):
            raise InputError(f"no output is of a kind that takes `{name}`")
        return [given if own else otherwise for own in applies]
    names = column_names(data.output_headings, "output", len(applies))
    for key in given:
        if key not in range(len(names)):
            check_choice(f"each key of {name}", key, names)
    return [given.get(own, given.get(number, otherwise)) for number, own in enumerate(names)]


def _one_column(data: Sequences, column: Column | None) -> int | None:
    if column is not None and len(chosen_columns(data, [column])) != 1:
        raise InputError(f"trials and an offset must each be one column of numbers, not {column!r}")
    return None if column is None else chosen_columns(data, [column])[0]


def _designs(
    data: Sequences, kinds: list[str], columns: Any, ridge: Any, trials: Any, offset: Any
) -> list[tuple[Any, ...]]:
    """Each output's regressors, ridge, column of trials and column of offsets."""
    every, binomials = [True] * len(kinds), [kind == "binomial" for kind in kinds]
    counts = [kind in ("poisson", "negative-binomial") for kind in kinds]
    trials = [_one_column(data, own) for own in _by_output(data, "trials", trials, None, binomials)]
    offsets = [_one_column(data, own) for own in _by_output(data, "offset", offset, None, counts)]
    for kind, own_trials, own_offset in zip(kinds, trials, offsets, strict=True):
        if (own_trials is None) == (kind == "binomial"):
            raise InputError("a binomial output, and no other, needs a column of `trials`")
        if own_offset is not None and (KINDS[kind].link not in ("log", "logit")):
            raise InputError(f"a {kind} output takes no offset; subtract it from the values")
    for own in (ridges := _by_output(data, "ridge", ridge, 0.0, every)):
        check_number("ridge", own)
    usual = [n for n in range(data.all_aux.shape[1]) if n not in (*trials, *offsets)]
    chosen = [
        chosen_columns(data, usual if own is None else own)
        for own in _by_output(data, "columns", columns, [], every)
    ]
    return list(zip(chosen, ridges, trials, offsets, strict=True))


def _kinds(data: Sequences, outputs: str | Sequence[str], order: int) -> list[str]:
    dim = data.all_outputs.shape[1]
    kinds = [outputs] * dim if isinstance(outputs, str) else list(outputs)
    if len(kinds) != dim:
        raise InputError(f"outputs names {len(kinds)} kinds, but the data have {dim} outputs")
    headings = data.output_units.headings or [(f"output {n}", ()) for n in range(dim)]
    for output, (kind, (name, levels)) in enumerate(zip(kinds, headings, strict=True)):
        check_choice("each of outputs", kind, KINDS)
        if levels and not KINDS[kind].has_levels:
            raise InputError(
                f'{name} holds categories, so its kind must be "categorical" or "bernoulli"'
            )
        if np.isnan(data.all_outputs[:, output]).all():
            raise InputError(f"{name} is missing in every frame")
        if order and KINDS[kind].as_regressor(np.ones(1), np) is None:
            raise InputError(
                f"a {kind} output cannot regress on its earlier values; give them as aux"
            )
    return kinds


def _ties(
    data: Sequences, columns: tuple[int, ...], every: list[int], order: int, shared: list[str]
) -> tuple[tuple[bool, ...], bool]:
    lags = [f"lag {lag}" for lag in range(1, order + 1)]
    words, tied = ["variance", "intercept", *["lags"] * bool(order), *lags], set[int]()
    names = column_names(data.aux_headings, "aux", data.all_aux.shape[1])
    for name in shared:
        own = {c for c in every if name == names[c] or names[c].startswith(f"{name}=")}
        if not own:
            check_choice("each of shared", name, words + [names[column] for column in every])
        tied |= own
    by_lag = ("lags" in shared or lag in shared for lag in lags)
    return (
        "intercept" in shared,
        *(column in tied for column in columns),
        *by_lag,
    ), "variance" in shared


def _outcome(plan: _OutputDesign, output: int, name: str, random: np.random.Generator) -> Outcome:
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
        rates = values
        with np.errstate(invalid="ignore"):
            rates = rates if plan.trials is None else rates / data.all_aux[:, plan.trials]
        if plan.offset is not None and kind.link == "log":
            rates = rates / np.exp(data.all_aux[:, plan.offset])
        tallies = np.array(_tallies(name, as_float(np.nan_to_num(rates)[None]), logits), float).T
        tallies[np.isnan(rates)] = np.nan
        intercepts = np.asarray(_intercepts(name, as_float(plan.means(tallies))), float)
        intercepts = np.clip(intercepts, -2, 2) if kind.has_levels else intercepts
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
        offset=plan.offset,
        trials=plan.trials,
        zero_logits=as_float(np.full(states, -2.0)) if kind.has_zero_mass else None,
        ridge=as_float(plan.ridge) if plan.ridge else None,
    )


@compiled
def _tallies(name: str, values: Array, logits: int) -> Any:
    return KINDS[name].tallies(values, logits)


@compiled
def _intercepts(name: str, means: Array) -> Array:
    return KINDS[name].intercepts(means)


def _mean_adjusted(
    plan: _OutputDesign, kinds: list[str], random: np.random.Generator
) -> MeanAdjusted:
    states = plan.guess.shape[1]
    if set(kinds) != {"gaussian"} or plan.columns or plan.ridge:
        raise InputError(
            'form="mean" takes Gaussian outputs, and no regressors or ridge; pass columns=[]'
        )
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
