"""A network of nodes that one sequence must follow, such as the states of its transcript."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True, eq=False)
class Graph:
    """Each node is tied to a state of a left-to-right model, and stays or leaves as that does.

    `sources` lists the nodes that may leave into each node (-1 for padding), and `branching` their
    fixed log weights. `initial` and `final` take the place of the model's own.
    """

    states: Int[np.ndarray, " nodes"]
    sources: Int[np.ndarray, "links nodes"]
    branching: Float[np.ndarray, "links nodes"]
    initial: Float[np.ndarray, " nodes"]
    final: Float[np.ndarray, " nodes"]
    model_states: int

    def __len__(self) -> int:
        return len(self.states)
