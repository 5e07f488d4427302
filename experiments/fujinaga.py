"""Fujinaga et al. 2001: the multiple-regression HMM.

The paper models each of four Japanese speakers alone, and tests on words that it did not train on,
as the two voices of `japanese` do. States have one Gaussian. P is log F0 by the cepstrum method,
and R the log power from 50 to 600 Hz against the utterance's peak. P's slope is left out.

Departures: the shift is 10 ms, not 5, and each speaker's mean cepstrum is removed. Variances have
a prior, each output has a ridge chosen by evidence, and regressors are held within their training
range. The paper gives no band; ours was chosen on FSDD. It has 406 tied states; the woman has 250,
and the man, with about a quarter of her words, has monophones. The phone segments are
model-labelled. `commands` has whole words, and asks whether the gain survives new speakers.
"""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

import mrhmm_jax as mr
from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

FRONT_END = {"pitch": "cepstrum", "deltas": 1, "normalise": "speaker"}
PAPER = Recipe(front_end=FRONT_END, mixtures=1, max_active=2500, ridge_by="evidence")
P, R = "log-f0", "low-band"
AUX = {"P": (P,), "R": (R,), "P+R": (P, R)}
CLASSES = {"vowels": set("aeiou"), "voiced stops": set("bdg"), "unvoiced stops": set("ptk")}
JUDGED = "HMM", "appended R", "MR-HMM P", "MR-HMM R", "MR-HMM P+R"


def variances(recogniser: ex.Recogniser, *_: object) -> list[float]:
    found = mr.parameters(recogniser.model).variances
    return found.reshape(-1, found.shape[-1]).mean(0).tolist()


TABLE = [System("HMM", PAPER, probe=variances)] + [
    System(f"{name} {symbol}", PAPER.but(family=family, aux=aux), probe=variances)
    for family, name in (("appended", "appended"), ("mr", "MR-HMM"))
    for symbol, aux in AUX.items()
]


def for_words(corpus: ex.Corpus) -> list[System]:
    """With one speaker, as in the paper, all of its rows. Otherwise those that are judged."""
    strong = ex.strong_baseline(corpus)._replace(post_hoc=True)
    cepstrum = FRONT_END | {"deltas": 2}
    regressing = strong.recipe.but(family="mr", aux=(P, R), ridge_by="evidence", front_end=cepstrum)
    return [
        *(each for each in TABLE if len(corpus.speakers) == 1 or each.label in JUDGED),
        System("HMM, 2 Gaussians", PAPER.but(mixtures=2)),
        strong,
        System("strong, with P+R", regressing, strong.label, post_hoc=True),
    ]


def measure(run: ex.Runner) -> ex.Measured:
    voices = tasks.JAPANESE, tasks.JAPANESE_MAN
    return {
        "words": run.compare([*voices, tasks.COMMANDS], for_words, repeats=3),
        "phones": run.classify_phones(voices, TABLE, CLASSES, repeats=3),
    }


def draw_variances(axes: Axes, rows: dict) -> None:
    for label in filter(rows.get, ("MR-HMM P", "MR-HMM R")):
        pairs = zip(rows[label]["folds"], rows["HMM"]["folds"], strict=True)
        shares = np.array([np.divide(new["measured"], old["measured"]) for new, old in pairs])
        shares = 100 * shares[:, : shares.shape[1] // 2]
        axes.plot(shares.mean(0), marker=".", label=label)
        axes.fill_between(range(shares.shape[1]), shares.min(0), shares.max(0), alpha=0.25)
    axes.set(xlabel="cepstral coefficient", ylabel="variance, % of the HMM's")


def render(measured: ex.Measured, page: ex.Page) -> None:
    phones, words = {t: c["all"] for t, c in measured["phones"].items()}, measured["words"]
    page.tables("Table 2, words", words)
    page.tables("Table 1, phone segments", measured["phones"])
    page.panels(
        "variances", "Figure 3: mean variances, with the folds' range", words, draw_variances
    )
    finding, main = partial(page.finding, baseline="HMM"), tasks.JAPANESE.title
    finding("R helps words", "4.7% to 3.4%", words, "MR-HMM R", size=-0.23, headline=main)
    finding("P helps words", "4.7% to 4.2%", words, "MR-HMM P", size=-0.086)
    null = partial(finding, claim="no gain", size=0.029)
    null("Appending R does not help", "4.7% to 4.8%", words, "appended R")
    finding("R helps phones", "18.7% to 14.5%", phones, "MR-HMM R", size=-0.216)
    finding("P helps phones", "18.7% to 17.6%", phones, "MR-HMM P", size=-0.059)
    ours = partial(page.finding, published="not in the paper", tasks=words)
    ours("P and R beat their size in Gaussians", system="MR-HMM P+R", baseline="HMM, 2 Gaussians")
    ours("P and R help the strong baseline", system="strong, with P+R", baseline="strong baseline")


if __name__ == "__main__":
    ex.main(measure, render, quick=["HMM", "MR-HMM P"])
