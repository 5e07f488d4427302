"""The stages of training. Each is a plain function from a `State` to the next."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import DataWarning, InputError, listed
from mrhmm_jax.families.adaptation.constructors import add_affine
from mrhmm_jax.families.plain import split_mixtures
from mrhmm_jax.gaussian.initialise import covariance_of, fit_gaussians, standard_outputs
from mrhmm_jax.gaussian.wrappers import gaussians
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.queries.cores import expectation
from mrhmm_jax.speech.frontend.names import ADAPTED, ALIGNED_RATE, ENERGY, SPEAKER, own_outputs
from mrhmm_jax.speech.recipes.family import Family, Tracks, TrainingContext
from mrhmm_jax.speech.recipes.ridges import folds_of, regressors, with_chosen_ridge
from mrhmm_jax.speech.recipes.state import Report, State, TrainingSet
from mrhmm_jax.speech.recognition import alignment, projection, training
from mrhmm_jax.speech.recognition.decoding import with_aligned_rates
from mrhmm_jax.speech.recognition.fmllr import adapted_data, without_fmllr
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.phrases import cuts_of
from mrhmm_jax.speech.recognition.pronunciation_probabilities import PronunciationProbabilities
from mrhmm_jax.speech.recognition.recordings import Inputs
from mrhmm_jax.speech.recognition.timing import at_labels, evenly_divided
from mrhmm_jax.speech.recognition.training import (
    aligned_labels,
    even_labels,
    model_from_labels,
    random_generator,
)
from mrhmm_jax.speech.recognition.viterbi import training as viterbi
from mrhmm_jax.training.history import Fit

GRADIENT_STEPS = 2  # In each iteration. Each costs a pass over the data.
CONTINUED_ITERATIONS = 2

_VITERBI_START = 1, 1, 1, 1, 1, 1, 2, 2, 4  # Gaussians a state, before each alignment.
_FRAMES_TO_START = 1000  # For each state.
_FMLLR_ITERATIONS = 2
_SEGMENTAL_ITERATIONS = 12


def begin(
    _: None, speech: TrainingSet, outputs: str, states: int, silence_states: int, viterbi: bool
) -> State:
    """Monophones, or whole words, with no model yet."""
    inventory = Inventory.untied(speech.lexicon, states, silence_states)
    return State(speech, inventory, Inputs((outputs,)), viterbi)


def checkpoint(state: State) -> State:
    """The state is kept here, for other recipes and for a run that is started again."""
    return state.but(alignments=(), warped=None)


def flat_start(state: State, seed: int, **options: Any) -> State:
    """One Gaussian for each state, from an even share of its transcripts' frames."""
    random, states = random_generator(seed), state.inventory.states
    labels = even_labels(random, state.inventory, state.recordings, ENERGY)
    model = model_from_labels(random, state.data, labels, states, **options)
    return state.but(model=model, random=random.bit_generator.state)


