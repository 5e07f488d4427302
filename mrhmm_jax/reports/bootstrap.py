"""The parametric bootstrap: draw data sets from a fitted model, and refit them all under vmap."""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrhmm_jax.compilation import compiled, usable_cores
from mrhmm_jax.core.checks import check_key
from mrhmm_jax.core.convergence import run_em
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.restart import restart
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError, check_count, check_number
from mrhmm_jax.inference.topologies import Banded
from mrhmm_jax.packing import pack
from mrhmm_jax.parallel import in_order
from mrhmm_jax.pytrees import choose, form_of, stack, unstack
from mrhmm_jax.queries.sampling import sample
from mrhmm_jax.queries.scoring import log_likelihood, posteriors
from mrhmm_jax.reports.fitted import Fitted
from mrhmm_jax.reports.intervals import Interval, check_level, flattened
from mrhmm_jax.reports.ordering import permuted
from mrhmm_jax.sweeps.fit_many import DEFAULT_MEMORY
from mrhmm_jax.sweeps.groups import for_members, widths
from mrhmm_jax.validation import check_data


class RatioTest(NamedTuple):
    """The result of `bootstrap_test`.

    Attributes:
        statistic: Twice the larger model's gain in log-likelihood on the data, and at least 0.
        p: The share of the draws, with the data counted as one more, that gain as much.
        draws: The same statistic for each simulated data set whose refits succeeded.
    """

    statistic: float
    p: float
    draws: Float[np.ndarray, " draws"]


class _Draw(NamedTuple):
    data: Sequences
    states: list[np.ndarray]


