"""A study over settings, restarts and folds, trained together by vmapped EM."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Unpack

import numpy as np
from jaxtyping import PRNGKeyArray

from mrhmm_jax.core.checks import check_key
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError, check_count, check_number
from mrhmm_jax.files import PathLike
from mrhmm_jax.gaussian.kmeans import generator
from mrhmm_jax.sweeps import ranking
from mrhmm_jax.sweeps.common_rows import in_blocks
from mrhmm_jax.sweeps.fit_many import DEFAULT_MEMORY, EMOptions, TrainingPlan, gathered
from mrhmm_jax.sweeps.grids import Grid, assign_folds, combinations
from mrhmm_jax.sweeps.members import SweepRunner
from mrhmm_jax.sweeps.ranking import Trial
from mrhmm_jax.sweeps.results import Criterion, Row, Sweep
from mrhmm_jax.sweeps.starts import restart_keys
from mrhmm_jax.training.devices import Devices, own_devices
from mrhmm_jax.training.em_trainer import Rules
from mrhmm_jax.training.loop import Schedule
from mrhmm_jax.training.progress import Progress
from mrhmm_jax.validation import check_is_data


def sweep(
    key: PRNGKeyArray,
    build: Callable[..., HMM] | HMM,
    data: Sequences,
    grid: Grid = None,
    *,
    restarts: int = 1,
    folds: int | None = None,
    groups: Iterable[Any] | None = None,
    held_out: Sequences | None = None,
    metric: Callable[[HMM, Sequences], float] | None = None,
    prepare: Callable[..., Sequences] | None = None,
    iterations: int = 50,
    tolerance: float | None = 1e-5,
    frozen: Any = None,
    memory: float = DEFAULT_MEMORY,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    devices: Devices = None,
    **options: Unpack[EMOptions],
) -> Sweep:
    """A grid search with restarts and cross-validation, trained together by vmapped EM.

    Each member is `fit(build(jax.random.fold_in(key, restart), part, **settings), part)`, where
    `part` is the data without its fold. Settings are ranked by the metric if there is one, else by
    held-out likelihood, else by BIC.

    Args:
        key: A JAX random key, for the starts and the folds.
        build: A constructor, such as `regression_hmm`. Or a model with no grid, whose members start
            from `restart`.
        data: The sequences.
        grid: A list of values for each setting, or a list of the combinations to try.
        restarts: The starts for each combination and fold. The best in training stands for them.
        folds: How many folds to cross-validate over. One sequence is cut into blocks of time.
        groups: A label for each sequence, such as its speaker. No group is split between folds.
            Without `folds`, each is held out in turn.
        held_out: Other sequences to judge by, in place of folds.
        metric: `metric(model, held_out_data)`, lower being better. If nothing is held out, it is
            given the training data.
        prepare: `prepare(data, **settings)` gives the same sequences as those settings need them,
            such as with graphs for that number of states.
        iterations: The most iterations of each member.
        tolerance: As for `fit`.
        frozen: Parameters to leave as they are, as for `fit`.
        memory: About how many bytes the members that run at once may take together.
        progress: True for a display, or a function of the iteration and the members still running.
        checkpoint: As for `fit`.
        devices: Some of this host's devices, which take groups of members in turn.
        **options: `method`, `tolerance_units`, `optimiser` and `gradient_steps`, as for `fit`.

    Returns:
        A `Sweep`, with `best_settings`, `best_model` and tables of all the scores.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> grid = {"variance_floor": [0.01, 0.5], "states": [2], "topology": ["left_to_right"]}
        >>> result = mr.sweep(jax.random.key(0), mr.regression_hmm, data, grid)
        >>> result.ranked_by, result.best_settings["variance_floor"]
        ('bic', 0.01)
    """
    check_key(key)
    check_is_data(data)
    check_count("restarts", restarts)
    check_number("memory", memory, above=0)
    for name, function in {"build": build, "metric": metric, "prepare": prepare}.items():
        absent = isinstance(function, HMM) if name == "build" else function is None
        if not (callable(function) or absent):
            raise InputError(f"{name} must be a function, not a {type(function).__name__}")
    rules, schedule = Rules(tolerance, **options), Schedule(iterations, progress, checkpoint)
    plan = TrainingPlan(rules, schedule, frozen, memory, own_devices(devices, "a sweep"))
    if isinstance(build, HMM) and grid:
        raise InputError("a grid needs a constructor to give its settings to, not a model")
    fold_of, is_one_series = None, len(data) == 1 and folds is not None and groups is None
    if folds is not None or groups is not None:
        if held_out is not None:
            raise InputError("give either `held_out`, or `folds` and `groups`, but not both")
        if is_one_series and folds is not None:
            check_count("folds", folds, least=2)
            if data.lengths[0] < folds or data.graphs is not None:
                raise InputError(f"this one sequence cannot be cut into {folds} blocks of time")
            data, fold_of = in_blocks(data, folds), np.arange(folds)
        else:
            fold_of = assign_folds(generator(key), len(data), folds, groups)
    elif held_out is not None:
        check_is_data(held_out)
    tried = combinations(grid)
    keys = restart_keys(key, np.arange(restarts, dtype=np.uint32))
    study = SweepRunner(
        keys, build, data, tried, fold_of, held_out, metric, prepare, frozen, memory, is_one_series
    )
    trials = [
        Trial(combination, fold, restart)
        for combination in range(len(tried))
        for fold in ([None] if fold_of is None else range(fold_of.max() + 1))
        for restart in range(restarts)
    ]
    study.train(trials, plan)
    study.test(trials)
    if not ranking.working(trials):
        raise InputError(f"every member of the sweep failed; the first: {trials[0].failure}")

    def best_model(rivals: list[Trial]) -> HMM | str:
        if fold_of is not None:
            rivals = [Trial(rivals[0].combination, None, restart) for restart in range(restarts)]
            path = None if checkpoint is None else f"{os.fspath(checkpoint)}.best"
            study.train(
                rivals, plan._replace(schedule=dataclasses.replace(schedule, checkpoint=path))
            )
        best = ranking.best_restart(rivals)
        return rivals[0].failure if best is None else best.result().model

    result = _concluded(study, trials, best_model)
    for note in result.notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return result


def _criterion(study: SweepRunner, comparable: bool) -> Criterion | None:
    if study.metric is not None:
        return "metric"
    if not comparable:
        return None
    return "bic" if study.folds is None and study.held_out is None else "held_out"


def _concluded(
    study: SweepRunner, trials: list[Trial], best_model: Callable[[list[Trial]], HMM | str]
) -> Sweep:
    notes = ranking.add_scores(trials)
    notes += gathered(
        [f"failed: {trial.failure}"] if trial.failure or trial.fit is None else trial.fit.notes
        for trial in trials
    )
    size = len(trials) // len(study.combinations)
    rivals = [trials[first : first + size] for first in range(0, len(trials), size)]
    summary = [ranking.summarise(own) for own in rivals]
    obstacle = ranking.why_incomparable(trials, bool(study.common))
    criterion = _criterion(study, not obstacle)
    order = ranking.order(summary, criterion)
    collapsed = [place for place in order if ranking.has_only_collapsed(rivals[place])]
    if criterion != "metric" and 0 < len(collapsed) < len(order):
        order = [place for place in order if place not in collapsed]
        passed = "; ".join(str(study.combinations[place]) for place in collapsed)
        notes.insert(0, f"not ranked, since a state collapsed in every restart: {passed}")
    for held_out, rows in study.common.items():
        where = f"{rows.sum():,} of {len(rows):,} {'held-out ' * held_out}rows"
        notes.insert(
            bool(obstacle), f"the members are scored on the {where} that all of them can score"
        )
    if len(summary) == 1 and not summary[0]["failure"]:
        order = [0]
    best = None
    if criterion is None:
        advice = "pass a `metric` to rank them"
        notes.insert(0, f"the members' likelihoods cannot be compared, as {obstacle}; {advice}")
    elif not order:
        notes.insert(0, f"no setting has a finite {criterion}, so none is best")
    elif isinstance(model := best_model(rivals[order[0]]), str):
        notes.insert(0, f"the best settings failed on the whole data: {model}")
    else:
        best = dict(study.combinations[order[0]]), model
    names = tuple(dict.fromkeys(name for settings in study.combinations for name in settings))
    labels: list[Row] = [dict.fromkeys(names) | settings for settings in study.combinations]
    ranks: dict[int, int | None] = {place: rank for rank, place in enumerate(order, 1)}
    ranks |= {place: None for place in range(len(summary)) if place not in ranks}
    return Sweep(
        names,
        [labels[trial.combination] | trial.row() for trial in trials],
        [labels[place] | {"rank": rank} | summary[place] for place, rank in ranks.items()],
        [trial.result for trial in trials],
        study.folds,
        not obstacle,
        criterion if order else None,
        tuple(notes),
        best,
    )
