"""Viterbi training: align in a beam, then `fit` on fixed labels. Any emission will do.

For diagonal mixtures, `LabelledFrames` takes the sums of the E-step by a shortcut. The step, its
updates and its rule for stopping are the engine's.
"""

import dataclasses
from typing import Any

import numpy as np

from mrhmm_jax.core.hmm import HMM, Statistics
from mrhmm_jax.core.kernels import Expectation, expect
from mrhmm_jax.data.chunk import Kernel
from mrhmm_jax.data.graphs import Graph
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.families.adaptation.constructors import adapt, with_fresh_warps, with_solved_warps
from mrhmm_jax.parallel import in_order
from mrhmm_jax.pytrees import as_float
from mrhmm_jax.queries.cores import OnHost, expectation
from mrhmm_jax.speech.recognition.acoustics import state_scores
from mrhmm_jax.speech.recognition.alignment import Alignment, as_alignments, run_edges
from mrhmm_jax.speech.recognition.training import aligned_labels, quietly, reestimate
from mrhmm_jax.speech.recognition.viterbi.diagonal import (
    DiagonalModel,
    Labels,
    StandardFrames,
    has_shortcut,
)
from mrhmm_jax.speech.recognition.viterbi.pruned import Scorer, best_path
from mrhmm_jax.training.em_trainer import EMTrainer, Rules
from mrhmm_jax.training.history import Fit, Scope, emit_warnings
from mrhmm_jax.training.loop import Schedule, train

BEAM = 120.0
_FMLLR_STEPS = 3


def align_in_beam(model: HMM, data: Sequences, beam: float = BEAM) -> list[Alignment | None]:
    """As `align`, but for the paths that fall more than `beam` nats behind the best."""

    def path(number: int, scorer: Scorer) -> np.ndarray:
        graph, frames = (data.graphs or ())[number], int(data.lengths[number])
        found = best_path(graph, frames, scorer, whole=True, beam=beam)
        return found.nodes if found else np.full(frames, -1)

    def from_tables(number: int, tables: Any) -> np.ndarray:
        scores, stay, leave = np.broadcast_arrays(*tables)
        return path(number, lambda a, b: (scores[a:b], stay[a:b], leave[a:b]))

    def on_demand(number: int) -> np.ndarray:
        first, (stay, leave) = data.starts[number], diagonal.arcs
        return path(
            number, lambda a, b: (diagonal.on_demand(slice(first + a, first + b)), stay, leave)
        )

    if not has_shortcut(model, data):
        scored = state_scores(model, dataclasses.replace(data, graphs=None))
        return as_alignments(data, map(from_tables, range(len(data)), scored))
    diagonal = DiagonalModel(model, StandardFrames(model, data))
    return as_alignments(data, in_order(on_demand, range(len(data))))


def with_labels(data: Sequences, labels: Labels, states: int) -> Sequences:
    """The data, each frame confined to its label. A sequence labelled -1 is impossible."""

    def chain(own: Labels) -> Graph:
        visited = own[run_edges(own)[:-1]]
        nodes, only_first = np.arange(len(visited)), np.full(len(visited), -np.inf)
        only_first[0] = 0.0 if own[0] >= 0 else -np.inf
        branching = np.where(nodes > 0, 0.0, -np.inf)[None]
        return Graph(
            visited.clip(0), nodes[None] - 1, branching, only_first, only_first[::-1], states
        )

    return dataclasses.replace(data, known=labels, graphs=tuple(map(chain, data.split(labels))))


class LabelledFrames(OnHost):
    """The E-step on `with_labels(data, labels)`, for a model that `has_shortcut`."""

    def __init__(self, model: HMM, data: Sequences, labels: Labels) -> None:
        self._data, self._labels, self._frames = data, labels, StandardFrames(model, data)
        self._leaves = np.diff(labels, append=-1) != 0
        self._steps_on = labels >= 0
        self._steps_on[data.starts - 1] = False

    def by_sequence(self, each: Any) -> np.ndarray:
        return each

    def map(self, kernel: Kernel, arguments: Any, given: Any = None) -> tuple[Any, Any]:
        model, labels, starts = arguments[0], self._labels, self._data.starts
        diagonal, dim = DiagonalModel(model, self._frames), len(model.output_units)
        scores, emission = diagonal.mixture_statistics(labels)
        if diagonal.warp:
            # Its update reads the transforms' statistics only in their own turn.
            counted = np.where(diagonal.warp.turn == 0, labels, -1)
            emission = diagonal.fmllr_statistics(counted), emission  # type: ignore[assignment]
        arcs: Any = self._leaves[self._steps_on].astype(int), 0, labels[self._steps_on]
        scores[self._steps_on] += diagonal.arcs[arcs]
        counts = np.zeros(diagonal.arcs.shape)
        np.add.at(counts, arcs, 1)
        occupancy = np.bincount(labels[labels >= 0], minlength=model.states)
        tables = occupancy, 0 * occupancy, counts.mT, occupancy[:, None].repeat(dim, 1)
        visits, initial, transitions, observed = map(as_float, tables)
        statistics = Statistics(visits, initial, transitions, emission, None, observed)
        totals, is_labelled = np.add.reduceat(scores, starts), labels[starts] >= 0
        log_jacobians = -self._data.lengths * np.log(model.output_units.spread).sum()
        sums = (as_float(each[is_labelled].sum()) for each in (totals, log_jacobians))
        each = np.where(is_labelled, totals + log_jacobians, -np.inf), None
        return each, Expectation(statistics, *sums)


def fit_to_labels(
    model: HMM, data: Sequences, labels: Labels, iterations: int, frozen: Any = None, **options: Any
) -> Fit:
    """`reestimate`, with each frame held to its label."""
    if not has_shortcut(model, data):
        labelled = with_labels(data, labels, model.states)
        return reestimate(model, labelled, iterations, frozen=frozen, **options)
    options.setdefault("tolerance", None)
    rules, scope = Rules(**options), Scope(data.names, data.lengths)
    source, steps = LabelledFrames(model, data, labels), rules.of_step(model, frozen)
    with quietly():
        trainer = EMTrainer(model, source, scope, steps, rules)
        return emit_warnings(train(trainer, Schedule(iterations, None, None))[0])


def label_statistics(model: HMM, data: Sequences, labels: Labels) -> Statistics:
    if not has_shortcut(model, data):
        return expectation(model, with_labels(data, labels, model.states))[1]
    return LabelledFrames(model, data, labels).map(expect, (model,))[1].statistics


def estimate_fmllr(model: HMM, data: Sequences, *, on_best_paths: bool) -> HMM:
    """A fresh transform for each speaker. Only a model that `has_shortcut` gains by best paths."""
    if not (on_best_paths and has_shortcut(model, data)):
        with quietly():
            return adapt(model, data)
    model = with_fresh_warps(model, data)
    frames = StandardFrames(model, data)
    for _ in range(_FMLLR_STEPS):
        labels = aligned_labels(align_in_beam(model, data), data)
        model = with_solved_warps(model, [DiagonalModel(model, frames).fmllr_statistics(labels)])
    return model
