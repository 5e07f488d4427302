"""Put a model's states in an order, and name them."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.stationary import by_target
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.errors import InputError
from mrhmm_jax.pytrees import replace
from mrhmm_jax.reports.described import Described, with_tables
from mrhmm_jax.reports.names import ParameterEntry, named
from mrhmm_jax.validation import blank_chunk

_STATE_AXES = "state", "to"


def order_states(
    model: Any, by: str | Sequence[int] | None = None, names: Sequence[str] | None = None
) -> Any:
    """Renumber a model's states, to undo label switching, and perhaps name them.

    Args:
        model: A model, or its `Fit`.
        by: The `parameter` of some rows of `estimates`, to sort by, least first. Or the present
            number of each state in the new order. By default the order stays.
        names: For the states in their new order. Summaries, tables and plots use them.

    Returns:
        The same model, or the same `Fit`, with its states in the new order.
    """
    result, model = model, getattr(model, "model", model)
    check_is_model(model)
    order = _order(model, by)
    if names is not None and (
        isinstance(names, str)
        or len({*map(str, names)}) != model.states
        or len(names) != model.states
    ):
        raise InputError(f"names must be a list of {model.states} different names")
    kept = [model.state_names[n] for n in order] if model.state_names else ()
    ordered = replace(
        permuted(model, order), state_names=tuple(map(str, kept if names is None else names))
    )
    return ordered if result is model else _renumbered(result, ordered, order)


def _order(model: HMM, by: Any) -> list[int]:
    if isinstance(by, str):
        found, described = named(model, by), Described(model)
        if [entry.state for entry in found] != list(range(model.states)):
            raise InputError(f"{by!r} does not have one value in each state")
        by = np.argsort(
            [described.table(entry.table)[entry.place] for entry in found], kind="stable"
        )
    order = list(range(model.states)) if by is None else np.ravel(by).tolist()
    if sorted(order) != list(range(model.states)):
        raise InputError(
            f"by must be a name, or hold each number from 0 to {model.states - 1} once"
        )
    return order


def permuted(model: HMM, order: list[int]) -> HMM:
    """State `n` of the result is state `order[n]` of the model."""
    if order == sorted(order):
        return model
    described, tables = Described(model), {}
    for name, own in described.parameters.items():
        if own.write and own.is_listed and (own.free or name == "final"):
            table = described.table(name)
            for axis, word in enumerate(described.axes(name, table.shape)):
                table = table.take(order, axis) if word in _STATE_AXES else table
            tables[name] = table
    if "initial_log_odds" in tables:  # They count against another state now.
        tables["initial_log_odds"] -= np.nan_to_num(tables["initial_log_odds"][:1])
    result, probe = with_tables(model, tables), blank_chunk(model)
    (scores, arcs), (new_scores, new_arcs) = (
        jax.device_get(_probe(own, probe)) for own in (model, result)
    )
    pairs = (scores[order], new_scores), (arcs[np.ix_(order, order)], new_arcs)
    if not all(np.allclose(*pair, 1e-3, 1e-3, equal_nan=True) for pair in pairs):
        raise InputError(
            "these states cannot be reordered: they differ in more than their parameters"
        )
    return result


@compiled
def _probe(model: HMM, chunk: Chunk) -> Any:
    """What each state makes of a frame one unit from the centre, and the arcs out of that."""
    frames = model.frames(chunk)
    ones = jax.tree.map(lambda leaf: 0 * leaf[:1] + 1, frames.without_state_mask())
    arcs = model.transitions.base if model.transitions.topology.memory > 1 else model.transitions  # type: ignore[attr-defined]
    exits = jax.numpy.exp(arcs.log_transitions(ones))
    scores = model.emission.scores(ones)[0]
    return scores.sum(-1) if model.needs().earlier_states else scores, by_target(
        exits, arcs.successors()
    )


def _renumbered(result: Any, model: HMM, order: list[int]) -> Any:
    place_of = np.argsort(order).tolist()

    def renumbered(found: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda number: str(place_of[int(number[0])]), found[0])

    def moved(entry: ParameterEntry) -> ParameterEntry:
        axes = described.axes(entry.table, described.table(entry.table).shape)
        if entry.table.startswith("initial_") and order[0]:
            raise InputError(
                "these constraints count against the first state; order the states first"
            )
        place = (
            place_of[at] if axis in _STATE_AXES else at
            for at, axis in zip(entry.place, axes, strict=True)
        )
        return entry._replace(place=tuple(place))

    described, constraints = Described(model), result.constraints
    return dataclasses.replace(
        result,
        model=model,
        occupancy=None if result.occupancy is None else result.occupancy[order],
        unvisited=tuple(sorted(place_of[state] for state in result.unvisited)),
        notes=tuple(re.sub(r"\bstates? \d+(, \d+)*", renumbered, note) for note in result.notes),
        constraints=constraints
        and constraints._replace(
            fixed=tuple((moved(entry), value) for entry, value in constraints.fixed),
            tied=tuple((moved(first), moved(second)) for first, second in constraints.tied),
        ),
    )
