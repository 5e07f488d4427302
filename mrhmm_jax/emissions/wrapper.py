"""Emissions that change what another emission sees, and ways to reach the Gaussians within."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
from jaxtyping import Array, Float

from mrhmm_jax.data.frames import Frames
from mrhmm_jax.emissions.auxiliary import AuxiliaryMixture
from mrhmm_jax.emissions.base import Emission, Scores
from mrhmm_jax.emissions.gaussian import GaussianMixture
from mrhmm_jax.errors import InputError
from mrhmm_jax.parts import Part, replace

Kind = TypeVar("Kind")


class Wrapper(Emission):
    """Forwards the M-step, so its own parameters are settings or are trained `by_gradient`."""

    emission: Emission
    changes_outputs: ClassVar[bool] = True

    def around(self, emission: Emission) -> Emission:
        return replace(self, emission=emission)

    def map_gaussians(self, change: Callable[[Any], Any]) -> Emission:
        return self.around(self.emission.map_gaussians(change))

    def update(self, statistics: Any, frozen: Self) -> Self:
        return replace(self, emission=self.emission.update(statistics, frozen.emission))

    def notes(self, statistics: Any) -> list[str]:
        return self.emission.notes(statistics)


def gaussians(emission: Emission) -> list[GaussianMixture]:
    """The mixtures that describe the outputs; none if the emission is not built on them."""
    mixtures = []

    def note(mixture: GaussianMixture) -> GaussianMixture:
        mixtures.append(mixture)
        return mixture

    try:
        emission.map_gaussians(note)
    except InputError:
        return []
    return mixtures


def moves_outputs(part: Part) -> bool:
    """Whether the Gaussians within this part see other outputs than it is given."""
    own = getattr(part, "changes_outputs", False)
    return own or any(moves_outputs(child) for child in part.children())


def integrates_aux(emission: Emission, frames: Frames) -> bool:
    """Whether a part may integrate aux out of a mixture's components, and so bypass a stand-in."""
    parts = outermost(AuxiliaryMixture, emission)
    return any(part.hidden or (frames.aux_gaps and part.regresses) for part in parts)


def outermost(kind: type[Kind], tree: Any) -> list[Kind]:
    """The nodes of this kind in a pytree, without those nested in them."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def map_outermost(kind: type[Kind], change: Callable[[Kind], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def recast(module: Any, kind: type[Kind], **fields: Any) -> Kind:
    """The module's fields, and these, in a related class."""
    own = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return kind(**own | fields)


def plus(scores: Scores, by_frame: Float[Array, " frames"]) -> Scores:
    """Add one term to a frame's score in every state and mode."""
    return (scores.T + by_frame.reshape(*(1,) * (scores.ndim - 1), -1)).T
