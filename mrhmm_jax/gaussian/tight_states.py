"""Keep a large model on the fast route when only a few of its states are too tight for it."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Int

from mrhmm_jax.data.frames import Frames
from mrhmm_jax.gaussian import expansion
from mrhmm_jax.gaussian.components import Components
from mrhmm_jax.numerics import branch

_LEAST_STATES = 32
_STATES_PER_MEND, _MOST_MENDED = 12, 16  # With more, scoring every state directly costs no more.

Select = Callable[[Any], Any]


def mended(
    frames: Frames,
    components: Components,
    direct: Callable[[Select], Any],
    expanded: Callable[[], Any],
) -> Any:
    """Like `expansion.by_route`, for results whose leaves lead with the states.

    `direct` is given a function that cuts such a pytree down to the states that it should do.
    """
    states = len(components.regression)

    def all_direct() -> Any:
        return direct(lambda by_state: by_state)

    if frames.expandable or states < _LEAST_STATES:
        return expansion.by_route(frames, components, all_direct, expanded)
    tight, most = expansion.tight_states(components), min(states // _STATES_PER_MEND, _MOST_MENDED)

    def mend(results: Any, state: Int[Array, ""]) -> tuple[Any, None]:
        def own(by_state: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[state][None], by_state)

        present = own(results)
        better = branch(tight[state], lambda: direct(own), lambda: present)
        return jax.tree.map(lambda leaf, new: leaf.at[state].set(new[0]), results, better), None

    def mostly_expanded() -> Any:
        return jax.lax.scan(mend, expanded(), jax.lax.top_k(tight.astype(int), most)[1])[0]

    return branch(tight.sum() > most, all_direct, mostly_expanded)
