"""The loops of Viterbi training, compiled by Numba: one state and one frame at a time.

The sums are those of `gaussian.components`. XLA's fixed shapes cannot skip the other states.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.native import native, vectorised

_NEGLIGIBLE = -12.0  # Nats below a state's best component.

Rows = Float[np.ndarray, "frames dim"]


class Mixtures(NamedTuple):
    """`constants` are the log weights less the log normalisers."""

    constants: Float[np.ndarray, "states components"]
    regression: Float[np.ndarray, "states components inputs dim"]
    whitening: Float[np.ndarray, "states components dim"]


class OnDemand(NamedTuple):
    """In place of a table of scores: all that is needed to work out any of them."""

    mixtures: Mixtures
    inputs: Rows
    outputs: Rows


@vectorised
def _score(
    mixtures: Mixtures,
    state: int,
    inputs: Float[np.ndarray, " inputs"],
    outputs: Float[np.ndarray, " dim"],
    residuals: Float[np.ndarray, "components dim"],
    shares: Float[np.ndarray, " components"],
) -> float:
    """A frame's log density. It also fills in the whitened residuals and the components' shares."""
    constants, regression, whitening = mixtures
    best = -np.inf
    for part in range(len(shares)):
        for d in range(len(outputs)):
            residuals[part, d] = outputs[d] - regression[state, part, 0, d]
        for i in range(1, len(inputs)):
            for d in range(len(outputs)):
                residuals[part, d] -= regression[state, part, i, d] * inputs[i]
        squares = np.float32(0)
        for d in range(len(outputs)):
            residual = residuals[part, d] * whitening[state, part, d]
            residuals[part, d] = residual
            squares += residual * residual
        shares[part] = constants[state, part] - squares / 2
        best = max(best, shares[part])
    total = 0.0
    for part in range(len(shares)):
        shares[part] = np.exp(shares[part] - best) if shares[part] - best > _NEGLIGIBLE else 0.0
        total += shares[part]
    for part in range(len(shares)):
        shares[part] /= total
    return float(best + np.log(total))


@vectorised
def moments(
    mixtures: Mixtures, inputs: Rows, outputs: Rows, labels: Int[np.ndarray, " frames"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's log density, and the sums of z z', z e' and e^2. Label -1 is left out."""
    states, parts, width, dim = mixtures.regression.shape
    grams, crosses = np.zeros((states, parts, width, width)), np.zeros((states, parts, width, dim))
    squares, scores = np.zeros((states, parts, dim)), np.zeros(len(labels))
    residuals, shares = np.empty((parts, dim), outputs.dtype), np.empty(parts)
    for t in np.flatnonzero(labels >= 0):
        state = labels[t]
        scores[t] = _score(mixtures, state, inputs[t], outputs[t], residuals, shares)
        for part in range(parts):
            if not shares[part]:
                continue
            for i in range(width):
                weight = shares[part] * inputs[t, i]
                for j in range(width):
                    grams[state, part, i, j] += weight * inputs[t, j]
                for d in range(dim):
                    crosses[state, part, i, d] += weight * residuals[part, d]
            for d in range(dim):
                squares[state, part, d] += shares[part] * residuals[part, d] ** 2
    return scores, grams, crosses, squares


@vectorised
def fmllr_statistics(
    mixtures: Mixtures, inputs: Rows, outputs: Rows, labels: Int[np.ndarray, " frames"]
) -> tuple[Rows, Rows]:
    """The gradient of each frame's log density in its outputs, and its mean precision."""
    parts, dim = mixtures.whitening.shape[1:]
    gradient, precision = np.zeros_like(outputs), np.zeros_like(outputs)
    residuals, shares = np.empty((parts, dim), outputs.dtype), np.empty(parts)
    for t in range(len(labels)):
        _score(mixtures, labels[t], inputs[t], outputs[t], residuals, shares)
        for part in range(parts):
            for d in range(dim if shares[part] else 0):
                scale = mixtures.whitening[labels[t], part, d]
                gradient[t, d] -= shares[part] * scale * residuals[part, d]
                precision[t, d] += shares[part] * scale * scale
    return gradient, precision


