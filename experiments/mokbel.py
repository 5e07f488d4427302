"""Mokbel et al. 1997: Figure 1, and the three estimates of the Jacobian beside an exact warp."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import mrhmm_jax as mr
from experiments.page import Page
from experiments.runner import FSDD_ACROSS, Measured, Runner, main
from mrhmm_jax.speech.frontend.filter_banks import all_pass_warp
from mrhmm_jax.speech.recognition.decoding import best_words, recognise
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.scoring import count_errors
from mrhmm_jax.speech.study.comparison import System
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.tables import ERROR_HEADER, Table, error_cells, percent


def in_training(recogniser: Recogniser, _: object, training: Sequence[Recording]) -> Measured:
    heard = map(best_words, recognise(recogniser, training))
    counts = sum(map(count_errors, (each.utterance.words for each in training), heard))
    moved = (
        np.mean(mr.chosen_representations(recogniser.model) > 0) if recogniser.inputs.aux else None
    )
    return {"errors": counts.errors, "total": counts.total, "linear": moved}


WARPED = Recipe("warped", scales=("linear",))
SYSTEMS = [
    System("HMM", Recipe()),
    System("HMM, log first", Recipe(jacobian="pseudo-inverse")),
    System("pseudo-inverse", WARPED.but(jacobian="pseudo-inverse"), "HMM, log first"),
    System("regression by cell", WARPED.but(jacobian="regression")),
    System("covariance by cell", WARPED.but(jacobian="covariance")),
    System("exact warp", WARPED),
    System("HMM, 3 Gaussians", Recipe(mixtures=3)),
]


def measure(run: Runner) -> Measured:
    systems = run.some(
        [each._replace(probe=in_training) for each in SYSTEMS], "HMM", "covariance by cell"
    )
    return {"tasks": {task.title: run.compare(task, systems) for task in run.tasks(FSDD_ACROSS)}}


def render(measured: Measured, page: Page) -> None:
    page.introduce(
        "Mokbel et al. 1997: state-dependent spectral representations",
        """The paper has digits over fixed and mobile telephones, and prints no error rates. As
        there, each state chooses between mel and linear cepstra. The pseudo-inverse needs the
        filter bank applied after the logarithm, so it has a baseline of its own ("log first"). The
        exact warp is not in the paper.
        Small determinants are a bonus in the paper's equation 2, so here they send states to the
        linear cepstra, where the paper found that they kept every state out.""",
    )
    tasks = measured["tasks"]
    for task, results in tasks.items():
        lines = []
        for row in results["rows"]:
            folds = [fold["measured"] for fold in row["folds"]]
            training = sum(fold["errors"] for fold in folds) / sum(fold["total"] for fold in folds)
            linear = (
                None if folds[0]["linear"] is None else np.mean([fold["linear"] for fold in folds])
            )
            lines.append(
                [
                    row["label"],
                    percent(training),
                    *error_cells(row),
                    percent(linear),
                    f"{row['parameters']:,}",
                ]
            )
        page.table(
            task,
            Table(["system", "training", *ERROR_HEADER, "states in linear", "parameters"], lines),
        )
    page.finding(
        "One regression matrix does not help",
        "no change",
        tasks,
        "pseudo-inverse",
        "HMM, log first",
        "no gain",
    )
    page.finding(
        "Regression by cell does not help",
        "no state leaves mel",
        tasks,
        "regression by cell",
        "HMM",
        "no gain",
    )
    page.finding(
        "Covariance matching does not help in testing",
        "gain in training only",
        tasks,
        "covariance by cell",
        "HMM",
        "no gain",
    )
    page.finding("An exact warp helps", "not in the paper", tasks, "exact warp", "HMM")
    figure = Figure(figsize=(5.2, 4), layout="constrained")
    axes, frequency = figure.subplots(), np.linspace(0, 0.5, 200)
    for alpha in 0.8, 0.6, 0.4, 0.2, 0, -0.2, -0.4, -0.6, -0.8:
        axes.plot(
            frequency, all_pass_warp(2 * np.pi * frequency, alpha) / (2 * np.pi), label=f"{alpha:g}"
        )
    axes.set(xlabel="frequency / sample rate", ylabel="warped frequency / sample rate")
    figure.legend(title="alpha", loc="outside right center")
    page.figure("warp", "Figure 1: the bilinear frequency warp", figure)


if __name__ == "__main__":
    main("mokbel", measure, render)
