"""Emissions that change what another emission sees, and ways to reach the Gaussians within."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from jaxtyping import Array, Float

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.emission import Emission, Scores
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Part
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.errors import InputError
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.pytrees import replace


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


def integrates_aux(part: Part, frames: Frames) -> bool:
    """Whether a part may integrate aux out of a mixture's components, and so bypass a stand-in."""
    own = hasattr(part, "integrates") and part.integrates(frames)
    return own or any(integrates_aux(child, frames) for child in part.children())


def plus(scores: Scores, by_frame: Float[Array, " frames"]) -> Scores:
    """Add one term to a frame's score in every state and mode."""
    return (scores.T + by_frame.reshape(*(1,) * (scores.ndim - 1), -1)).T


def map_gaussians(model: HMM, change: Callable[[GaussianMixture], Any]) -> HMM:
    """Change every mixture that describes the outputs."""
    check_is_model(model)
    emission = model.emission.map_gaussians(change)
    return replace(model, emission=emission)