@native
def distances(
    sources: Int[np.ndarray, "links nodes"], final: Float[np.ndarray, " nodes"]
) -> tuple[Float[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """For each node, the fewest frames to the end with its own, and the last node it leads to."""
    needed, furthest = np.where(final > -np.inf, 1.0, np.inf), np.arange(len(final))
    for node in range(len(final) - 1, -1, -1):
        for source in sources[:, node]:
            if source >= 0:
                needed[source] = np.minimum(needed[source], needed[node] + 1)
                furthest[source] = np.maximum(furthest[source], node)
    return needed, furthest


@native
def viterbi(
    states: Int[np.ndarray, " nodes"],
    sources: Int[np.ndarray, "links nodes"],
    branching: Float[np.ndarray, "links nodes"],
    needed: Float[np.ndarray, " nodes"],
    furthest: Int[np.ndarray, " nodes"],
    table: Float[np.ndarray, "#frames states"],
    mixtures: Mixtures,
    inputs: Rows,
    outputs: Rows,
    stay: Float[np.ndarray, "#frames states"],
    leave: Float[np.ndarray, "#frames states"],
    first: int,
    arriving: Float[np.ndarray, " window"],
    frames_left: int,
    beam: float,
) -> tuple[Int[np.ndarray, "frames window"], np.ndarray, np.ndarray]:
    """Run a block of frames over the nodes from `first` on, whose links must lead forwards.

    Scores are read from `table`, or if that is empty, are worked out for the live states alone.
    Only nodes that can reach the end in time compete, so the beam never loses every path. This
    gives the link by which each node is entered after each frame (-1 to stay), and the log weights
    at the last frame and of arriving at the next.
    """
    frames, size = max(len(table), len(outputs)), len(arriving)
    links, weights = np.empty((frames, size), np.int16), np.full(size, -np.inf)
    residuals = np.empty(mixtures.whitening.shape[1:], outputs.dtype)
    shares, scores = np.empty(len(residuals)), np.empty(stay.shape[1])
    arriving, scored, low, high = arriving.copy(), np.full(len(scores), -1), 0, size
    for t in range(frames):
        best = -np.inf
        for place in range(low, high):
            state, weights[place] = states[first + place], -np.inf
            if arriving[place] > -np.inf and needed[first + place] <= frames_left - t:
                if len(table):
                    scores[state] = table[t, state]
                elif scored[state] < t:
                    scored[state] = t
                    scores[state] = _score(
                        mixtures, state, inputs[t], outputs[t], residuals, shares
                    )
                weights[place] = arriving[place] + scores[state]
                best = np.maximum(best, weights[place])
        live, low, high = range(low, high), size, 0
        for place in live:
            arriving[place] = -np.inf
            if weights[place] > -np.inf and weights[place] >= best - beam:
                low, high = min(low, place), max(high, furthest[first + place] - first + 1)
            else:
                weights[place] = -np.inf
        high, arcs = min(high, size), min(t, len(stay) - 1)
        for place in range(low, high):
            node = first + place
            weight, chosen = weights[place] + stay[arcs, states[node]], -1
            for link in range(len(sources)):
                source = sources[link, node]
                if source >= first:
                    going = weights[source - first] + leave[arcs, states[source]]
                    if going + branching[link, node] > weight:
                        weight, chosen = going + branching[link, node], link
            arriving[place], links[t, place] = weight, chosen
    return links, weights, arriving


@native
def trace_back(
    sources: Int[np.ndarray, "links nodes"],
    links: Int[np.ndarray, "frames window"],
    first: int,
    path: Int[np.ndarray, " steps+1"],
) -> None:
    """Fill in a block's path from its last node."""
    for t in range(len(path) - 2, -1, -1):
        link = links[t, path[t + 1] - first]
        path[t] = path[t + 1] if link < 0 else sources[link, path[t + 1]]
