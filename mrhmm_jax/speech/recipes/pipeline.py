"""From a recipe to its list of stages, and the running of such a list.

A stage is a function of `stages` with its settings. A setting that is itself a `StageList` is run
first, and the stage is given the state that it ends in.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.names import ALIGNED_RATE
from mrhmm_jax.speech.recipes import stages
from mrhmm_jax.speech.recipes.cache import StageCache
from mrhmm_jax.speech.recipes.families import PLAIN
from mrhmm_jax.speech.recipes.family import Family
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recipes.state import State, TrainingSet
from mrhmm_jax.speech.recipes.user_code import fingerprint
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.training import quietly

Progress = Callable[[str], object]
Stage = partial[State]

CHECKPOINT = partial(stages.checkpoint)
_MOST_ITERATIONS = 50
_ALIGNING_MIXTURES = 4


def stage(function: Callable[..., State], **settings: Any) -> Stage:
    return partial(function, **settings)


class StageList(tuple[Stage, ...]):
    """Stages in order, of which the last is a checkpoint."""


def plan(recipe: Recipe, speech: TrainingSet) -> StageList:
    """The recipe must have been through `for_corpus` and `for_size`."""
    shape = {"states": recipe.states, "silence_states": recipe.silence_states}
    begin = stage(
        stages.begin,
        speech=speech,
        outputs=recipe.outputs,
        viterbi=recipe.trains_on_labels,
        **shape,
    )
    baseline = _viterbi_baseline(recipe) if recipe.realign else _baum_welch_baseline(recipe, speech)
    if recipe.segmental or recipe.from_boundaries:
        baseline = _segmental_baseline(recipe)
    families = _families(recipe, speech, recipe.likelihood_parts)
    return StageList([begin, *baseline, CHECKPOINT, *families])


def continued_plan(recipe: Recipe, first: TrainingSet, everything: TrainingSet) -> StageList:
    """The model of the `first` recordings, trained a little further on `everything`.

    A family that trains itself, or that is added after fMLLR, is added afresh.
    """
    parts = recipe.likelihood_parts
    afresh = (n for n, e in enumerate(parts) if e.iterations == 0 or e in recipe.parts_after_fmllr)
    count, plain = next(afresh, len(parts)), plan(recipe.but(family=PLAIN), first)
    continued = recipe.but(family=parts[:count] or PLAIN)
    rates = [stage(stages.measure_rates, plain=plain)] * (ALIGNED_RATE in continued.tracks)
    return StageList(
        [
            *plain,
            stage(stages.include, speech=everything),
            CHECKPOINT,
            *rates,
            stage(stages.take_over, trained=plan(continued, first)),
            _reestimate(recipe.but(tolerance=None), stages.CONTINUED_ITERATIONS),
            CHECKPOINT,
            *_families(recipe, first, parts[count:]),
        ]
    )


def _baum_welch_baseline(recipe: Recipe, speech: TrainingSet) -> Iterator[Stage]:
    yield stage(stages.flat_start, **_gaussians(recipe, 1) | {"covariance": "diag"})
    yield stage(stages.reestimate, iterations=recipe.iterations + 2)
    monophones = Inventory.untied(speech.lexicon, recipe.states or 1, recipe.silence_states or 0)
    is_tied, mixtures = (recipe.tied_states or 0) > monophones.states, recipe.mixtures or 1
    is_simple = mixtures == 1 and recipe.covariance == "diag"
    if is_simple and not (is_tied or recipe.splice or recipe.habits or recipe.phrases):
        return
    yield stage(stages.align)
    yield _tie(recipe)
    if recipe.splice:
        yield stage(stages.lda, splice=recipe.splice)
        yield _tie(recipe)
    # Clusters of a state's frames make a better start than splitting does, while they are few.
    yield stage(stages.cluster, **_gaussians(recipe, min(mixtures, 8)))
    if recipe.phrases:
        yield stage(stages.cut_phrases)
    for size in dict.fromkeys(min(size, mixtures) for size in (8, 16, 32, 64, mixtures)):
        yield stage(stages.grow, mixtures=size)
        yield _reestimate(recipe.but(freeze_variances=False))
    if recipe.habits:
        yield stage(stages.align)
        yield stage(stages.count_pronunciations)


def _viterbi_baseline(recipe: Recipe) -> Iterator[Stage]:
    """Round after round of tying on adapted frames, each with twice the states of the last."""
    rounds = recipe.realign or 0
    yield stage(stages.viterbi_flat_start, **_gaussians(recipe))
    yield stage(stages.align)
    yield _tie(recipe, halvings=rounds)
    for halvings in reversed(range(rounds)):
        if recipe.splice:
            yield stage(stages.lda, splice=recipe.splice)
        yield stage(stages.fmllr, **_gaussians(recipe))
        yield _tie(recipe, halvings)
        yield stage(stages.cluster, **_gaussians(recipe, _ALIGNING_MIXTURES))
        yield stage(stages.align)
    if recipe.habits:
        yield stage(stages.count_pronunciations)
    if recipe.phrases:
        yield stage(stages.cut_phrases)
    yield CHECKPOINT
    yield stage(stages.cluster, **_gaussians(recipe, recipe.mixtures))


def _segmental_baseline(recipe: Recipe) -> Iterator[Stage]:
    """Free states drift into their neighbours' transitions, so the boundaries are fixed first."""
    yield stage(stages.segment, seed=recipe.seed, variance_floor=recipe.variance_floor)
    if recipe.from_boundaries:
        yield stage(stages.divide_phones, at_timed_labels=True)
        yield stage(stages.cluster, **_gaussians(recipe, 1))
        yield stage(stages.align)
    yield stage(stages.divide_phones, at_timed_labels=recipe.from_boundaries)
    yield _tie(recipe)
    if recipe.splice:
        yield stage(stages.lda, splice=recipe.splice)
    if recipe.habits:
        yield stage(stages.count_pronunciations)
    if recipe.phrases:
        yield stage(stages.cut_phrases)
    yield stage(stages.cluster, **_gaussians(recipe, recipe.mixtures))


