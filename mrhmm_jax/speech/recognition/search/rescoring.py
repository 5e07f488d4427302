"""Max-product through one large graph, such as a tree of hypotheses, with any hidden modes."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.native import native


@partial(native, fastmath={"nnan", "nsz"})  # So that a maximum is one instruction.
def best_weights(
    states: Int[np.ndarray, " nodes"],
    sources: Int[np.ndarray, "links nodes"],
    branching: Float[np.ndarray, "links nodes"],
    initial: Float[np.ndarray, " nodes"],
    scores: Float[np.ndarray, "frames states modes"],
    stay: Float[np.ndarray, "#frames states modes"],
    leave: Float[np.ndarray, "#frames states modes"],
    switches: tuple[tuple[float, ...], ...],
) -> Float[np.ndarray, " nodes"]:
    """The log weight of the best path into each node at the last frame, with nothing pruned.

    Links must lead forwards, and no sum may be NaN. `switches` is a tuple so that the compiler
    knows how many modes there are.
    """
    modes, switching = len(switches), np.array(switches)
    weights, moved = np.empty((len(states), modes)), np.empty(modes)
    for node in range(len(states)):
        for mode in range(modes):
            weights[node, mode] = initial[node] + scores[0, states[node], mode]
    for t in range(1, len(scores)):
        arcs = min(t, len(stay)) - 1
        # From the last node back, so that a node's sources still hold the frame before.
        for node in range(len(states) - 1, -1, -1):
            state = np.uint64(states[node])
            for mode in range(modes):
                moved[mode] = weights[node, mode] + stay[arcs, state, mode]
            for link in range(len(sources)):
                if sources[link, node] < 0:
                    break
                source = np.uint64(sources[link, node])
                left, weight = np.uint64(states[source]), branching[link, node]
                for mode in range(modes):
                    entering = weights[source, mode] + leave[arcs, left, mode] + weight
                    moved[mode] = max(moved[mode], entering)
            for mode in range(modes):
                best = moved[0] + switching[0, mode]
                for before in range(1, modes):
                    best = max(best, moved[before] + switching[before, mode])
                weights[node, mode] = best + scores[t, state, mode]
    best_mode = weights[:, 0].copy()
    for mode in range(1, modes):
        best_mode = np.maximum(best_mode, weights[:, mode])
    return best_mode
