"""The plain model from which every family starts: flat start, state tying, mixture growth."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.families.plain import split_mixtures
from mrhmm_jax.speech.recognition.alignment import align, transcribed
from mrhmm_jax.speech.recognition.graphs import Words
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.training import (
    aligned_labels,
    even_labels,
    model_from_labels,
    reestimate,
    tie_states,
)
from mrhmm_jax.speech.study.recipe import Recipe

Progress = Callable[[str], object]

_MOST_ITERATIONS = 50


def _options(recipe: Recipe) -> dict[str, Any]:
    names = "mixtures", "covariance", "variance_floor", "shrinkage"
    return {name: getattr(recipe, name) for name in names}


def stopping_rule(recipe: Recipe) -> dict[str, Any]:
    iterations = recipe.iterations if recipe.tolerance is None else _MOST_ITERATIONS
    return {"iterations": iterations, "tolerance": recipe.tolerance, "tolerance_units": "user"}


def train_baseline(
    recipe: Recipe,
    inventory: Inventory,
    data: Sequences,
    transcripts: Sequence[Words],
    progress: Progress,
) -> tuple[HMM, Inventory]:
    random, options = np.random.default_rng(recipe.seed), _options(recipe)
    progress(f"flat start, {inventory.states} states")
    data = transcribed(data, inventory, transcripts)
    labels = even_labels(random, inventory, data, transcripts)
    simple: dict[str, Any] = options | {"mixtures": 1, "covariance": "diag"}
    model = model_from_labels(random, data, labels, inventory.states, **simple)
    model = reestimate(model, data, recipe.iterations + 2).model
    states = max(recipe.tied_states or 0, inventory.states)
    if states == inventory.states and options == simple:
        return model, inventory
    inventory, labels = tie_states(model, inventory, data, states)
    progress(f"{inventory.states} states of {recipe.mixtures} Gaussians")
    data = transcribed(data, inventory, transcripts)
    # Clusters of a state's frames make a better start than splitting does, while they are few.
    sizes = [min(size, options["mixtures"]) for size in (8, 16, 32, 64, options["mixtures"])]
    options["mixtures"] = sizes[0]
    model = model_from_labels(random, data, labels, inventory.states, **options)
    for size in dict.fromkeys(sizes):
        model = reestimate(split_mixtures(model, size), data, **stopping_rule(recipe)).model
    return model, inventory


def taking_over(recipe: Recipe, model: HMM, old: Sequences, new: Sequences) -> HMM:
    """A model of other outputs for the same frames, with this model's states and alignment."""
    labels = aligned_labels(align(model, old), old)
    random = np.random.default_rng(recipe.seed)
    return model_from_labels(random, new, labels, model.states, **_options(recipe))
