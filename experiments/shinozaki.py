"""Shinozaki and Furui 2003: Figures 8 and 9, Tables 2 and 3."""

import numpy as np
from matplotlib.figure import Figure

from experiments.page import Page, rows_of
from experiments.runner import AN4_ACROSS, FSDD_WITHIN, Measured, Runner, main
from mrhmm_jax.speech.recognition.decoding import Listener, align_recordings
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import measure as measure_tracks
from mrhmm_jax.speech.recognition.scoring import count_errors
from mrhmm_jax.speech.study.comparison import System
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.tables import ERROR_HEADER, Table, error_cells, percent, row_name

FIVE_MODELS = "BASE", "REG oracle", "HM-MW 4 oracle", "HM-TRP 4 oracle", "HM-HMM 4 oracle"


def lists_and_rates(recogniser: Recogniser, listener: Listener, _: object) -> Measured:
    """The fewest errors that rescoring could reach, and how the rates follow the aligned one."""
    utterances = [each.utterance for each in listener.recordings]
    lists = listener.recognise(recogniser, recogniser.decoding.nbest)
    fewest = [
        min(
            (count_errors(said.words, entry.words).errors for entry in ranking),
            default=len(said.words),
        )
        for said, ranking in zip(utterances, lists, strict=True)
    ]
    signals = measure_tracks(utterances, recogniser.front_end, ["enrate", "mrate"])[0]
    by_frame, by_utterance = [], []
    for each, found in zip(signals, align_recordings(recogniser, listener.recordings), strict=True):
        if found:
            by_frame.append(np.hstack([found.rate(), each.tracks["enrate"], each.tracks["mrate"]]))
            by_utterance.append(by_frame[-1].mean(0))
    return {
        "fewest_errors": sum(fewest),
        "by_frame": np.corrcoef(np.vstack(by_frame).T)[0, 1:].tolist(),
        "by_utterance": np.corrcoef(np.transpose(by_utterance))[0, 1:].tolist(),
    }


def systems(base: Recipe) -> list[System]:
    rows = [System("BASE", base, probe=lists_and_rates)]
    rows += [
        System(f"{name.upper()} 4 oracle", base.but(family=name, modes=4, rate="oracle"))
        for name in ("hm-mw", "hm-trp")
    ]
    for rate in "oracle", "hyp", "enrate":
        rows.append(System(f"REG {rate}", base.but(family="rate-reg", rate=rate)))
        rows += [
            System(f"HM-HMM {modes} {rate}", base.but(family="hm-hmm", modes=modes, rate=rate))
            for modes in (3, 4)
        ]
    return rows


def measure(run: Runner) -> Measured:
    tasks = {}
    for task in run.tasks(FSDD_WITHIN, AN4_ACROSS):
        # With few takes the variances stay as they were, as for the paper's one speaker.
        small = {"mixtures": 2, "freeze_variances": True}
        large = {"mixtures": 4, "nbest": 20, "beam": 150.0}
        base = Recipe(tied_states=0, **small if run.corpus(task.corpus).isolated else large)
        tasks[task.title] = run.compare(
            task, run.some(systems(base), "BASE", "HM-HMM 3 hyp"), "bigram"
        )
    return {"tasks": tasks}


def render(measured: Measured, page: Page) -> None:
    page.introduce(
        "Shinozaki and Furui 2003: the hidden-mode HMM",
        """The paper has spontaneous meetings and lectures, 28 or 64 Gaussians a state and ten
        iterations. AN4 is short, carefully spoken letters and numbers: monophones of 4 Gaussians
        rescore 20-best lists of a bigram estimated from the training fold. FSDD has whole words of
        2 Gaussians a state, and its list is the ten digits. Every model gets four iterations from
        the same baseline. ORACLE rates come from the true transcript, so they see the answer.
        The first pass has a beam of 150, which is narrower than the default.""",
    )
    tasks = measured["tasks"]
    figure = Figure(figsize=(5.5 * len(tasks), 3.4), layout="constrained")
    for axes, (task, results) in zip(
        figure.subplots(1, len(tasks), squeeze=False)[0], tasks.items(), strict=True
    ):
        rows = rows_of(results)
        lines = [
            [
                row_name(row),
                percent(row["correctness"]),
                percent(row["accuracy"]),
                *error_cells(row),
            ]
            for row in rows.values()
        ]
        page.table(
            f"Tables 2 and 3: {task}",
            Table(["system", "correctness", "accuracy", *ERROR_HEADER], lines),
        )
        folds = [fold["measured"] for fold in rows["BASE"]["folds"]]
        fewest, total = sum(fold["fewest_errors"] for fold in folds), rows["BASE"]["total"]
        page.text(
            f"The best choice from each list leaves {fewest} errors ({percent(fewest / total)})."
        )
        correlations = [
            [
                unit.replace("_", " "),
                *(f"{r:.2f}" for r in np.mean([fold[unit] for fold in folds], 0)),
            ]
            for unit in ("by_frame", "by_utterance")
        ]
        page.table(
            f"Correlation with the aligned rate: {task}",
            Table(["", "enrate", "mrate"], correlations),
        )
        shown = [label for label in FIVE_MODELS if label in rows]
        for name, marker in ("correctness", "o"), ("accuracy", "x"):
            values = [100 * rows[label][name] for label in shown]
            axes.plot([label.split()[0] for label in shown], values, marker, label=name)
        axes.set(ylabel="%")
        axes.set_title(f"{task}\nORACLE rate: sees the answer", parse_math=False, fontsize=10)
        axes.legend()
    page.figure("models", "Figures 8 and 9: the five models", figure)
    page.finding(
        "HM-HMM helps with the ORACLE rate, which sees the answer",
        "51.5% to 49.5%",
        tasks,
        "HM-HMM 4 oracle",
        "BASE",
    )
    page.finding("HM-HMM helps with the HYP rate", "51.5% to 50.3%", tasks, "HM-HMM 4 hyp", "BASE")
    page.finding("HM-HMM helps with enrate", "51.5% to 51.2%", tasks, "HM-HMM 3 enrate", "BASE")
    page.finding(
        "HM-HMM beats REG (ORACLE)", "50.7% to 49.5%", tasks, "HM-HMM 4 oracle", "REG oracle"
    )


if __name__ == "__main__":
    main("shinozaki", measure, render)
