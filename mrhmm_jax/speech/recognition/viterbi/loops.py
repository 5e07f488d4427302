"""Diagonal mixtures scored one state and one frame at a time, compiled by Numba.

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
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log density, and the sums of z z', z e' and e^2. Frames labelled -1 are left out."""
    states, parts, width, dim = mixtures.regression.shape
    grams, crosses = np.zeros((states, parts, width, width)), np.zeros((states, parts, width, dim))
    squares, total = np.zeros((states, parts, dim)), 0.0
    residuals, shares = np.empty((parts, dim), outputs.dtype), np.empty(parts)
    for t in np.flatnonzero(labels >= 0):
        state = labels[t]
        total += _score(mixtures, state, inputs[t], outputs[t], residuals, shares)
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
    return total, grams, crosses, squares


@vectorised
def pulls(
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
def beam_path(
    mixtures: Mixtures,
    exits: Float[np.ndarray, "2 states"],
    inputs: Rows,
    outputs: Rows,
    states: Int[np.ndarray, " nodes"],
    sources: Int[np.ndarray, "links nodes"],
    branching: Float[np.ndarray, "links nodes"],
    initial: Float[np.ndarray, " nodes"],
    final: Float[np.ndarray, " nodes"],
    beam: float,
) -> Int[np.ndarray, " frames"]:
    """The best path within the beam, through a graph whose links lead forwards; -1 if none fits.

    Only nodes that can reach the end in time compete, so the beam never loses every path.
    """
    frames, nodes = len(outputs), len(states)
    needed, reach = np.where(final > -np.inf, 1, frames + 1), np.arange(1, nodes + 1)
    for node in range(nodes - 1, -1, -1):
        for earlier in sources[:, node]:
            if earlier >= 0:
                needed[earlier] = np.minimum(needed[earlier], needed[node] + 1)
                reach[earlier] = np.maximum(reach[earlier], node + 1)
    residuals = np.empty(mixtures.whitening.shape[1:], outputs.dtype)
    shares, scores, scored = np.empty(len(residuals)), exits[0].copy(), np.full(len(exits[0]), -1)
    weights, first, stop = np.full(nodes, -np.inf), 0, nodes
    # A frame's back pointers lie from its offset plus its first node.
    pointers, offsets, used = np.empty(32 * frames + nodes, np.int32), np.empty(frames, np.int64), 0
    for t in range(frames):
        if used + nodes > len(pointers):
            pointers = np.concatenate((pointers, pointers))
        offsets[t] = used - first
        used += stop - first
        best = -np.inf
        for node in range(stop - 1, first - 1, -1):
            state = states[node]
            weight = weights[node] + exits[0, state] if t else initial[node]
            before = node
            for link in range(len(sources)):
                source = sources[link, node]
                if source >= first:
                    entering = weights[source] + exits[1, states[source]] + branching[link, node]
                    if entering > weight:
                        weight, before = entering, source
            if needed[node] > frames - t:
                weight = -np.inf
            elif weight > -np.inf:
                if scored[state] < t:
                    scores[state] = _score(
                        mixtures, state, inputs[t], outputs[t], residuals, shares
                    )
                    scored[state] = t
                weight += scores[state]
            weights[node] = weight
            pointers[offsets[t] + node] = before
            best = max(best, weight)
        if best == -np.inf:
            return np.full(frames, -1)
        alive, first, stop = range(first, stop), nodes, 0
        for node in alive:
            if weights[node] > -np.inf and weights[node] >= best - beam:
                first, stop = min(first, node), max(stop, reach[node])
            else:
                weights[node] = -np.inf
    path = np.full(frames, np.argmax(weights + final))
    for t in range(frames - 1, 0, -1):
        path[t - 1] = pointers[offsets[t] + path[t]]
    return path