def viterbi_flat_start(state: State, seed: int, **options: Any) -> State:
    """From even shares to a few Gaussians, by aligning a sample of the data again and again."""
    data, states = state.data, state.inventory.states
    step = max(len(data.all_outputs) // (_FRAMES_TO_START * states), 1)
    some, recordings = data[::step], state.recordings[::step]
    labels = even_labels(random_generator(seed), state.inventory, recordings, ENERGY)

    def fitted(mixtures: int) -> HMM:
        return model_from_labels(
            random_generator(seed), some, labels, states, mixtures=mixtures, **options
        )

    for mixtures in _VITERBI_START:
        labels = aligned_labels(viterbi.align_in_beam(fitted(mixtures), some), some)
    return state.but(model=fitted(mixtures))


def segment(state: State, seed: int, **options: Any) -> State:
    """Boundaries from a flat start in which a phone has one mean, and all have one variance."""
    inventory, random = state.inventory, random_generator(seed)
    owners = np.zeros(inventory.states, int)
    for path in inventory.tying.roots.values():
        owners[list(path)] = path[0]
    state = state.but(labels=even_labels(random, inventory, state.recordings, ENERGY))
    for _ in range(_SEGMENTAL_ITERATIONS):
        by_phone = np.append(owners, -1)[state.labels]
        model = model_from_labels(random, state.data, state.labels, inventory.states, **options)
        phones = fit_gaussians(
            random, standard_outputs(state.data), by_phone, inventory.states, **options
        )
        pooled = np.maximum(phones.priors.target_variances, phones.priors.variance_floor)
        covariance = covariance_of(np.broadcast_to(pooled, phones.means.shape), "diag")
        emission = replace(
            phones, means=as_float(np.asarray(phones.means)[owners]), covariance=covariance
        )
        state = align(state.but(model=replace(model, emission=emission)))
    return state


def divide_phones(state: State, at_timed_labels: bool) -> State:
    """Each phone's frames shared evenly among its states, perhaps as the corpus has them."""
    moved = [
        found and (at_labels(found, recording) if at_timed_labels else evenly_divided(found))
        for found, recording in zip(state.alignments, state.recordings, strict=True)
    ]
    return state.but(alignments=moved, labels=aligned_labels(moved, state.data))


def align(state: State) -> State:
    """The best path through each transcript: exact, or for Viterbi training, within a beam."""
    data, aligner = state.data, viterbi.align_in_beam if state.viterbi else alignment.align
    alignments = aligner(state.model, data)
    return state.but(alignments=alignments, labels=aligned_labels(alignments, data))


def tie(state: State, states: int, cross_word: bool, **questions: bool) -> State:
    """Tied triphone states, split afresh from the monophones by ML-SSS."""
    tying = state.inventory.tying
    monophones = dataclasses.replace(tying, splits=())
    untied = dataclasses.replace(state.inventory, tying=monophones, cross_word=cross_word)
    labels = np.array([*tying.origins(), -1])[state.labels]
    inventory, labels = training.tie_states(
        untied, state.alignments, labels, state.frames, max(states, untied.states), **questions
    )
    return state.but(inventory=inventory, labels=labels)


def lda(state: State, splice: int) -> State:
    """Spliced frames, projected by LDA on the states of speech and turned by MLLT."""
    frames = state.inputs._replace(projection=None).read(state.recordings)
    statics = frames.all_outputs[:, : _static_columns(state)]
    speech = np.where(state.labels < state.inventory.silence_states, -1, state.labels)
    found = projection.lda(statics, frames.lengths, speech, splice)
    found = projection.mllt(found, found(statics, frames.lengths), speech)
    return state.but(inputs=state.inputs._replace(projection=found), warped=None)


def fmllr(state: State, seed: int, **options: Any) -> State:
    """Frames with each speaker's transform, so that no split is spent on who said a word."""
    frames, inventory = (
        state.inputs._replace(aux=(SPEAKER,)).read(state.recordings),
        state.inventory,
    )
    model = model_from_labels(
        random_generator(seed), frames, state.labels, inventory.states, **options
    )
    model = add_affine(model, frames, column=0, ignored=inventory.silence)
    model = viterbi.fit_to_labels(model, frames, state.labels, _FMLLR_ITERATIONS).model
    return state.but(warped=adapted_data(model, frames))


def cluster(state: State, seed: int, **options: Any) -> State:
    """New mixtures, from clusters of the frames that each state is labelled with."""
    random, states = random_generator(state.random or seed), state.inventory.states
    return state.but(model=model_from_labels(random, state.frames, state.labels, states, **options))


def grow(state: State, mixtures: int) -> State:
    """More Gaussians, by splitting the heaviest."""
    return state.but(model=split_mixtures(state.model, mixtures))


def cut_phrases(state: State) -> State:
    """Utterances cut at their clear pauses."""
    return state.but(cuts=tuple(tuple(cuts_of(each)) for each in state.alignments))


def count_pronunciations(state: State) -> State:
    """The probabilities of pronunciations and pauses."""
    uses = (use for each in state.alignments if each for use in each.uses())
    learned = PronunciationProbabilities.learn(uses)
    return state.but(inventory=dataclasses.replace(state.inventory, habits=learned))


def reestimate(state: State, freeze_variances: bool = False, **options: Any) -> State:
    """EM: embedded Baum-Welch, or for Viterbi training, on the labels."""
    if freeze_variances:
        if not gaussians(state.model.emission):
            raise InputError("freeze_variances needs a family that is built on Gaussian mixtures")
        options["frozen"] = lambda model: [each.covariance for each in gaussians(model.emission)]
    options["gradient_steps"] = GRADIENT_STEPS
    if state.viterbi:
        return with_fit(
            state, viterbi.fit_to_labels(state.model, state.frames, state.labels, **options)
        )
    return with_fit(state, training.reestimate(state.model, state.data, **options))


def with_fit(state: State, fit: Fit) -> State:
    report = Report(float(fit.log_likelihoods[-1]), fit.skipped, fit.notes)
    return state.but(model=fit.model, report=report)


def measure_rates(state: State, plain: State) -> State:
    """The speaking rate, from the alignments of a plain model."""
    found = alignment.align(plain.model, state.but(inputs=plain.inputs).data)
    rates = [each.tracks[ALIGNED_RATE] for each in with_aligned_rates(state.recordings, found)]
    return state.but(tracks=state.tracks.plus(ALIGNED_RATE, np.concatenate(rates)))


def add(
    state: State,
    family: Family,
    settings: Mapping[str, Any],
    outputs: Tracks,
    aux: Tracks,
    ridge_by: str | None,
) -> State:
    """The family's change to the model. If it adds regressors, their ridge may be chosen."""
    assert family.add is not None
    # Earlier families' tracks come first, so their columns keep their places and their units.
    before, inputs = state, state.inputs
    aux_tracks = tuple(dict.fromkeys(inputs.aux + aux))
    state = state.but(inputs=inputs._replace(outputs=inputs.outputs + outputs, aux=aux_tracks))
    data, model = state.data, replace(state.model, aux_units=state.data.aux_units)
    columns = state.inputs.columns(aux, state.recordings[0])
    if not family.takes_context and list(columns) != list(range(len(columns))):
        message = (
            f"{family.name}: its tracks are aux {listed('column', columns)}, since earlier "
            "families' come first; give its function an argument `context`, and read "
            "`context.columns`"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    if family.takes_context:
        context = TrainingContext(
            columns,
            lambda: (before if state.viterbi else align(before)).labels,
            np.arange(len(model.output_units)) >= _static_columns(state),
            state.inputs,
            state.inventory,
            state.speech.front_end,
        )
        settings = {**settings, "context": context}
    added = family.add(model, data, **settings)
    if not isinstance(added, HMM) or added.states != model.states:
        given = f"one of {added.states}" if isinstance(added, HMM) else f"a {type(added).__name__}"
        raise InputError(
            f"{family.name}: add must give an HMM of {model.states} states, not {given}"
        )
    if ridge_by and regressors(added) > regressors(model):
        added = with_chosen_ridge(added, _statistics_by_fold(state, added, ridge_by), ridge_by)
    return state.but(model=added, report=state.report._replace(log_likelihood=None))


def _statistics_by_fold(state: State, model: HMM, ridge_by: str) -> list[Any]:
    data, folds = state.data, folds_of(state.recordings, ridge_by)
    if not state.viterbi:
        return [expectation(model, data if fold.all() else data[fold])[1] for fold in folds]
    rows = (np.repeat(fold, data.lengths) for fold in folds)
    return [viterbi.label_statistics(model, data, np.where(e, state.labels, -1)) for e in rows]


def _static_columns(state: State) -> int:
    name, tracks = state.inputs.outputs[0], state.recordings[0].tracks
    if name == ADAPTED:  # The transform has mixed the deltas in.
        return tracks[name].shape[1]
    return tracks[name].shape[1] // (1 + (own_outputs(name) or state.speech.front_end).deltas)


def adapt_frames(state: State) -> State:
    """The frames as each speaker's transform leaves them, and the model beneath the transforms."""
    state = align(state) if state.viterbi else state
    frames, aux = adapted_data(state.model, state.frames).all_outputs, state.inputs.aux
    inputs = Inputs((ADAPTED,), aux[: aux.index(SPEAKER)])
    state = state.but(
        model=without_fmllr(state.model), inputs=inputs, tracks=state.tracks.plus(ADAPTED, frames)
    )
    state = state.but(model=replace(state.model, aux_units=state.frames.aux_units))
    # A transform does not move the earlier frames that a model regresses on, but this has.
    return reestimate(state, iterations=CONTINUED_ITERATIONS) if state.model.needs().lags else state


def include(state: State, speech: TrainingSet) -> State:
    """Further recordings, with the cuts and the labels that this model gives them."""
    known = {each.utterance.id for each in state.speech.recordings}
    further = [each for each in speech.recordings if each.utterance.id not in known]
    if not (further and (state.cuts or state.viterbi)):
        return state.but(speech=speech, labels=None)
    others = state.but(speech=TrainingSet(further, speech.lexicon, speech.front_end), cuts=())
    parts = state, cut_phrases(align(others))
    ids = [each.utterance.id for part in parts for each in part.speech.recordings]
    order = list(
        map({id: n for n, id in enumerate(ids)}.get, (e.utterance.id for e in speech.recordings))
    )
    labels: Any = [own for part in parts for own in part.speech.split(part.labels)]
    cuts: Any = state.cuts + parts[1].cuts
    return state.but(
        speech=speech,
        labels=np.concatenate([labels[number] for number in order]),
        cuts=state.cuts and tuple(cuts[number] for number in order),
    )


def take_over(state: State, trained: State) -> State:
    """A model that was trained on fewer recordings, with a transform for any new speakers."""
    state = state.but(model=trained.model, inputs=trained.inputs)
    if SPEAKER not in state.inputs.aux:
        return state
    return state.but(
        model=viterbi.estimate_fmllr(state.model, state.data, on_best_paths=state.viterbi)
    )
