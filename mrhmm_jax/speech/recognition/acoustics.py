"""What any model family hands to the search: scores of states and arcs, or of whole hypotheses."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.hooks import hooks
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.queries.cores import ask
from mrhmm_jax.queries.scoring import final_log_weights
from mrhmm_jax.speech.recognition.graphs import Words, hypothesis_tree
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.validation import check_data

_FRAMES_AT_ONCE = 1 << 16

Table = Float[np.ndarray, "*time states"]
ModeTable = Float[np.ndarray, "#time states #modes"]


@compiled
def _tables(arguments: tuple[HMM, bool], chunk: Chunk, _: None) -> Any:
    model, fast_path = arguments
    frames = model.frames(chunk, fast_path)
    stay, leave = jnp.moveaxis(hooks(model.transitions).log_transitions(frames), -1, 1)
    scores = model.emission.scores(frames).reshape(len(frames), model.states, -1)
    if model.modes is not None:
        scores += model.modes.scores(frames).T[:, None]
    return (model.nan_unless_exact(fast_path, chunk.importance), scores, stay, leave), None


def _mode_tables(model: HMM, data: Sequences) -> Iterator[tuple[ModeTable, ModeTable, ModeTable]]:
    check_data(model, data)
    part_of = data.starts * len(model.modes or [None]) // _FRAMES_AT_ONCE
    for number in np.unique(part_of):
        part = data[part_of == number]
        tables = ask(_tables, model, part)[1:]
        yield from zip(
            *([np.asarray(e[0])] * len(part) if len(e[0]) == 1 else part.unpack(e) for e in tables),
            strict=True,
        )


def state_scores(model: HMM, data: Sequences) -> Iterator[tuple[Table, Table, Table]]:
    """For each sequence, the log scores of its frames, and the log weights to stay and to leave."""
    if model.modes is not None:
        raise InputError(
            "a model with hidden modes cannot be searched; its family needs rescores=True"
        )
    for scores, *arcs in _mode_tables(model, data):
        stay, leave = (each[0, :, 0] if len(each) == 1 else each[..., 0] for each in arcs)
        yield scores[..., 0], stay, leave


def long_list_scores(
    model: HMM, inventory: Inventory, data: Sequences, lists: Sequence[tuple[Words, ...]]
) -> Iterator[Float[np.ndarray, " hypotheses"]]:
    """As `hypothesis_scores`, for trees that are too large for the engine to keep in cache."""
    from mrhmm_jax.speech.recognition.search.rescoring import best_weights  # Slow to import.

    switches = np.zeros((1, 1)) if model.modes is None else np.array(model.modes.switches(), float)
    for name, listed, tables in zip(data.names, lists, _mode_tables(model, data), strict=True):
        if not all(each.max() < np.inf for each in tables):
            raise InputError(f"{name}: the model gives a score that is NaN or infinite")
        tree = hypothesis_tree(inventory, listed)
        by_mode = (
            np.array(np.broadcast_to(e, (*e.shape[:2], len(switches))), float) for e in tables
        )
        graph = tree.states, tree.sources, tree.branching, tree.initial
        weights = best_weights(*graph, *by_mode, tuple(map(tuple, switches)))
        yield tree.by_hypothesis((weights + tree.final)[np.isfinite(tree.final)])


def hypothesis_scores(
    model: HMM, inventory: Inventory, data: Sequences, lists: Sequence[tuple[Words, ...]]
) -> list[Float[np.ndarray, " hypotheses"]]:
    """The log weight of the best path through each word sequence in each utterance's list."""
    trees = [hypothesis_tree(inventory, each) for each in lists]
    by_final = final_log_weights(model, data.with_graphs(trees))
    return [tree.by_hypothesis(weights) for tree, weights in zip(trees, by_final, strict=True)]
