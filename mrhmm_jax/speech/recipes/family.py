"""The record that describes a family of speech models, ours or a user's."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from mrhmm_jax.errors import InputError, check_count

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Bool, Int

    from mrhmm_jax.core.hmm import HMM
    from mrhmm_jax.data.sequences import Sequences
    from mrhmm_jax.speech.corpus.corpus import Corpus
    from mrhmm_jax.speech.frontend.settings import FrontEnd
    from mrhmm_jax.speech.recipes.settings import Recipe
    from mrhmm_jax.speech.recognition.inventory import Inventory
    from mrhmm_jax.speech.recognition.recogniser import Recogniser
    from mrhmm_jax.speech.recognition.recordings import Inputs, Recording

Tracks = tuple[str, ...]
Change = Callable[["Recipe"], dict[str, Any]]


class TrainingContext(NamedTuple):
    """What a family's `add` is told besides the data, if it takes an argument called `context`.

    Attributes:
        columns: The aux columns that hold the family's own tracks.
        labels: Call it for the state of each frame on the best path; -1 where there is no path.
        is_delta: Which outputs are deltas.
        inputs: The names of the tracks behind the outputs and the aux columns.
        inventory: The words and phones, and their states. `silence` has those of silence.
        front_end: The settings with which the tracks were measured.
    """

    columns: list[int]
    labels: Callable[[], Int[np.ndarray, " frames"]]
    is_delta: Bool[np.ndarray, " dim"]
    inputs: Inputs
    inventory: Inventory
    front_end: FrontEnd


@dataclass(frozen=True, eq=False)
class Family:
    """A change to a trained speech model, with all that training and decoding must know of it.

    Args:
        name: What tables and `+` call it.
        add: `add(model, data, **settings)` gives the new model, from the trained one before it and
            the training data, which follow their transcripts. It may also take a `context`.
        help: A line that says what it does.
        aux: The tracks that it reads, unless the recipe names others; or a function of the recipe
            that gives them. `outputs@N` is the model's own outputs, N frames later.
        outputs: Likewise, tracks to append to the outputs.
        iterations: Of EM after `add`; by default the recipe's. Give 0 if `add` does the training.
        settings: The keyword arguments of `add`, with their defaults. A recipe or a sweep may set
            each. One that every `Recipe` has, such as `lag`, takes its value from there, and a
            `ridge` that is not set is cross-validated.
        reads: Settings of the recipe that only the functions below read.
        base: The families that it is added to when it is named without them.
        group: Of the families in one group, a recipe may have only one.
        rescores: Whether it rescores a first pass's lists, because it cannot be searched.
        regresses: Whether it extrapolates along its tracks, which are then clipped in testing.
        models_aux: Whether its tracks have a density, so that they may be missing.
        conflicts: Gives the reason, if there is one, why a recipe does not suit it.
        conflicts_with_data: The same, given the training recordings too.
        retrain: In place of `add`: gives a new model for the finished recogniser, as MMI does.
        for_decoding: Changes the trained model, and leaves its training to be shared.
        preset: In place of `add`: gives the recipe, of other families, that this one stands for.
        trials: Gives the changes to that recipe which are worth trying on held-out speakers.
        cost: Of trying it, given the Gaussians in a state, in units of one fMLLR model.

    Examples:
        >>> from mrhmm_jax.speech import Family, Recipe
        >>> def on_pitch(model, data, degree):
        ...     return mr.add_regression(model, data, degree=degree)
        >>> family = Family("pitch", on_pitch, aux=["log-f0"], settings={"degree": 2})
        >>> Recipe([family, "adapted"]).family
        'pitch+adapted'
    """

    name: str
    add: Callable[..., HMM] | None = None
    _: KW_ONLY
    help: str = ""
    aux: Iterable[str] | Callable[[Recipe], Iterable[str]] = ()
    outputs: Iterable[str] | Callable[[Recipe], Iterable[str]] = ()
    iterations: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    reads: tuple[str, ...] = ()
    base: str = ""
    group: str = ""
    rescores: bool = False
    regresses: bool = False
    models_aux: bool = False
    conflicts: Callable[[Recipe], str | None] | None = None
    conflicts_with_data: Callable[[Recipe, Sequence[Recording]], str | None] | None = None
    retrain: Callable[[Recogniser, Sequence[Recording], Sequences], HMM] | None = None
    for_decoding: Callable[[HMM, Recipe], HMM] | None = None
    preset: Callable[[Recipe, Corpus], Recipe] | None = None
    trials: Callable[[Corpus], Sequence[Change]] | None = None
    cost: Callable[[int], float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"\w[\w.-]*", self.name):
            raise InputError(f"a family's name is letters, digits, - and _, not {self.name!r}")
        if self.iterations is not None:
            check_count("iterations", self.iterations, least=0)
        if not isinstance(self.settings, Mapping):
            raise InputError(f"{self.name}: settings must be a dict from names to defaults")
        for name in "aux", "outputs":
            if not callable(tracks := getattr(self, name)):
                object.__setattr__(self, name, (tracks,) if isinstance(tracks, str) else (*tracks,))
        if self.add is not None:
            try:
                context = {"context": None} if self.takes_context else {}
                inspect.signature(self.add).bind("model", "data", **self.settings, **context)
            except TypeError as error:
                wanted = ", ".join(["model", "data", *self.settings])
                raise InputError(f"{self.name}: add must take ({wanted}): {error}") from None

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    @property
    def takes_context(self) -> bool:
        return self.add is not None and "context" in inspect.signature(self.add).parameters

    def aux_in(self, recipe: Recipe) -> Tracks:
        return _tracks(self.aux, recipe)

    def outputs_in(self, recipe: Recipe) -> Tracks:
        return _tracks(self.outputs, recipe)

    def settings_in(self, recipe: Recipe) -> dict[str, Any]:
        given = {name: recipe.settings.get(name, vars(recipe).get(name)) for name in self.settings}
        return {name: self.settings[name] if own is None else own for name, own in given.items()}

    @property
    def settings_read(self) -> set[str]:
        has_usual_tracks = any(e and not callable(e) for e in (self.aux, self.outputs))
        implied = ["aux"] * has_usual_tracks + ["ridge_by"] * ("ridge" in self.settings)
        return {*self.settings, *self.reads, *implied}

    @cached_property
    def code(self) -> dict[str, Any]:
        """What a model file may name in its place: the functions and classes of its file."""
        from mrhmm_jax.speech.recipes.user_code import definitions

        return definitions(self.add or self.retrain)

    @cached_property
    def fingerprint(self) -> str:
        """It changes with the record, and with the file in which any of its functions stands."""
        from mrhmm_jax.speech.recipes.user_code import fingerprint

        return fingerprint([getattr(self, each.name) for each in dataclasses.fields(self)])


def _tracks(tracks: Iterable[str] | Callable[[Recipe], Iterable[str]], recipe: Recipe) -> Tracks:
    return tuple(tracks(recipe) if callable(tracks) else tracks and (recipe.aux or tracks))