def bootstrap(
    key: PRNGKeyArray,
    function: Callable[[HMM], Any],
    model: Any,
    data: Sequences,
    draws: int = 200,
    *,
    level: float = 0.95,
    iterations: int = 1000,
    tolerance: float = 1e-7,
    frozen: Any = None,
) -> Interval:
    """A parametric bootstrap of any function of a fitted model, with percentile intervals.

    Each data set is drawn from the model, with the lengths, aux and gaps of `data`. Its refit
    starts at the model, and its states are then numbered as the true ones that they overlap most.
    Refits that fail are left out, with a warning.

    Args:
        key: A JAX random key.
        function: Gives numbers from a model, as for `interval`.
        model: A fitted model, or its `Fit`, which knows what was held fixed.
        data: The sequences that it was fitted to.
        draws: How many data sets to simulate and refit.
        level: The confidence level.
        iterations: The most iterations of each refit.
        tolerance: That of each refit, as for `fit`.
        frozen: What was frozen in training, as for `fit`. A `Fit` knows this already.

    Returns:
        An `Interval`, whose `error` is the standard deviation of its `draws`.
    """
    from scipy.optimize import linear_sum_assignment

    check_level(level)
    fitted = _checked(key, model, frozen, draws, iterations, tolerance)
    model, rows = fitted.model, []
    flat, formed = flattened(function, model)
    drawn = _drawn(key, model, check_data(model, data), draws)
    common = model, fitted.on(data).frozen, iterations, tolerance
    for own, (refit, total, chances) in zip(
        drawn, _for_each(_refitted, model, drawn, [()] * draws, common), strict=True
    ):
        if not np.isfinite(total):
            continue
        if not isinstance(model.transitions.topology, Banded):
            truth = np.eye(model.states)[np.concatenate(own.states)]
            found = chances[np.arange(chances.shape[1]) < data.lengths[:, None]]
            order = linear_sum_assignment(truth.T @ found, maximize=True)[1].tolist()
            refit = permuted(refit, order)
        rows.append(flat(refit))
    _report_failures(len(rows), draws)
    table = np.array(rows)
    low, high = np.quantile(table, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
    return Interval(*map(formed, (flat(model), table.std(0, ddof=1), low, high, table)))


def bootstrap_test(
    key: PRNGKeyArray,
    smaller: Any,
    larger: Any,
    data: Sequences,
    draws: int = 99,
    *,
    restarts: int = 8,
    iterations: int = 1000,
    tolerance: float = 1e-6,
) -> RatioTest:
    """A bootstrap likelihood-ratio test of two models, such as for the number of states.

    That ratio has no chi-squared law, so both models are refitted to data drawn from the smaller
    (McLachlan 1987).

    Args:
        key: A JAX random key.
        smaller: The fitted model of the null hypothesis, or its `Fit`.
        larger: The fitted alternative, or its `Fit`.
        data: The sequences that both were fitted to.
        draws: How many data sets to simulate.
        restarts: The starts of the larger model on each, of which one is the model itself.
        iterations: The most iterations of each refit.
        tolerance: That of each refit, as for `fit`.

    Returns:
        A `RatioTest`, with the `statistic`, its `p` value and the `draws`.
    """
    check_count("restarts", restarts)
    models = [
        _checked(key, own, None, draws, iterations, tolerance).on(data) for own in (smaller, larger)
    ]
    if len({own.model.needs().lags for own in models}) > 1:
        raise InputError(
            "these models condition on different earlier frames, so they score other rows"
        )
    null, keys = (
        models[0].model,
        np.asarray(jax.random.key_data(jax.random.split(key, 1 + draws * restarts))),
    )
    drawn = _drawn(jax.random.wrap_key_data(keys[0]), null, check_data(null, data), draws)
    totals = []
    for (model, frozen, _), count in zip(models, (1, restarts), strict=True):
        starts = [(own, np.bool_(n % count)) for n, own in enumerate(keys[1 : 1 + draws * count])]
        repeated = [own for own in drawn for _ in range(count)]
        found = _for_each(
            _best_total, model, repeated, starts, (model, frozen, iterations, tolerance)
        )
        totals.append(np.fmax.reduce(np.reshape(found, (draws, count)), 1))
    gains = 2 * (totals[1] - totals[0])
    gains = np.maximum(gains[np.isfinite(gains)], 0)
    _report_failures(len(gains), draws)
    before, after = (np.asarray(log_likelihood(own.model, data), float).sum() for own in models)
    statistic = max(2 * float(after - before), 0.0)
    return RatioTest(
        statistic, (1 + np.count_nonzero(gains >= statistic)) / (1 + len(gains)), gains
    )


def _checked(
    key: PRNGKeyArray, model: Any, frozen: Any, draws: int, iterations: int, tolerance: float
) -> Fitted:
    check_key(key)
    check_count("draws", draws, least=2)
    check_count("iterations", iterations)
    check_number("tolerance", tolerance)
    if (fitted := Fitted.of(model, frozen)).constraints is not None:
        raise InputError("EM cannot keep to fixed or tied values, so use `interval` for this fit")
    return fitted


def _report_failures(kept: int, draws: int) -> None:
    if kept < 2:
        raise InputError(f"{draws - kept} of {draws} refits failed, so nothing can be estimated")
    if kept < draws:
        warnings.warn(f"{draws - kept} of {draws} refits failed, and are left out", DataWarning, 3)


def _drawn(key: PRNGKeyArray, model: HMM, data: Sequences, draws: int) -> list[_Draw]:
    if data.graphs is not None or data.allowed is not None:
        raise InputError("sequences cannot be drawn along graphs, or within masks of states")
    aux, count = data.all_aux.copy(), len(data)
    aux[:, list(model.needs().modelled_columns)] = np.nan
    many = dataclasses.replace(data, all_aux=aux)[np.arange(draws * count) % count]
    tracks = many.all_aux if model.needs().columns else None
    drawn, states = sample(key, model, tracks, lengths=many.lengths)
    drawn, shape = check_data(model, drawn, streamed=True), (draws, len(data.all_outputs), -1)
    outputs = np.where(np.isnan(data.all_outputs), np.nan, drawn.all_outputs.reshape(shape))
    results = []
    for number in range(draws):
        own, rows = (
            states[number * count : (number + 1) * count],
            slice(number * shape[1], (number + 1) * shape[1]),
        )
        changes: Any = {"all_outputs": outputs[number], "output_headings": drawn.output_headings}
        if model.needs().modelled_columns:
            changes["all_aux"] = np.where(np.isnan(data.all_aux), np.nan, drawn.all_aux[rows])
        if data.known is not None:
            changes["known"] = np.where(data.known < 0, -1, np.concatenate(own))
        results.append(_Draw(dataclasses.replace(data, **changes), own))
    return results


def _for_each(
    function: Callable[..., Any],
    model: HMM,
    drawn: list[_Draw],
    more: list[Any],
    common: tuple[Any, ...],
) -> list[Any]:
    """`function(batch, *more, *common)` for each draw, in vmapped groups of one width."""
    batches = {id(own): pack(model, own.data) for own in {id(own): own for own in drawn}.values()}
    members = [(batches[id(own)], *rest) for own, rest in zip(drawn, more, strict=True)]
    alike, results = defaultdict(list), dict[int, Any]()
    for number, member in enumerate(members):
        alike[form_of(member)].append(number)
    for numbers in alike.values():
        width, at_once = widths(
            model, members[numbers[0]][0], len(numbers), DEFAULT_MEMORY, usable_cores()
        )
        groups = [numbers[first : first + width] for first in range(0, len(numbers), width)]

        def run(group: list[int], width: int = width) -> list[Any]:
            stacked = stack([members[number] for number in np.resize(group, width)])
            return unstack(for_members(function, *stacked, *common), len(group))

        for group, found in zip(
            groups, in_order(run, groups, min(at_once, usable_cores())), strict=True
        ):
            results.update(zip(group, found, strict=True))
    return [results[number] for number in range(len(members))]


def _refitted(
    batch: Batch, model: HMM, frozen: HMM, iterations: int, tolerance: float
) -> tuple[HMM, Array, Array]:
    trained, totals = run_em(model, batch, iterations, tolerance, frozen=frozen)
    return trained, totals[-1], posteriors(trained, batch)


@compiled
def _best_total(
    batch: Batch,
    key: Array,
    is_random: Array,
    model: HMM,
    frozen: HMM,
    iterations: int,
    tolerance: float,
) -> Array:
    random = restart(jax.random.wrap_key_data(key), model, batch)
    random = jax.tree.map(lambda fixed, old, new: old if fixed else new, frozen, model, random)
    totals = run_em(choose(is_random, random, model), batch, iterations, tolerance, frozen=frozen)[
        1
    ]
    return jnp.where(jnp.isfinite(totals[-1]), totals[-1], jnp.nan)
