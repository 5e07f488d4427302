"""Shinozaki and Furui 2003: the hidden-mode HMM.

The paper has spontaneous meetings and lectures, 28 or 64 Gaussians a state and ten iterations.
ORACLE rates come from the true transcript, so they see the answer; HYP rates from a first pass.
With one speaker's few takes (FSDD), every model keeps the baseline's variances, as in the paper.

Departures: all speech here is read. On AN4, monophones of 8 Gaussians rescore 20-best lists from
a bigram of the training fold. `commands` has whole words of 4 Gaussians and FSDD of 2, and their
list is the ten words. Every model gets four iterations from the same baseline. A mode adds few
parameters, so BASE is the baseline of equal size. REG's ridge is cross-validated in training.
"""

import numpy as np
from matplotlib.axes import Axes

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

FIVE_MODELS = "BASE", "REG oracle", "HM-MW 4 oracle", "HM-TRP 4 oracle", "HM-HMM 4 oracle"
SIZES = {"fsdd": {"mixtures": 2, "freeze_variances": True}, "an4": {"mixtures": 8}}


def lists_and_rates(recogniser: ex.Recogniser, listener: ex.Listener, _: object) -> ex.Measured:
    """The fewest errors that rescoring could reach, and how the rates follow the aligned one."""
    said = [each.utterance for each in listener.recordings]
    fewest = sum(
        min(ex.count_errors(one.words, words).errors for words in [(), *(e.words for e in ranking)])
        for one, ranking in zip(said, listener.recognise(recogniser, 20), strict=True)
    )
    signals = ex.measure_tracks(said, recogniser.front_end, ["enrate", "mrate"])[0]
    pairs = zip(signals, ex.align_recordings(recogniser, listener.recordings), strict=True)
    rates = [np.hstack([p.rate(), s.tracks["enrate"], s.tracks["mrate"]]) for s, p in pairs if p]
    return {
        "best of the lists, %": 100 * fewest / sum(len(one.words) for one in said),
        "r of enrate, by frame": np.corrcoef(np.vstack(rates).T)[0, 1],
        "r of mrate, by utterance": np.corrcoef(np.transpose([e.mean(0) for e in rates]))[0, 2],
    }


def systems(corpus: ex.Corpus) -> list[System]:
    size = SIZES.get(corpus.name, {"mixtures": 4})
    base = Recipe(tied_states=0, nbest=20, max_active=2500, modes=4, **size)
    rows = [System("BASE", base, probe=lists_and_rates)]
    rows += [
        System(f"{name.upper()} 4 oracle", base.but(family=name, rate="oracle"))
        for name in ("hm-mw", "hm-trp")
    ]
    for rate, counts in ("oracle", (3, 4)), ("hyp", (3, 4)), ("enrate", (3,)):
        rows.append(System(f"REG {rate}", base.but(family="rate-reg", rate=rate)))
        rows += [
            System(f"HM-HMM {modes} {rate}", base.but(family="hm-hmm", modes=modes, rate=rate))
            for modes in counts
        ]
    rows.append(System("BASE, twice the Gaussians", base.but(mixtures=2 * base.mixtures)))
    return rows + ex.reseeded(rows, "BASE", "HM-HMM 4 hyp") * (not corpus.isolated)


def measure(run: ex.Runner) -> ex.Measured:
    return {"tasks": run.compare([tasks.AN4, tasks.COMMANDS, tasks.FSDD_WITHIN], systems, "bigram")}


def draw_models(axes: Axes, rows: dict) -> None:
    shown = list(filter(rows.get, FIVE_MODELS))
    for name, marker in ("correctness", "o"), ("accuracy", "x"):
        values = [100 * rows[label][name] for label in shown]
        axes.plot([label.split()[0] for label in shown], values, marker, label=name)
    axes.set(ylabel="%", xlabel="with the ORACLE rate, which sees the answer")


def render(measured: ex.Measured, page: ex.Page) -> None:
    found = measured["tasks"]
    page.tables("Tables 2 and 3", found)
    page.panels("models", "Figures 8 and 9: the five models", found, draw_models)
    page.finding("HM-HMM helps with the HYP rate", "51.5% to 50.3%", found, "HM-HMM 4 hyp", "BASE")
    page.finding("HM-HMM helps with enrate", "51.5% to 51.2%", found, "HM-HMM 3 enrate", "BASE")
    oracle, sees = "HM-HMM 4 oracle", "the ORACLE rate, which sees the answer"
    page.finding(f"HM-HMM helps with {sees}", "51.5% to 49.5%", found, oracle, "BASE")
    page.finding(f"HM-HMM beats REG with {sees}", "50.7% to 49.5%", found, oracle, "REG oracle")


if __name__ == "__main__":
    ex.main(measure, render, quick=["BASE", "HM-HMM 3 hyp"])
