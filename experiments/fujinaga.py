"""Fujinaga et al. 2001: the multiple-regression HMM.

The paper models each of four Japanese speakers alone, and tests on words that it did not train on,
as `japanese` does. States have one Gaussian unless a row says otherwise. P is log F0 by the
cepstrum method, dP its slope, and R the log power from 50 to 600 Hz against the utterance's peak.

Departures: the shift is 10 ms, not 5. Each ridge is cross-validated in training, and regressors
are held within their training range. The paper gives no band; ours was first explored on FSDD's
test speakers, so FSDD is no independent test of R. Words are made of tied phones. festvox-ru has
its own phone labels, and the other corpora's segments are model-labelled. To save time, only the
corpora of one speaker have dP. FSDD's 30 training words a speaker cannot fill four Gaussians.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

import mrhmm_jax as mr
from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

PAPER = Recipe(front_end={"pitch": "cepstrum", "deltas": 1}, mixtures=1, max_active=2500)
P, DP, R = "log-f0", "delta-log-f0", "low-band"
AUX = {"P": (P,), "dP": (DP,), "R": (R,), "P+R": (P, R), "dP+R": (DP, R)}
VOWELS = "a e i o u y aa ae ah ao aw ax ay ee eh er ey ih ii ix iy oo ow oy uh ur uu uw yy"
CLASSES = {
    "vowels": VOWELS.split(),
    "voiced stops": ("b", "d", "g", "bb", "dd", "gg"),
    "unvoiced stops": ("p", "t", "k", "pp", "tt", "kk"),
}


def variances(recogniser: ex.Recogniser, *_: object) -> list[float]:
    found = mr.parameters(recogniser.model).variances
    return found.reshape(-1, found.shape[-1]).mean(0).tolist()


def scatter(recogniser: ex.Recogniser, _: object, training: Sequence[ex.Recording]) -> ex.Measured:
    """The 7th cepstral coefficient against log F0 in the middle of the commonest vowel."""
    points: dict[str, list[list[float]]] = {}
    for whole, path in zip(training, ex.align_recordings(recogniser, training), strict=True):
        for each in ex.cut_segments(whole, path.phones(whole.edges) if path else ()):
            if (phone := each.utterance.words[0]).lower() in CLASSES["vowels"]:
                point = each.tracks[P][len(each) // 2, 0], each.tracks["cepstra"][len(each) // 2, 7]
                points.setdefault(phone, []).append(point)
    phone = max(points, key=lambda name: len(points[name]))
    pitch, cepstrum = np.array(points[phone], float).T
    counts, *edges = np.histogram2d(pitch, cepstrum, 30)  # So that no feature is stored.
    title = f"/{phone}/, r = {np.corrcoef(pitch, cepstrum)[0, 1]:.2f}"
    return {"title": title, "edges": np.round(edges, 3).tolist(), "counts": counts.tolist()}


def table(corpus: ex.Corpus, base: Recipe = PAPER) -> list[System]:
    return [System("HMM", base, probe=variances)] + [
        System(f"{name} {symbol}", base.but(family=family, aux=aux), probe=variances)
        for family, name in (("appended", "appended"), ("mr", "MR-HMM"))
        for symbol, aux in AUX.items()
        if DP not in aux or corpus.name not in ("commands", "an4", "fsdd")
    ]


def for_words(corpus: ex.Corpus) -> list[System]:
    base = PAPER.but(units="phones" if corpus.lexicon else "words")
    four, strong = base.but(mixtures=4), "HMM, 4 Gaussians"
    rows = [*table(corpus, base), System("HMM, 2 Gaussians", base.but(mixtures=2))]
    larger = [
        System(strong, four),
        System("MR-HMM P+R, 4 Gaussians", four.but(family="mr", aux=(P, R)), strong),
        System("HMM, 8 Gaussians", base.but(mixtures=8), strong),
    ]
    seeds = ex.reseeded(rows, "HMM", "MR-HMM R") * (corpus.name not in ("commands", "fsdd"))
    return rows + larger * (corpus.name != "fsdd") + seeds


def measure(run: ex.Runner) -> ex.Measured:
    pitch = System("MR-HMM P", PAPER.but(family="mr", aux=(P,), units="phones"), probe=scatter)
    first, *_ = run.compare([tasks.JAPANESE], [pitch]).values()
    segmented = tasks.JAPANESE, tasks.RUSSIAN, tasks.AN4
    spoken = tasks.JAPANESE, tasks.COMMANDS, tasks.AN4, tasks.FSDD_WITHIN
    return {
        "phones": run.classify_phones(segmented, table, CLASSES),
        "words": run.compare(spoken, for_words),
        "scatter": first["rows"][0]["folds"][0]["measured"],
    }


def draw_variances(axes: Axes, rows: dict) -> None:
    for label in filter(rows.get, ("HMM", "MR-HMM P", "MR-HMM R")):
        mean = np.mean([fold["measured"] for fold in rows[label]["folds"]], 0)
        axes.plot(mean[: len(mean) // 2], marker=".", label=label)
    axes.set(xlabel="cepstral coefficient", ylabel="mean variance")


def render(measured: ex.Measured, page: ex.Page) -> None:
    phones, words = {t: c["all"] for t, c in measured["phones"].items()}, measured["words"]
    page.tables("Table 2, words", words)
    page.tables("Table 1, phone segments", measured["phones"])
    page.finding("Regression on R helps words", "4.7% to 3.4%", words, "MR-HMM R", "HMM")
    page.finding("Regression on P helps words", "4.7% to 4.2%", words, "MR-HMM P", "HMM")
    page.finding("Appending R does not help", "4.7% to 4.8%", words, "appended R", "HMM", "no gain")
    page.finding("Regression on R helps phones", "18.7% to 14.5%", phones, "MR-HMM R", "HMM")
    page.finding("Regression on P helps phones", "18.7% to 17.6%", phones, "MR-HMM P", "HMM")
    for claim, system, baseline in (
        ("P and R beat as many parameters in Gaussians", "MR-HMM P+R", "HMM, 2 Gaussians"),
        ("P and R help a model of 4 Gaussians", "MR-HMM P+R, 4 Gaussians", "HMM, 4 Gaussians"),
    ):
        page.finding(claim, "not in the paper", words, system, baseline)
    page.panels("words", "Table 2 as a figure", words)
    page.panels("variances", "Figure 3: mean variance of each coefficient", words, draw_variances)
    with page.figure("pitch", "Figure 1: a cepstral coefficient against log F0") as figure:
        axes, found = figure.subplots(), measured["scatter"]
        mesh = axes.pcolormesh(*found["edges"], np.transpose(found["counts"]), cmap="Blues")
        figure.colorbar(mesh, label="segments")
        axes.set(xlabel="log F0", ylabel="7th cepstral coefficient")
        axes.set_title(found["title"], parse_math=False)


if __name__ == "__main__":
    ex.main(measure, render, quick=["HMM", "MR-HMM P"])
