"""Embedded Baum-Welch: from transcripts with no times to tied-state Gaussian mixtures."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, Unpack

import numpy as np
from jaxtyping import Int

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.gaussian.initialise import GaussianOptions, fit_gaussians, standard_outputs
from mrhmm_jax.inference.topologies import Banded
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.speech.recognition.alignment import Alignment, run_edges
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.splitting import Assignment, split_states
from mrhmm_jax.speech.recognition.tying import Triphone
from mrhmm_jax.training.fit import fit
from mrhmm_jax.training.history import Fit

Labels = Int[np.ndarray, " frames"]

_TRANSITION_PRIOR = 1.0
_QUIET_SHARE = 0.25  # Of an utterance's range of energy.


def random_generator(seed: int | dict[str, Any]) -> np.random.Generator:
    """From a seed, or from where another's `bit_generator.state` was."""
    random = np.random.default_rng(0 if isinstance(seed, dict) else seed)
    if isinstance(seed, dict):
        random.bit_generator.state = seed
    return random


def even_labels(
    random: np.random.Generator, inventory: Inventory, recordings: Sequence[Recording], track: str
) -> Labels:
    """The flat start: quiet ends are silence, and the states of the words share the rest evenly.

    The first column of `track` is the log energy. Without it, each end's silence has an even share.
    """
    paths, labels = cache(inventory.paths), []
    transcripts = inventory.lexicon.respell(each.utterance.words for each in recordings)
    for recording, words in zip(recordings, transcripts, strict=True):
        variants = [paths(word) for word in words]
        chain = [state for options in variants for state in options[random.integers(len(options))]]
        if track in recording.tracks:
            energy = recording.tracks[track][:, 0]
            loud = np.flatnonzero(energy >= energy.min() + _QUIET_SHARE * np.ptp(energy))
            before, after = loud[0], len(energy) - 1 - loud[-1]
        else:
            quiet = len(inventory.silence)
            before = after = len(recording) * quiet // max(len(chain) + 2 * quiet, 1)
        spans = before, len(recording) - before - after, after
        for states, span in zip((inventory.silence, chain, inventory.silence), spans, strict=True):
            labels.append(np.array(states or [-1])[np.arange(span) * len(states) // max(span, 1)])
    return np.concatenate(labels)


def aligned_labels(alignments: Sequence[Alignment | None], data: Sequences) -> Labels:
    return np.concatenate(
        [
            np.full(length, -1) if alignment is None else alignment.states
            for alignment, length in zip(alignments, data.lengths, strict=True)
        ]
    )


def model_from_labels(
    random: np.random.Generator,
    data: Sequences,
    labels: Labels,
    states: int,
    **options: Unpack[GaussianOptions],
) -> HMM:
    """Left-to-right states that describe the frames labelled with them."""
    emission = fit_gaussians(random, standard_outputs(data), labels, states, **options)
    entered = labels[run_edges(labels)[:-1]]
    visits, frames = (np.bincount(each + 1, minlength=states + 1)[1:] for each in (entered, labels))
    leave = (visits + 1) / (frames + 2)
    transitions = FixedTransitions.of_exits(
        np.stack([1 - leave, leave]), Banded(), _TRANSITION_PRIOR
    )
    units = data.output_units, data.aux_units
    free = as_float(np.zeros(states))
    return HMM(free, transitions, emission, free, *units)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the warnings of a stage. Those of the last stage are reported once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


def reestimate(model: HMM, data: Sequences, iterations: int, **options: Any) -> Fit:
    options.setdefault("tolerance", None)
    with quietly():
        return fit(model, data, iterations, **options)


def tie_states(
    inventory: Inventory,
    alignments: Sequence[Alignment | None],
    labels: Labels,
    data: Sequences,
    states: int,
    *,
    positions: bool = False,
    classes: bool = False,
) -> tuple[Inventory, Labels]:
    """Split the states that the frames are labelled with by ML-SSS. Also gives the new labels.

    With `positions`, a split may ask for the phone's place in its word.
    """
    numbers: dict[Triphone | None, int] = {None: 0}
    contexts, lengths = [], []
    for alignment, length in zip(alignments, data.lengths, strict=True):
        said, frames = alignment.contexts(inventory.cross_word) if alignment else ([None], [length])
        contexts += [numbers.setdefault(e and e[: 3 + positions], len(numbers)) for e in said]
        lengths += list(frames)
    if len(numbers) == 1:
        raise InputError("no utterance has enough frames for its transcript")
    visits = np.repeat(np.arange(len(contexts)), lengths)
    assignment = Assignment(labels, visits, np.array(contexts)[visits], list(numbers))
    points = standard_outputs(data)
    tying, labels = split_states(inventory.tying, points, assignment, states, classes)
    return dataclasses.replace(inventory, tying=tying), labels
