"""A corpus and a recipe small enough to train every family on."""

import dataclasses

from mrhmm_jax.speech.corpus.synthetic import synthetic_corpus
from mrhmm_jax.speech.recipes.families import FAMILIES
from mrhmm_jax.speech.recipes.settings import Recipe

RECIPE = Recipe(
    front_end={"cepstra": 4}, states=3, mixtures=2, iterations=1, lag=2, modes=2, scales=("linear",)
)
VARIANTS = {
    **{name: RECIPE.but(family=name) for name, own in FAMILIES.items() if not own.preset},
    "aux-hidden": RECIPE.but(family="aux-joint", aux=("voiced-log-f0",), hide=True),
    "sphmm-normalised": RECIPE.but(
        family="sphmm", arcs="normalised", covariance="full", mixtures=1
    ),
    "warped-cells": RECIPE.but(family="warped", jacobian="covariance"),
    "warped-matrix": RECIPE.but(family="warped", jacobian="pseudo-inverse"),
    "composed": RECIPE.but(family="mr+sphmm+hm-hmm+warped", rate="enrate"),
}


def corpus():
    whole = synthetic_corpus(voices=3, takes=3)
    kept = [each for each in whole.utterances if each.words[0] in ("see", "moon", "dot")]
    return dataclasses.replace(whole, utterances=kept)
