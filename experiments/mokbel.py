"""Mokbel et al. 1997: state-dependent spectral representations.

The paper has digits over fixed and mobile telephones, and prints no error rates. As there, each
state has one Gaussian, and chooses between mel and linear cepstra with one of three estimates of
the Jacobian. The pseudo-inverse needs the filter bank applied after the logarithm, so it has a
baseline of its own ("log first"). A state uses one space, so the HMM is the baseline of equal size.

Departures: `japanese` has tied phones, and only FSDD has a telephone's band. The exact warp is not
in the paper, and has as many parameters as four Gaussians. A small determinant is a bonus, as in
the paper's equation 2, though its text says that one kept every state out.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

import mrhmm_jax as mr
from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

PAPER = Recipe(mixtures=1, max_active=2500)
WARPED = PAPER.but(family="warped", scales=("linear",))


def spaces(recogniser: ex.Recogniser, _: object, training: Sequence[ex.Recording]) -> ex.Measured:
    heard = map(ex.best_words, ex.Listener(training).recognise(recogniser))
    counts = sum(map(ex.count_errors, (each.utterance.words for each in training), heard))
    found = {"training errors, %": 100 * counts.errors / counts.total}
    if recogniser.inputs.aux:
        mel, linear = np.bincount(mr.chosen_representations(recogniser.model), minlength=2).tolist()
        found |= {"states in mel": mel, "in linear": linear}
        found["log determinant"] = mr.log_jacobians(recogniser.model).item()
    return found


def systems(corpus: ex.Corpus) -> list[System]:
    rows = [
        System("HMM", PAPER),
        System("HMM, log first", PAPER.but(jacobian="pseudo-inverse")),
        System("HMM, linear cepstra", PAPER.but(outputs="cepstra@linear")),
        System("pseudo-inverse", WARPED.but(jacobian="pseudo-inverse"), "HMM, log first"),
        System("regression by cell", WARPED.but(jacobian="regression")),
        System("covariance by cell", WARPED.but(jacobian="covariance")),
        System("exact warp", WARPED),
        System("HMM, 4 Gaussians", PAPER.but(mixtures=4)),
        System("covariance by cell, 4 Gaussians", WARPED.but(jacobian="covariance", mixtures=4)),
    ]
    rows[-1] = rows[-1]._replace(against="HMM, 4 Gaussians")
    seeds = ex.reseeded(rows, "HMM", "covariance by cell") * (corpus.name == "commands")
    return [each._replace(probe=spaces) for each in rows] + seeds


def measure(run: ex.Runner) -> ex.Measured:
    return {"tasks": run.compare([tasks.COMMANDS, tasks.JAPANESE, tasks.FSDD_ACROSS], systems)}


def render(measured: ex.Measured, page: ex.Page) -> None:
    found = measured["tasks"]
    page.tables("The estimates of the Jacobian", found)
    null = partial(page.finding, tasks=found, baseline="HMM", claim="no gain")
    null("Covariance matching does not help", "gain in training only", system="covariance by cell")
    null("Regression by cell does not help", "no change", system="regression by cell")
    claim = "One regression matrix does not help"
    null(claim, "no change", system="pseudo-inverse", baseline="HMM, log first")
    page.finding("An exact warp helps", "not in the paper", found, "exact warp", "HMM")
    claim = "An exact warp beats as many parameters in Gaussians"
    page.finding(claim, "not in the paper", found, "exact warp", "HMM, 4 Gaussians")
    with page.figure("warp", "Figure 1: the bilinear frequency warp") as figure:
        axes, frequency = figure.subplots(), np.linspace(0, 0.5, 200)
        for alpha in 0.8, 0.6, 0.4, 0.2, 0, -0.2, -0.4, -0.6, -0.8:
            warped = ex.all_pass_warp(2 * np.pi * frequency, alpha) / (2 * np.pi)
            axes.plot(frequency, warped, label=f"{alpha:g}")
        axes.set(xlabel="frequency / sample rate", ylabel="warped frequency / sample rate")
        figure.legend(title="alpha", loc="outside right center")


if __name__ == "__main__":
    ex.main(measure, render, quick=["HMM", "covariance by cell"])
