"""Ogawa and Kobayashi 2003: the smoothed partly hidden Markov model.

The paper decodes read Japanese sentences in one pass with a trigram, and proposes spontaneous
speech next. As there, states have one full-covariance Gaussian, the lag is 7, and arcs take the
printed form at w_t = 1. w_o = 1 is the PHMM, and 0.2 was the best on the paper's test set. "Chosen"
takes the w_o that does best on held-out training speakers. Four Gaussians have about as many
parameters as "conditional". Language weights are tuned for the HMM and for each w_o. Four Gaussians
take the HMM's, "conditional" the PHMM's, and a row with no priors its twin's. Every row is then
trained afresh on all training speakers. The paper puts smoothing's gain over the PHMM at 12%, as
judged here, though its rates give 16%.

Departures: the paper trains demi-syllables on 20,414 sentences. Here the units are tied phones, or
whole words for `commands`, and the lectures give 646 utterances, for the trigram too. Covariances
have priors and the regression a ridge chosen by evidence, unless a row says "no priors".
"""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

FRONT_END = {"deltas": 1, "normalise": "speaker"}
PAPER = Recipe(front_end=FRONT_END, covariance="full", mixtures=1, afresh=True, ridge_by="evidence")
WEIGHTS = 0.2, 0.6, 1.0
FEW = "HMM", "w_o = 0.2", "w_o = 1", "strong baseline"


def systems(corpus: ex.Corpus) -> list[System]:
    strong = ex.strong_baseline(corpus)
    plain = PAPER.but(max_active=strong.recipe.max_active)
    smoothed, bare = plain.but(family="sphmm"), plain.but(family="sphmm", shrinkage=0.0, ridge=0.0)
    further = [
        System("chosen", smoothed, among=("output_weight", WEIGHTS)),
        System("w_o = 0.2, no priors", bare, tuned_as="w_o = 0.2"),
        System("w_o = 1, no priors", bare.but(output_weight=1.0), tuned_as="w_o = 1"),
        System("HMM, 4 Gaussians", plain.but(mixtures=4), tuned_as="HMM"),
    ]
    return [
        System("HMM", plain),
        *(
            System(f"w_o = {w:g}", smoothed.but(output_weight=w), post_hoc=w == 0.6)
            for w in WEIGHTS
        ),
        System("conditional", plain.but(family="conditional"), tuned_as="w_o = 1"),
        *(each._replace(post_hoc=True) for each in further),
        strong._replace(post_hoc=True),
    ]


def few(corpus: ex.Corpus) -> list[System]:
    return [each for each in systems(corpus) if each.label in FEW]


def measure(run: ex.Runner) -> ex.Measured:
    words = run.compare([tasks.COMMANDS], few, "trigram", repeats=3)
    whole = run.compare([tasks.LECTURES, tasks.JAPANESE], systems, "trigram", repeats=3)
    return {"weights": whole | {task: words[task] for task in words if task not in whole}}


def draw_reductions(axes: Axes, rows: dict) -> None:
    for label, row in rows.items():
        if label.startswith("w_o") and row.get("reduction_interval"):
            weight, is_bare = row["settings"]["output_weight"], "no priors" in label
            name, style = ("no priors", "sC1") if is_bare else ("SPHMM", "oC0")
            arms = 100 * np.abs(np.subtract([row["reduction_interval"]], row["reduction"])).T
            axes.errorbar(
                weight - 0.03 * is_bare, 100 * row["reduction"], arms, fmt=style, label=name
            )
    axes.plot([0.2, 1.0], [25, 12], "D", color="C3", fillstyle="none", label="published")
    axes.axhline(0, color="0.3", linewidth=0.6)
    axes.set(xlabel="$w_o$ (1 is the PHMM)", ylabel="fewer errors than the HMM (%)", xlim=(0, 1.1))


def render(measured: ex.Measured, page: ex.Page) -> None:
    found, lectures = measured["weights"], tasks.LECTURES.title
    page.tables("Errors", measured)
    page.panels("weights", "Figure 5: the reduction in errors", found, draw_reductions)
    finding, paper, phmm = partial(page.finding, tasks=found), "w_o = 0.2", "w_o = 1"
    beats_hmm = partial(finding, baseline="HMM")
    beats_hmm(
        "The SPHMM beats the HMM", "5.1% to 3.8%", system=paper, size=-0.25, headline=lectures
    )
    beats_hmm("The PHMM beats the HMM", "5.1% to 4.5%", system=phmm, size=-0.12)
    smoothing = partial(finding, published="4.5% to 3.8%", size=-0.12)
    smoothing("The SPHMM beats the PHMM", system=paper, baseline=phmm)
    smoothing("A chosen weight beats the PHMM", system="chosen", baseline=phmm)
    smoothing(
        "Smoothing helps with no priors",
        system=f"{paper}, no priors",
        baseline=f"{phmm}, no priors",
    )
    ours = partial(finding, published="not in the paper")
    ours(
        "Conditioning beats its size in Gaussians",
        system="conditional",
        baseline="HMM, 4 Gaussians",
    )
    ours("The PHMM beats the strong baseline", system=phmm, baseline="strong baseline")


if __name__ == "__main__":
    ex.main(measure, render, quick=["HMM", "w_o = 0.2"])
