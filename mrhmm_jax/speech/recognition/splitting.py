"""Maximum-likelihood successive state splitting (Ostendorf and Singer 1997).

Each step makes the one split, contextual or temporal, that gains the most likelihood under single
diagonal Gaussians. The frames that belong to the state are held fixed while it is split.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrhmm_jax.gaussian.kmeans import members_of
from mrhmm_jax.speech.recognition.alignment import run_edges
from mrhmm_jax.speech.recognition.tying import Split, Triphone, Tying

_FEWEST_FRAMES = 20, 100  # For a new state: a third of the mean, but within these bounds.
_VARIANCE_FLOOR = 0.01
_REFINEMENTS = 4
# Two states in series need two frames, so a state that is often held for one is not lengthened.
_MOST_BRIEF_VISITS = 0.1
_NEIGHBOURS = 0, 2  # Places in a context.
_LOYALTY = 30.0  # Nats that a phone must gain to leave its class.

Powers = Float[np.ndarray, "rows 1+2*dim"]  # [1, x, x^2], or sums of them.


class Assignment(NamedTuple):
    """The state and the context of each frame, and a number that changes with every new visit.

    State -1 leaves a frame out.
    """

    states: Int[np.ndarray, " frames"]
    visits: Int[np.ndarray, " frames"]
    context: Int[np.ndarray, " frames"]
    contexts: Sequence[Triphone | None]


class _Candidate(NamedTuple):
    gain: float
    factor: int | None = None
    phones: tuple[str, ...] = ()
    moved: Bool[np.ndarray, " frames"] | None = None


def split_states(
    tying: Tying,
    points: Float[np.ndarray, "frames dim"],
    assignment: Assignment,
    states: int,
    classes: bool = False,
) -> tuple[Tying, Int[np.ndarray, " frames"]]:
    """Split until there are `states`, or no split gains. Also gives each frame's new state.

    With `classes`, a split by a neighbour starts from a class of like phones. A phone that is rare
    or unseen in that state then goes with its class.
    """
    labels = assignment.states.copy()
    min_frames = int(np.clip(len(labels) / states / 3, *_FEWEST_FRAMES))
    blank = ("",) * max(len(context or ()) for context in assignment.contexts)
    named = np.array([context or blank for context in assignment.contexts])
    phones, coded = np.unique(named, return_inverse=True)
    factors = coded.reshape(named.shape)[assignment.context]
    members = dict(enumerate(members_of(labels, tying.states)))
    questions = _classes(tying, phones, points, members) if classes else None

    def best_split(frames: Int[np.ndarray, " own"]) -> _Candidate:
        if len(frames) < 2 * min_frames:
            return _Candidate(0.0)
        own = points[frames].astype(np.float64)
        powers = np.hstack([np.ones((len(own), 1)), own, own**2])
        edges = run_edges(assignment.visits[frames])
        candidates = [_temporal(powers, edges, min_frames)]
        by_visit = np.add.reduceat(powers, edges[:-1])
        for factor, values in enumerate(factors[frames].T):
            present, value_of_visit = np.unique(values[edges[:-1]], return_inverse=True)
            if len(present) < 2:
                continue
            sums, side = (
                np.eye(len(present))[value_of_visit].T @ by_visit,
                np.zeros(len(phones), bool),
            )
            if questions is None or factor not in _NEIGHBOURS:
                gain, side[present] = _partition(sums, min_frames)
            else:
                side = questions[_gains(sums, questions[:, present], min_frames).argmax()].copy()
                gain, side[present] = _refined(sums, side[present], min_frames, _LOYALTY)
            candidates.append(_Candidate(gain, factor, tuple(phones[side].tolist()), side[values]))
        return max(candidates, key=lambda candidate: candidate.gain)

    splittable = {state for path in tying.roots.values() for state in path}
    splittable |= set(range(tying.states - len(tying.splits), tying.states))
    best = {state: best_split(members[state]) for state in sorted(splittable)}
    splits = list(tying.splits)
    for new in range(tying.states, states):
        state = max(best, key=lambda state: best[state].gain)
        gain, factor, names, moved = best[state]
        if gain <= 0 or moved is None:
            break
        splits.append(Split(state, factor, names))
        members[state], members[new] = members[state][~moved], members[state][moved]
        labels[members[new]] = new
        best[state], best[new] = best_split(members[state]), best_split(members[new])
    return Tying(tying.roots, tuple(splits)), labels


def _natural(sums: Powers) -> Powers:
    """The Gaussian fitted to each row, as the weights that turn powers into its log density."""
    means, dim = sums[:, 1:] / np.maximum(sums[:, :1], 1e-9), sums.shape[1] // 2
    first, second = means[:, :dim], means[:, dim:]
    precision = 1 / np.maximum(second - first**2, _VARIANCE_FLOOR)
    constant = 0.5 * (np.log(precision) - first**2 * precision).sum(1, keepdims=True)
    return np.concatenate([constant, first * precision, -0.5 * precision], 1)


def _fitted(sums: Powers) -> Float[np.ndarray, " rows"]:
    return np.asarray((_natural(sums) * sums).sum(1))


def _classes(
    tying: Tying,
    phones: np.ndarray,
    points: Float[np.ndarray, "frames dim"],
    members: Mapping[int, Int[np.ndarray, " _own"]],
) -> Bool[np.ndarray, "classes phones"]:
    """Every group that Ward's clustering makes of the phones, by start, middle, end or all."""
    from scipy.cluster.hierarchy import linkage

    def mean(state: int) -> Float[np.ndarray, " dim"]:
        return np.asarray(points[members[state]].sum(0) / max(len(members[state]), 1))

    # State 0 is silence if there is any, and stands for a pause.
    paths = [tying.roots.get(phone, (0,)) for phone in phones]
    means = np.array([[mean(path[n]) for n in (0, len(path) // 2, -1)] for path in paths])
    found = []
    for features in (*means.swapaxes(0, 1), means.reshape(len(phones), -1)):
        groups = list(np.eye(len(phones), dtype=bool))
        for first, second, *_ in linkage(features, "ward").astype(int):
            groups.append(groups[first] | groups[second])
        found += groups
    return np.unique(found, axis=0)


def _gains(
    sums: Powers, sides: Bool[np.ndarray, "options values"], min_frames: int
) -> Float[np.ndarray, " options"]:
    total, one = sums.sum(0, keepdims=True), sides @ sums
    enough, gains = np.minimum(one[:, 0], total[0, 0] - one[:, 0]) >= min_frames, np.zeros(len(one))
    fitted = _fitted(np.concatenate([total, one[enough], total - one[enough]]))
    gains[enough] = fitted[1:].reshape(2, -1).sum(0) - fitted[0]
    return gains


def _partition(sums: Powers, min_frames: int) -> tuple[float, Bool[np.ndarray, " values"]]:
    """The gain of the best division in two, and its rarer side.

    It starts from the best cut along the means' main axis.
    """
    total, dim = sums.sum(0, keepdims=True), sums.shape[1] // 2
    offsets = sums[:, 1 : 1 + dim] / sums[:, :1] - total[:, 1 : 1 + dim] / total[0, 0]
    offsets *= np.sqrt(-_natural(total)[:, 1 + dim :])
    along = offsets @ np.linalg.svd(offsets * np.sqrt(sums[:, :1]), full_matrices=False)[2][0]
    options = np.vstack([along[None] <= along[:, None], np.eye(len(sums), dtype=bool)])
    gain, side = _refined(sums, options[_gains(sums, options, min_frames).argmax()], min_frames)
    return gain, side if side @ sums[:, 0] <= total[0, 0] / 2 else ~side


def _refined(
    sums: Powers, side: Bool[np.ndarray, " values"], min_frames: int, loyalty: float = 0.0
) -> tuple[float, Bool[np.ndarray, " values"]]:
    """Move each value to the side whose Gaussian suits it better (Chou 1991)."""
    gain, leaning = _gains(sums, side[None], min_frames)[0], np.where(side, loyalty, -loyalty)
    for _ in range(_REFINEMENTS):
        first, second = _natural(np.stack([side, ~side]) @ sums)
        moved = sums @ (first - second) + leaning > 0
        if (moved == side).all() or (better := _gains(sums, moved[None], min_frames)[0]) <= gain:
            break
        gain, side = better, moved
    return float(gain), side


def _temporal(powers: Powers, edges: Int[np.ndarray, " visits+1"], min_frames: int) -> _Candidate:
    """Baum-Welch for two states in series, within each visit to the old one."""
    lengths, starts = np.diff(edges), edges[:-1]
    if (lengths == 1).mean() > _MOST_BRIEF_VISITS:
        return _Candidate(0.0)
    visit = np.repeat(np.arange(len(lengths)), lengths)
    position, is_brief = np.arange(len(powers)) - starts[visit], lengths[visit] == 1

    def scores_of(weights: Float[np.ndarray, "states frames"]) -> tuple[np.ndarray, float]:
        sums = weights @ powers
        leave = np.clip(len(lengths) / sums[:, :1], 1e-3, 1 - 1e-3)
        exits = len(lengths) * float(np.log(leave / (1 - leave)).sum())
        return _natural(sums) @ powers.T + np.log(1 - leave), exits

    def within_visits(values: np.ndarray) -> np.ndarray:
        running = np.cumsum(values)
        return np.asarray(running - (running - values)[starts][visit])

    second = (position >= lengths[visit] / 2).astype(float)
    for _ in range(_REFINEMENTS):
        scores, exits = scores_of(np.stack([1 - second, second]))
        lead = scores[0] - scores[1]
        # The log weight, against the second state throughout, of changing state at each frame.
        change = np.where(position > 0, within_visits(lead) - lead, -np.inf)
        change[is_brief] = np.minimum(lead[is_brief], 0)
        by_visit = np.logaddexp.reduceat(change, starts)
        second = np.where(is_brief, 0.0, within_visits(np.exp(change - by_visit[visit])))
    unsplit, unsplit_exits = scores_of(np.ones((1, len(powers))))
    gain = scores[1].sum() + by_visit.sum() + exits - unsplit.sum() - unsplit_exits
    moved = second > 0.5
    enough = min(moved.sum(), (~moved).sum()) >= min_frames
    return _Candidate(float(gain) if enough else 0.0, moved=moved)
