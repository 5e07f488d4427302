"""Ogawa and Kobayashi 2003: the search for the lag, and Figures 4 and 5."""

import numpy as np
from matplotlib.figure import Figure

from experiments.page import Page, rows_of
from experiments.runner import AN4_ACROSS, FSDD_ACROSS, Measured, Runner, main
from mrhmm_jax.speech.study.comparison import System
from mrhmm_jax.speech.study.recipe import Recipe

PAPER = Recipe(front_end={"deltas": 1}, covariance="full", mixtures=1)
WEIGHTS, LAGS = (0.0, 0.2, 0.4, 0.7, 1.0), (3, 11)

SYSTEMS = [
    System("HMM", PAPER),
    *(
        System(f"w_o = {weight:g}", PAPER.but(family="sphmm", output_weight=weight))
        for weight in WEIGHTS
    ),
    System("conditional", PAPER.but(family="conditional")),
    System("HMM, 7 Gaussians", PAPER.but(mixtures=7)),
]
ROUGH = PAPER.but(beam=120.0)
LAG_SEARCH = [System("HMM", ROUGH)] + [
    System(f"PHMM, lag {lag}", ROUGH.but(family="sphmm", output_weight=1.0, lag=lag))
    for lag in sorted((*LAGS, PAPER.lag))
]


def measure(run: Runner) -> Measured:
    tasks = run.tasks(FSDD_ACROSS, AN4_ACROSS)
    grid, lags = (
        run.some(SYSTEMS, "HMM", "w_o = 0.2", "w_o = 1"),
        run.some(LAG_SEARCH, "HMM", "PHMM, lag 7"),
    )
    return {
        "weights": {
            task.title: run.compare(task, grid, "trigram", together=True) for task in tasks
        },
        "lags": {task.title: run.compare(task, lags, "trigram") for task in tasks},
    }


def render(measured: Measured, page: Page) -> None:
    page.introduce(
        "Ogawa and Kobayashi 2003: the smoothed partly hidden Markov model",
        """The paper trains demi-syllables on 20,414 Japanese sentences, over forty times AN4's
        fold. Here tied phones (AN4, with a trigram of the training fold) and whole words (FSDD)
        have one full-covariance Gaussian a state, with priors, and arcs in the printed form at w_t
        = 1. The lag of 7 and w_o = 0.2 are the paper's: the lag search here, with a narrower
        beam that costs about a point on AN4, chooses nothing.""",
    )
    tasks = measured["weights"]
    page.error_tables("The lag", measured["lags"])
    page.error_tables("The weight w_o (1 is the PHMM)", tasks)
    figure = Figure(figsize=(4.5 * len(tasks), 5.5), layout="constrained")
    panels = figure.subplots(2, len(tasks), squeeze=False, sharex=True).T
    for (top, bottom), (task, results) in zip(panels, tasks.items(), strict=True):
        rows = rows_of(results)
        weights = [weight for weight in WEIGHTS if f"w_o = {weight:g}" in rows]
        rates = np.array([rows[f"w_o = {weight:g}"]["error_rate"] for weight in weights])
        top.plot(weights, 100 * (1 - rates), "o-", label="SPHMM")
        for name, label, colour in ("HMM", "HMM", "0.3"), ("PHMM", "w_o = 1", "tab:orange"):
            top.axhline(100 * rows[label]["accuracy"], color=colour, linestyle="--", label=name)
            if rows[label]["errors"]:
                reduction = 100 * (1 - rates / rows[label]["error_rate"])
                bottom.plot(weights, reduction, "o-", color=colour, label=f"against the {name}")
        top.set(ylabel="word accuracy (%)")
        top.set_title(task, parse_math=False, fontsize=10)
        bottom.set(xlabel="w_o", ylabel="error reduction (%)")
        bottom.axhline(0, color="0.8", linewidth=1)
        for axes in top, bottom:
            if axes.get_legend_handles_labels()[0]:
                axes.legend()
    page.figure("weights", "Figures 4 and 5: accuracy and error reduction over w_o", figure)
    page.finding("The SPHMM beats the HMM", "5.1% to 3.8%", tasks, "w_o = 0.2", "HMM")
    page.finding("The SPHMM beats the PHMM", "4.5% to 3.8%", tasks, "w_o = 0.2", "w_o = 1")
    page.finding("The PHMM beats the HMM", "5.1% to 4.5%", tasks, "w_o = 1", "HMM")


if __name__ == "__main__":
    main("ogawa", measure, render)
