"""The frame-synchronous pass. A token is the best path into a node under an n-gram history.

On the way down the tree, a token is judged with the best language score that it can still reach.
Once its history lists none of the words ahead, it pays the back-off and takes the shorter history.
That changes no score, and lets the copies of the tree merge after a phone or two.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.speech.recognition.search.frames import FrameScores
from mrhmm_jax.speech.recognition.search.grammar import Grammar
from mrhmm_jax.speech.recognition.search.lattice import RECORD, Lattice, compact
from mrhmm_jax.speech.recognition.search.native import native
from mrhmm_jax.speech.recognition.search.network import END, LexiconNetwork

_BLOCK = 256
_FIRST_TOKENS, _FIRST_RECORDS = 1 << 12, 1 << 18
_BINS = 512
_MARGIN = 1.05  # Of the last frame's width, within which the next frame's tokens are made.
_LOWEST = float(np.finfo(float).min)
_DONE, _NEEDS_TOKENS, _NEEDS_RECORDS = range(3)

_TOKEN = np.dtype(
    [
        *((name, "i4") for name in ("node", "history", "record", "slot")),
        *((name, "f8") for name in ("score", "language", "ahead")),
    ]
)
_VIEW = np.dtype([("key", "i8"), ("history", "i8"), ("paid", "f8"), ("ahead", "f8")])
_PROGRESS = np.dtype(
    [
        *((name, "i8") for name in ("time", "first", "count", "leader", "records")),
        *((name, "f8") for name in ("floor", "width")),
    ]
)


class Settings(NamedTuple):
    """Paths that lose by more than `depth` leave no record. Below zero, none does."""

    weight: float
    penalty: float
    beam: float
    max_active: float
    depth: float


def search(
    network: LexiconNetwork,
    grammar: Grammar,
    start: tuple[int, float],
    frames: FrameScores,
    settings: Settings,
) -> Lattice | None:
    """`start` is the first history, with its log weight. None if no path survives to the end."""
    tokens, records = np.zeros(2 * _FIRST_TOKENS, _TOKEN), np.empty(_FIRST_RECORDS, RECORD)
    tokens[0] = network.start, start[0], 0, 0, settings.weight * start[1], start[1], 0.0
    records[0] = 0, -1, 0, 0, 0.0, 0.0
    progress = np.array([(0, 0, 1, 0, 1, _LOWEST, settings.beam)], _PROGRESS)
    now, views = progress[0], np.zeros(1 << 14, _VIEW)
    while now["time"] <= frames.length and now["count"]:
        block = frames.block(int(now["time"]), _BLOCK)
        arrays = network.nodes, network.arcs, network.reaches, *grammar, *block
        status = _advance(*arrays, frames.length, settings, tokens, records, views, progress)
        live = tokens[now["first"] :][: now["count"]]
        if status == _NEEDS_TOKENS:
            tokens, now["first"] = np.zeros(4 * len(tokens), _TOKEN), 0
            tokens[: len(live)] = live
        elif status == _NEEDS_RECORDS:
            numbers = live["record"].copy()
            now["records"] = size = compact(records, now["records"], numbers, settings.depth)
            live["record"] = numbers
            if 4 * (size + len(tokens)) > len(records):
                records = np.concatenate([records, np.empty_like(records)])
    ended = live[live["node"] == END]
    if not len(ended):
        return None
    size = compact(records, now["records"], ended["record"].copy(), settings.depth)
    scores = float(ended["score"][0]), float(ended["language"][0])
    return Lattice(records[:size].copy(), network.words, *scores)


@native
def _advance(
    nodes: np.ndarray,
    arcs: np.ndarray,
    reaches: np.ndarray,
    ngrams: np.ndarray,
    symbols: Int[np.ndarray, " variant"],
    variants: Int[np.ndarray, " listed"],
    weights: Float[np.ndarray, " listed"],
    scores: Float[np.ndarray, "time state"],
    stay: Float[np.ndarray, "#time state"],
    leave: Float[np.ndarray, "#time state"],
    length: int,
    settings: Settings,
    tokens: np.ndarray,
    records: np.ndarray,
    views: np.ndarray,
    progress: np.ndarray,
) -> int:
    """Move the tokens through a block of frames, from one half of `tokens` to the other and back.

    A frame that runs out of room leaves `progress` as it was, and can be run again.
    """
    now, half = progress[0], len(tokens) // 2
    slots, bins = np.full(4 * half, -1, np.int32), np.zeros(_BINS, np.int64)
    for row in range(len(scores)):
        closing, arc_row = now.time == length, min(row, len(stay) - 1)
        first, size, floor = half - now.first, now.records, now.floor
        stop, best, leader, cutoff, turn = first, -np.inf, first, _LOWEST, 0
        # The old tokens move first, from the best one on. The new ones that emit nothing follow.
        while turn < now.count + stop - first:
            is_old = turn < now.count
            place = turn + now.leader if is_old else turn - now.count
            if is_old and place >= now.count:
                place -= now.count
            token = tokens[place + (now.first if is_old else first)]
            turn += 1
            node = nodes[token.node]
            if is_old == (node.state < 0) and token.node != len(nodes) - 1:
                continue
            if is_old and token.score + token.ahead < floor:
                continue
            staying = leaving = token.score
            if node.state >= 0 and not closing:
                staying += stay[arc_row, node.state]
                leaving += leave[arc_row, node.state]
            for number in range(node.first - (node.state >= 0), node.stop):
                target, variant, score = token.node, -1, staying
                if number >= node.first:
                    arc = arcs[number]
                    target, variant, score = arc.target, arc.variant, leaving + arc.weight
                state, reach = nodes[target].state, nodes[target].reach
                if (closing and state >= 0) or (target == END and not closing):
                    continue
                least = _LOWEST if closing else floor
                if state >= 0:
                    score, least = score + scores[row, state], cutoff
                if score + token.ahead < least:
                    continue

                history, paid, ahead = token.history, 0.0, token.ahead
                if variant >= 0:
                    paid, found = _look_up(ngrams, history, symbols[variant])
                    paid, history, ahead = paid + ngrams[found].owed, ngrams[found].history, 0.0
                    score -= settings.penalty
                elif target == END:
                    paid, history = _look_up(ngrams, history, symbols[-1])[0], 0
                elif reach != node.reach and history == 0:
                    ahead = settings.weight * reaches[reach].best
                elif reach != node.reach:
                    key = np.int64(history) * len(reaches) + reach
                    view = views[_mixed(key) & (len(views) - 1)]
                    if view.key != key:
                        view.key = key
                        view.history, view.paid, view.ahead = _look_ahead(
                            ngrams, variants, weights, history, reaches[reach]
                        )
                    history, paid, ahead = view.history, view.paid, settings.weight * view.ahead
                score += settings.weight * paid
                if score + ahead < least:
                    continue
                if state >= 0 and score + ahead > best:
                    cutoff = max(score + ahead - now.width, _LOWEST)

                if size + 2 > len(records):
                    return _NEEDS_RECORDS
                record, language = token.record, token.language + paid
                if variant >= 0:
                    new = records[size]
                    new.before, new.other, new.variant = record, -1, variant
                    new.length = records[record].length + 1
                    record, size = size, size + 1
                slot = _mixed(np.int64(history) * len(nodes) + target) & (len(slots) - 1)
                while slots[slot] >= 0 and (
                    tokens[slots[slot]].node != target or tokens[slots[slot]].history != history
                ):
                    slot = (slot + 1) & (len(slots) - 1)
                if slots[slot] < 0:
                    if stop == first + half:
                        return _NEEDS_TOKENS
                    slots[slot], held = stop, tokens[stop]
                    held.node, held.history, held.slot, held.ahead = target, history, slot, ahead
                    held.score, held.language, held.record = score, language, record
                    stop += 1
                else:
                    held = tokens[slots[slot]]
                    if score > held.score:
                        score, held.score = held.score, score
                        language, held.language = held.language, language
                        record, held.record = held.record, record
                    if held.score - score <= settings.depth and record != held.record:
                        new = records[size]
                        new.before, new.other = held.record, record
                        new.score, new.language = score - held.score, language - held.language
                        new.length = records[held.record].length
                        held.record, size = size, size + 1
                if state >= 0 and held.score + ahead > best:
                    best, leader = held.score + ahead, slots[slot]

        for place in range(first, stop):
            slots[tokens[place].slot] = -1
        width = settings.beam
        if stop - first > settings.max_active:
            width = _width(tokens[first:stop], nodes, best, settings, bins)
        now.first, now.count, now.leader, now.records = first, stop - first, leader - first, size
        now.floor, now.width = max(best - width, _LOWEST), min(width * _MARGIN, settings.beam)
        now.time += 1
    return _DONE


@native
def _mixed(key: int) -> int:
    return (key * 0x5851F42D4C957F2D) >> 32


@native
def _width(
    tokens: np.ndarray,
    nodes: np.ndarray,
    best: float,
    settings: Settings,
    bins: Int[np.ndarray, " bin"],
) -> float:
    """The widest beam, in whole bins, that holds at most `max_active` tokens."""
    bins[:] = 0
    for token in tokens:
        behind = (best - token.score - token.ahead) / settings.beam
        if nodes[token.node].state >= 0 and behind < 1:
            bins[int(behind * len(bins))] += 1
    count = 0
    for number in range(len(bins)):
        count += bins[number]
        if count > settings.max_active:
            return max(number, 1) * settings.beam / len(bins)
    return settings.beam


@native
def _look_up(ngrams: np.ndarray, history: int, symbol: int) -> tuple[float, int]:
    """log p(symbol | history), and the longest listed n-gram that ends the two."""
    weight = 0.0
    while history:
        low, high = ngrams[history].children, ngrams[history + 1].children
        while low < high:
            middle = (low + high) // 2
            if ngrams[middle].symbol == symbol:
                return weight + ngrams[middle].weight, middle
            low, high = (middle + 1, high) if ngrams[middle].symbol < symbol else (low, middle)
        weight, history = weight + ngrams[history].backoff, ngrams[history].suffix
    return weight + ngrams[symbol + 1].weight, symbol + 1


@native
def _look_ahead(
    ngrams: np.ndarray,
    variants: Int[np.ndarray, " listed"],
    weights: Float[np.ndarray, " listed"],
    history: int,
    reach: Any,
) -> tuple[int, float, float]:
    """The history that these variants need, the cost of backing off to it, and their best score."""
    needed, paid, best, backoff = 0, 0.0, -np.inf, 0.0
    while history:
        ngram = ngrams[history]
        low, high = ngram.listed, ngrams[history + 1].listed
        stop = high
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if variants[middle] < reach.first else (low, middle)
        is_listed = not np.isnan(ngram.anywhere)
        if is_listed:
            best = max(best, backoff + ngram.anywhere)
        while low < stop and variants[low] < reach.stop:
            best, is_listed, low = max(best, backoff + weights[low]), True, low + 1
        if is_listed and not needed:
            needed = history
        if needed:
            backoff += ngram.backoff
        else:
            paid += ngram.backoff
        history = ngram.suffix
    return needed, paid, max(best, backoff + reach.best)
