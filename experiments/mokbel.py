"""Mokbel et al. 1997: state-dependent spectral representations.

The paper has digits over fixed and mobile telephones, and prints no error rates. As there, each
state has one Gaussian, and chooses between mel and linear cepstra with an estimate of the Jacobian.
The pseudo-inverse needs the filter bank applied after the logarithm, so it has a baseline of its
own ("log first"). The paper does not say which way it regressed in each cell, so both are here.
"Bilinear warps" adds two of the filter banks that it proposes, with alpha = 0.2 and 0.6.

Departures: the words are wide-band, each speaker's mean cepstrum is removed, and variances have a
prior. The exact warp is not in the paper, and has as many parameters as four Gaussians.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

import mrhmm_jax as mr
from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

PAPER = Recipe(front_end={"normalise": "speaker"}, mixtures=1, max_active=2500)
WARPED = PAPER.but(family="warped", scales=("linear",))
BILINEAR = WARPED.but(jacobian="covariance", scales=("linear", "0.2", "0.6"))


def spaces(recogniser: ex.Recogniser, _: object, training: Sequence[ex.Recording]) -> ex.Measured:
    sample = training[::4]
    heard = map(ex.best_words, ex.MultiPassDecoder(sample).recognise(recogniser))
    counts = sum(map(ex.count_errors, (each.utterance.words for each in sample), heard))
    found = {"training errors, %": 100 * counts.errors / counts.total}
    if recogniser.inputs.aux:
        scales = "mel", *recogniser.about["settings"]["scales"]
        chosen = np.bincount(mr.chosen_representations(recogniser.model), minlength=len(scales))
        found |= {f"states in {scale}": int(n) for scale, n in zip(scales, chosen, strict=True)}
        found["log determinant of linear"] = mr.log_jacobians(recogniser.model)[0].item()
    return found


def systems(corpus: ex.Corpus) -> list[System]:
    rows = [
        System("HMM", PAPER),
        System("HMM, log first", PAPER.but(jacobian="pseudo-inverse")),
        System("HMM, linear cepstra", PAPER.but(outputs="cepstra@linear")),
        System("pseudo-inverse", WARPED.but(jacobian="pseudo-inverse"), "HMM, log first"),
        System("regression by cell", WARPED.but(jacobian="regression")),
        System("reverse regression", WARPED.but(jacobian="reverse-regression"), post_hoc=True),
        System("covariance by cell", WARPED.but(jacobian="covariance")),
        System("bilinear warps", BILINEAR, post_hoc=True),
    ]
    return [
        *(each._replace(probe=spaces) for each in rows),
        System("exact warp", WARPED),
        System("HMM, 4 Gaussians", PAPER.but(mixtures=4)),
        ex.strong_baseline(corpus)._replace(post_hoc=True),
    ]


def measure(run: ex.Runner) -> ex.Measured:
    return {"tasks": run.compare([tasks.COMMANDS], systems, repeats=3)}


def render(measured: ex.Measured, page: ex.Page) -> None:
    page.tables("The estimates of the Jacobian", measured["tasks"])
    finding = partial(page.finding, tasks=measured["tasks"], baseline="HMM")
    null = partial(finding, published="no gain", claim="no gain", size=0.0)
    main = tasks.COMMANDS.title
    null("Covariance matching does not help", system="covariance by cell", headline=main)
    null("One regression matrix does not help", system="pseudo-inverse", baseline="HMM, log first")
    null("Regression by cell does not help", system="regression by cell")
    null("Reverse regression does not help", system="reverse regression")
    ours = partial(finding, published="not in the paper")
    ours("A choice of bilinear warps helps", system="bilinear warps")
    ours("An exact warp helps", system="exact warp")
    ours("The warp beats its size in Gaussians", system="exact warp", baseline="HMM, 4 Gaussians")
    with page.figure("warp", "Figure 1: the bilinear frequency warp", 4.5, 3.2) as figure:
        axes, frequency = figure.subplots(), np.linspace(0, 0.5, 200)
        for alpha in 0.8, 0.6, 0.4, 0.2, 0, -0.2, -0.4, -0.6, -0.8:
            warped = ex.all_pass_warp(2 * np.pi * frequency, alpha) / (2 * np.pi)
            axes.plot(frequency, warped, label=f"{alpha:g}")
        axes.set(xlabel="frequency / sample rate", ylabel="warped frequency / sample rate")
        figure.legend(title="alpha", loc="outside right center")


if __name__ == "__main__":
    ex.main(measure, render, quick=["HMM", "covariance by cell"])
