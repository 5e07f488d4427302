"""The gradient of the log-likelihood over some data, for training outside EM."""

from typing import Any

import numpy as np

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core import queries
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.optimisers import visible
from mrhmm_jax.data.chunk import Source
from mrhmm_jax.training.streams import mapped


class Gradients:
    """It keeps to the fast routes until they first fail to be exact."""

    def __init__(self, free: HMM) -> None:
        self._free, self._optimistic = free, True

    def __call__(self, model: HMM, source: Source, power: Any = None) -> tuple[Any, Any, HMM]:
        """Each sequence's total in standard units, its change of units, and the gradient."""
        arguments = model, self._free, power, self._optimistic
        (totals, changes), summed = mapped(source, queries.gradient, arguments)
        if self._optimistic and np.isnan(totals).any():
            self._optimistic = False
            return self(model, source, power)
        return totals, changes, summed


@compiled
def optimiser_state(model: HMM, free: HMM, optimiser: Any) -> Any:
    return optimiser.init(visible(model, free))
