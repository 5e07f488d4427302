"""Shinozaki and Furui 2003: the hidden-mode HMM.

As in the paper's lecture task, monophones with deltas are trained for ten iterations on some
speakers and tested on others. The number of Gaussians is chosen for accuracy, and every model
rescores lists of 100 from a bigram first pass. ORACLE rates come from the true transcript, so they
see the answer; HYP rates come from the first pass's best hypothesis.

Departures: the lectures are Korean, and the words are syllables. Training has 32 minutes, not 116,
and the bigram has only their transcripts. The first pass chooses its Gaussians and its language
weights on held-out training speakers, and every row that rescores takes the same. Covariances have
a prior, and REG has a ridge, chosen by evidence.
"""

from collections.abc import Sequence

import numpy as np

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

PAPER = Recipe(front_end={"deltas": 1}, tied_states=0, iterations=10, afresh=True)
PAPER = PAPER.but(nbest=100, max_active=300, ridge_by="evidence")
RATES = {"hyp": "HYP", "enrate": "enrate", "oracle": "ORACLE, which sees the answer"}
# Table 3's error rates: BASE's, and for each rate the better number of modes, HM-HMM's and REG's.
BASE, TABLE_3 = 51.5, {"hyp": (4, 50.3, 51.0), "enrate": (3, 51.2, 51.4), "oracle": (4, 49.5, 50.7)}


def room(
    recogniser: ex.Recogniser, decoder: ex.MultiPassDecoder, training: Sequence[ex.Recording]
) -> ex.Measured:
    """What rescoring could reach, how well the training speech fits, and how good enrate is."""

    def fewest_errors(decoder: ex.MultiPassDecoder, nbest: int) -> float:
        said = [each.utterance.words for each in decoder.recordings]
        lists = ([e.words for e in own] or [()] for own in decoder.recognise(recogniser, nbest))
        pairs = zip(said, lists, strict=True)
        errors = sum(min(ex.count_errors(one, e).errors for e in own) for one, own in pairs)
        return 100 * errors / sum(map(len, said))

    tracks = ex.measure_tracks([e.utterance for e in training], recogniser.front_end, ["enrate"])[0]
    pairs = zip(tracks, ex.align_recordings(recogniser, training), strict=True)
    rates = np.vstack([np.hstack([path.rate(), e.tracks["enrate"]]) for e, path in pairs if path])
    return {
        "best of the lists, %": fewest_errors(decoder, PAPER.nbest),
        "training errors, %": fewest_errors(ex.MultiPassDecoder(training[::4]), 1),
        "r of enrate with ORACLE": np.corrcoef(rates.T)[0, 1],
    }


def systems() -> list[System]:
    recipes = {"BASE": PAPER.but(rescore=True)}
    for rate in RATES:
        recipes[f"REG {rate}"] = PAPER.but(family="rate-reg", rate=rate)
        for modes in 3, 4:
            recipes[f"HM-HMM {modes} {rate}"] = PAPER.but(family="hm-hmm", modes=modes, rate=rate)
    return [
        System("first pass", PAPER, "BASE", probe=room, among=("mixtures", (4, 8, 16))),
        *(System(label, own, "BASE", tuned_as="first pass") for label, own in recipes.items()),
    ]


def measure(run: ex.Runner) -> ex.Measured:
    return {"tasks": run.compare([tasks.LECTURES], systems(), "bigram", repeats=3)}


def render(measured: ex.Measured, page: ex.Page) -> None:
    found = measured["tasks"]
    page.tables("Table 3", found)
    page.panels("models", "Table 3 as changes from BASE", found)
    for rate, (modes, hidden, regression) in TABLE_3.items():
        system, using = f"HM-HMM {modes} {rate}", f"with {RATES[rate]}"
        for words, baseline, before, headline in (
            (f"HM-HMM helps {using}", "BASE", BASE, tasks.LECTURES.title * (rate == "hyp")),
            (f"HM-HMM beats REG {using}", f"REG {rate}", regression, None),
        ):
            published, size = f"{before}% to {hidden}%", hidden / before - 1
            page.finding(words, published, found, system, baseline, size=size, headline=headline)


if __name__ == "__main__":
    ex.main(measure, render, quick=["first pass", "BASE", "HM-HMM 4 hyp"])
