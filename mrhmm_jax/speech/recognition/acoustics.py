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


@compiled
def _tables(arguments: tuple[HMM, bool], chunk: Chunk, _: None) -> Any:
    model, fast_path = arguments
    frames = model.frames(chunk, fast_path)
    stay, leave = jnp.moveaxis(hooks(model.transitions).log_transitions(frames)[:, :, 0], 1, 2)
    return (
        model.nan_unless_exact(fast_path, chunk.importance),
        model.emission.scores(frames),
        stay,
        leave,
    ), None


def state_scores(model: HMM, data: Sequences) -> Iterator[tuple[Table, Table, Table]]:
    """For each sequence, the log scores of its frames, and the log weights to stay and to leave."""
    check_data(model, data)
    if model.modes is not None:
        raise InputError(
            "a model with hidden modes cannot be searched; its family needs rescores=True"
        )
    part_of = data.starts // _FRAMES_AT_ONCE
    for number in np.unique(part_of):
        part = data[part_of == number]
        tables = ask(_tables, model, part)[1:]
        yield from zip(
            *(
                [np.asarray(table[0])[0]] * len(part) if len(table[0]) == 1 else part.unpack(table)
                for table in tables
            ),
            strict=True,
        )


def hypothesis_scores(
    model: HMM, inventory: Inventory, data: Sequences, lists: Sequence[tuple[Words, ...]]
) -> list[Float[np.ndarray, " hypotheses"]]:
    """The log weight of the best path through each word sequence in each utterance's list."""
    trees = [hypothesis_tree(inventory, each) for each in lists]
    by_final = final_log_weights(model, data.with_graphs(trees))
    return [
        np.append(weights, -np.inf)[tree.endings].max(1)
        for tree, weights in zip(trees, by_final, strict=True)
    ]
