"""The names that earlier releases gave to methods and fields. Each goes on working."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

# For each class, the released name and the present one.
RENAMED = {
    "Part": {"notes": "fit_warnings", "remarks": "data_warnings", "redrawn": "reinitialise"},
    "Emission": {"probabilities_below": "cdf_bounds"},
    "Transitions": {"exits": "log_transitions"},
    "HMM": {"opening": "initial_log_weights", "confined": "apply_masks"},
    "Frames": {
        "showing": "with_outputs",
        "unhinted": "without_state_mask",
        "expandable": "fast_path",
    },
    "Sequences": {"following": "with_graphs"},
    "LastPass": {"hear": "decode"},
    "Study": {"stash": "cache"},
}


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("mrhmm_jax.")


def with_released_names(kind: Class) -> Class:
    for released, present in RENAMED[kind.__name__].items():
        is_method = callable(getattr(kind, present, None))
        alias = _method(present) if is_method else property(operator.attrgetter(present))
        setattr(kind, released, alias)
    return kind


def _method(name: str) -> Callable[..., Any]:
    """It passes over a user's subclass, which may be calling it through `super()`."""

    def alias(self: Any, *arguments: Any, **keywords: Any) -> Any:
        owner = next(kind for kind in type(self).__mro__ if is_ours(kind) and name in vars(kind))
        return vars(owner)[name](self, *arguments, **keywords)

    alias.__doc__ = f"An earlier name of `{name}`."
    return alias