def _families(recipe: Recipe, speech: TrainingSet, parts: Sequence[Family]) -> Iterator[Stage]:
    for part in parts:
        if part in recipe.parts_after_fmllr[:1]:
            yield stage(stages.adapt_frames)
            yield CHECKPOINT
        if ALIGNED_RATE in part.aux_in(recipe):
            yield stage(stages.measure_rates, plain=plan(recipe.but(family=PLAIN), speech))
            yield CHECKPOINT
        if part.add:
            chooses_ridge = "ridge" in part.settings and recipe.ridge is None
            yield stage(
                stages.add,
                family=part,
                settings=part.settings_in(recipe),
                outputs=part.outputs_in(recipe),
                aux=part.aux_in(recipe),
                ridge_by=recipe.ridge_by if chooses_ridge else None,
            )
        if part.iterations != 0:
            yield _reestimate(recipe, part.iterations)
        yield CHECKPOINT


def _gaussians(recipe: Recipe, mixtures: int | None = None) -> dict[str, Any]:
    names = "seed", "covariance", "variance_floor", "shrinkage"
    return {name: getattr(recipe, name) for name in names} | (
        {"mixtures": mixtures} if mixtures else {}
    )


def _tie(recipe: Recipe, halvings: int = 0) -> Stage:
    return stage(
        stages.tie,
        states=(recipe.tied_states or 0) >> halvings,
        cross_word=bool(recipe.cross_word),
        positions=bool(recipe.positions),
        classes=bool(recipe.phone_classes),
    )


def _reestimate(recipe: Recipe, iterations: int | None = None) -> Stage:
    return stage(
        stages.reestimate,
        iterations=iterations
        or (recipe.iterations if recipe.tolerance is None else _MOST_ITERATIONS),
        tolerance=recipe.tolerance,
        tolerance_units="user",
        freeze_variances=recipe.freeze_variances,
    )


def run(todo: Sequence[Stage], cache: StageCache, progress: Progress) -> State:
    """The state after these stages. That of each checkpoint is kept, by the stages up to it."""
    last = max((n for n, each in enumerate(todo[:-1], 1) if each is CHECKPOINT), default=0)
    speech, families = _given(todo, TrainingSet)[-1], _given(todo, Family)

    def make() -> State:
        state: Any = run(todo[:last], cache, progress) if last else None
        for step in todo[last:]:
            plans = {name: own for name, own in step.keywords.items() if isinstance(own, StageList)}
            states = {name: run(own, cache, progress) for name, own in plans.items()}
            if step.func not in (stages.begin, stages.checkpoint):
                name = "+".join(each.name for each in families) or "baseline"
                task = step.func.__name__.replace("_", " ")
                progress(f"{name}: {task}, on {len(speech.recordings)} utterances")
            state = step(state, **states)
        return state

    if todo[-1] is not CHECKPOINT:
        return make()
    code = {name: own for family in families for name, own in family.code.items()}
    restored = partial(State.restored, speech)
    # The same recordings may have been measured again since, with more tracks.
    return cache.get(todo, make, stored=State.stored, restored=restored, code=code).but(
        speech=speech
    )


def _given(todo: Sequence[Stage], kind: type) -> list[Any]:
    """The settings of this kind, in order. Families are sought within the stages' plans too."""
    found = []
    for value in (value for step in todo for value in step.keywords.values()):
        if isinstance(value, kind):
            found.append(value)
        elif isinstance(value, StageList) and kind is Family:
            found += _given(value, kind)
    return found


def run_together(plans: Sequence[StageList], cache: StageCache, progress: Progress) -> None:
    """Prepare for `run`: plans that end in Baum-Welch on the same data get one vectorised EM.

    A member that cannot start, or that fails, says why when it is run alone.
    """
    from mrhmm_jax.sweeps.fit_many import fit_many

    groups: dict[Any, dict[str, tuple[StageList, State]]] = defaultdict(dict)
    for todo in plans:
        options = dict(todo[-2].keywords)
        is_em = todo[-2].func is stages.reestimate and not options.pop("freeze_variances")
        if is_em and not todo[0].keywords["viterbi"] and todo not in cache:
            with contextlib.suppress(InputError):
                start = run(todo[:-2], cache, progress)
                data = start.speech, start.inventory, start.cuts, start.tracks, start.inputs
                groups[data, *options.items()][fingerprint(todo)] = todo, start
    for (_, *settings), group in groups.items():
        if len(group) > 1:
            members, starts = zip(*group.values(), strict=True)
            progress(f"training {len(group)} models together")
            with quietly():
                models, steps = [each.model for each in starts], stages.GRADIENT_STEPS
                fits = fit_many(models, starts[0].data, gradient_steps=steps, **dict(settings))
            for todo, start, fit in zip(members, starts, fits, strict=True):
                if not fit.failure:
                    cache.get(todo, partial(stages.with_fit, start, fit), stored=State.stored)
