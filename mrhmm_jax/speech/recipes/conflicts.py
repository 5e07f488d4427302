"""What families cannot do together, or with some settings or data, found before any training.

The constructors refuse the same things, but only once they are given a trained model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

from mrhmm_jax.errors import InputError

if TYPE_CHECKING:
    from mrhmm_jax.speech.recipes.settings import Recipe
    from mrhmm_jax.speech.recognition.recordings import Recording

_LARGEST_KEY = 2**63 - 1


def check_settings(recipe: Recipe) -> None:
    """The recipe must have been through `for_corpus`."""
    for cause in filter(None, _conflicts(recipe)):
        raise InputError(f"{recipe.family}: {cause}")


def check_tracks(recipe: Recipe, recordings: Sequence[Recording]) -> None:
    import numpy as np

    if recipe.from_boundaries and not any(
        e.utterance.phones or e.utterance.timed_words for e in recordings
    ):
        raise InputError("from_boundaries: none of the training utterances has timed labels")
    for part in recipe.parts:
        if cause := part.conflicts_with_data and part.conflicts_with_data(recipe, recordings):
            raise InputError(cause)
        for name in part.aux_in(recipe) if part.regresses and not part.models_aux else ():
            for each in recordings:
                if name in each.tracks and np.isnan(each.tracks[name]).any():
                    raise InputError(
                        f"{each.utterance.id}: the track {name!r} holds NaN, which {part.name} "
                        "cannot condition on; fill it in, or use one of the aux-* families"
                    )


def _conflicts(recipe: Recipe) -> Iterator[str | None]:
    for first, second in combinations(recipe.parts, 2):
        if first.group and first.group == second.group:
            yield f"{first.name} and {second.name} are alternatives; choose one"
    yield from (part.conflicts(recipe) for part in recipe.parts if part.conflicts)
    if recipe.regress == "deltas" and any("regress" in part.settings for part in recipe.parts):
        if not recipe.deltas:
            yield "only the deltas are to regress, but the front end makes none; give --deltas"
        if recipe.splice:
            yield "only the deltas are to regress, but a splice leaves none; give --splice 0"
    if recipe.realign and (recipe.segmental or recipe.from_boundaries):
        yield "realign would move the boundaries that training is to keep; give --realign 0"
    if recipe.realign and recipe.covariance == "full":
        yield "realign needs --covariance diag"


def seed_too_large(recipe: Recipe) -> str | None:
    return f"seed must be at most {_LARGEST_KEY:,}" if recipe.seed > _LARGEST_KEY else None


def with_full_covariance(recipe: Recipe, name: str) -> str | None:
    return f"{name} needs --covariance diag" if recipe.covariance == "full" else None


def lag_too_long(recipe: Recipe, recordings: Sequence[Recording]) -> str | None:
    if recipe.lag < (longest := max(map(len, recordings))):
        return None
    return f"lag must be below the {longest} frames of the longest utterance, not {recipe.lag}"


def too_many_modes(recipe: Recipe, recordings: Sequence[Recording]) -> str | None:
    if recipe.modes <= (frames := sum(map(len, recordings))):
        return None
    return f"modes must be at most the {frames} frames there are, not {recipe.modes}"


def not_one_column(recipe: Recipe, recordings: Sequence[Recording]) -> str | None:
    tracks = recordings[0].tracks
    widths = [tracks[name].shape[1] if name in tracks else 1 for name in recipe.aux or ()] or [1]
    return None if widths == [1] else f"aux-discrete needs one aux column, not {sum(widths)}"
