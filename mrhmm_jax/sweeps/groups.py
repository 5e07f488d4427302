"""Models of one form on the same data, trained by one vmapped program."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from mrhmm_jax.compilation import compiled, usable_cores
from mrhmm_jax.core import kernels
from mrhmm_jax.core.convergence import Record, Run, Tracker, run
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import roles
from mrhmm_jax.core.rules import StepRules
from mrhmm_jax.data.batch import Batch
from mrhmm_jax.data.chunk import Source
from mrhmm_jax.data.lane_packing import round_up
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.inference.semirings import Sum
from mrhmm_jax.memory import working_bytes
from mrhmm_jax.packing import stacked
from mrhmm_jax.parallel import in_order
from mrhmm_jax.platforms import chosen_platform
from mrhmm_jax.pytrees import ARRAYS, as_float, stack, unstack
from mrhmm_jax.queries.cores import FastPath
from mrhmm_jax.training.em_trainer import ROOM, EMTrainer
from mrhmm_jax.training.history import Fit, History

# On a CPU, vmap gains only while the scores of a group's members stay in cache together.
CPU_SCORES = 1 << 18
_CPU_MEMBERS = 32


class Member(NamedTuple):
    """A starting model, and the sequences that it trains on."""

    model: HMM
    data: Sequences


def batch_of(model: HMM, data: Sequences) -> Batch:
    """Folds of one data set get stacks of one size, and skip what they leave empty."""
    chunks = [packed.chunk for packed in data.packed(snug=True)]
    return stacked(model, chunks, chosen_platform(), round_up if chunks[1:] else int)


def widths(model: HMM, batch: Batch, members: int, memory: float, workers: int) -> tuple[int, int]:
    """How many members make a group, and how many groups may run at once."""
    at_once = zip(batch.stacks, batch.widths or itertools.repeat(1), strict=False)
    needed = max(width * working_bytes(model, chunks) for chunks, width in at_once)
    widest = affordable = max(int(memory // needed), 1)
    if batch.platform == "cpu":
        frames = max(chunks.position.shape[1] for chunks in batch.stacks)
        scores = frames * model.states * model.topology.memory
        widest = min(widest, _CPU_MEMBERS, max(CPU_SCORES // scores, 1))
    groups = max(-(-members // widest), min(workers, members))
    width = -(-members // groups)
    return width, max(affordable // width, 1)


def shared_leaves(models: Sequence[HMM]) -> list[bool]:
    """Settings that are the same in all, such as the units, so that frames are prepared once.

    Scalars are never shared, so that a grid over another of them needs no new program.
    """
    columns = zip(*map(jax.tree.leaves, models), strict=True)
    return [
        role == "setting"
        and eqx.is_inexact_array(first)
        and first.ndim > 0
        and all(other is first or np.array_equal(other, first) for other in others)
        for role, (first, *others) in zip(jax.tree.leaves(roles(models[0])), columns, strict=True)
    ]


@compiled
def for_members(function: Callable[..., Any], group: Any, axes: Any, *common: Any) -> Any:
    """`function(*member, *common)` for each member, where `group, axes` come from `stack`."""
    leaves, structure = jax.tree.flatten(group)

    def for_one(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves), *common)

    return eqx.filter_vmap(for_one, in_axes=axes)(*leaves)


class Group(EMTrainer):
    """A group that is not full repeats its last member, so that all groups share a program."""

    def __init__(
        self,
        models: Sequence[HMM],
        width: int,
        shared: Sequence[bool],
        *given: Any,
    ) -> None:
        self._count, self._width, self._shared = len(models), width, shared
        super().__init__(models[0], *given)
        self.model, self.tracker = self.stacked(list(models)), self.stacked([self.tracker] * width)
        self.histories = [History() for _ in range(width)]

    def stacked(self, trees: list[Any]) -> Any:
        shared = self._shared if isinstance(trees[0], HMM) else ()
        return stack(trees + trees[-1:] * (self._width - len(trees)), shared)[0]

    def members(self, tree: Any) -> list[Any]:
        return unstack(tree, self._width, self._shared if isinstance(tree, HMM) else ())

    def _run(self, steps: StepRules, budget: int) -> tuple[Run, Record]:
        leaves, structure = jax.tree.flatten(self.model)
        pairs = list(zip(leaves, self._shared, strict=True))
        axes = [0 if isinstance(leaf, ARRAYS) and not same else None for leaf, same in pairs]
        given = self.source, steps, self.stopping, np.int32(budget), ROOM
        reached, records = for_members(run, (self.model, self.tracker), (*axes, 0, 0, 0), *given)
        moved = zip(jax.tree.leaves(reached.step.model), pairs, strict=True)
        model = jax.tree.unflatten(structure, [old if same else new for new, (old, same) in moved])
        return reached._replace(step=reached.step._replace(model=model)), records

    def drop(self, is_hopeless: Callable[[History], bool]) -> None:
        """Train these members no further. They count as failures."""
        dropped = np.array([each.running and is_hopeless(each) for each in self.histories])
        for history in itertools.compress(self.histories, dropped):
            history.failure = "it could not have caught up with the best"
        self.tracker = self.tracker._replace(converged=np.asarray(self.tracker.converged) | dropped)

    def log_likelihoods(self) -> list[Float[np.ndarray, " sequences"]]:
        """By one more iteration, which is more than is needed, but is compiled already."""
        self.tracker = self.stacked([Tracker.fresh()])
        self.stopping = self.stopping._replace(tolerance=as_float(-math.inf))
        return list(self.source.by_sequence(self.run(1)[0].step.totals))

    def snapshots(self) -> list[dict[str, Any]]:
        return super().snapshots()[: self._count]

    def restore(self, snapshots: list[dict[str, Any]]) -> None:
        spare = [copy.deepcopy(snapshots[-1]) for _ in range(self._width - self._count)]
        super().restore(snapshots + spare)

    def results(self) -> list[Fit]:
        return super().results()[: self._count]


def log_likelihoods(
    models: Sequence[HMM], data: Sequences, memory: float
) -> Float[np.ndarray, "members sequences"]:
    """Each model's log-likelihoods. The models must be of one form."""
    source, shared = batch_of(models[0], data), shared_leaves(models)
    width, at_once = widths(models[0], source, len(models), memory, usable_cores())

    def of_group(first: int) -> np.ndarray:
        own = [(model,) for model in models[first : first + width]]
        group = stack(own + own[-1:] * (width - len(own)), shared)
        table = FastPath().run(
            lambda fast: source.by_sequence(for_members(_score, *group, source, fast)),
            lambda own: own,
        )
        return table[: len(own)]

    threads = min(at_once, usable_cores())
    return np.concatenate(list(in_order(of_group, range(0, len(models), width), threads)))


def _score(model: HMM, source: Source, fast_path: bool) -> Any:
    return source.map(kernels.log_likelihoods, (model, Sum(), fast_path))[0][0]
