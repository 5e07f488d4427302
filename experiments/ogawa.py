"""Ogawa and Kobayashi 2003: the smoothed partly hidden Markov model.

The paper trains demi-syllables on 20,414 Japanese sentences, over forty times any fold here.
States have one full-covariance Gaussian, and arcs take the printed form at w_t = 1. The lag is the
paper's 7. w_o = 1 is the PHMM. The row "SPHMM" takes the w_o of 0.2, 0.4 and 0.7 that does best on
held-out training speakers; the paper reports the best on its test set, 0.2. Seven Gaussians have
about as many parameters as the SPHMM. On AN4, four rows are repeated with no tuning, at the default
language weight of 10.

Departures: the units are tied phones (AN4 has a trigram of the training fold), or whole words for
`commands`. Covariances have priors, and each ridge is cross-validated in training.
"""

from matplotlib.axes import Axes

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

PAPER = Recipe(front_end={"deltas": 1}, covariance="full", mixtures=1, max_active=2500)
SMOOTHED = PAPER.but(family="sphmm")
WEIGHTS = 0.0, 0.2, 0.4, 0.7, 1.0


def weights(corpus: ex.Corpus) -> list[System]:
    rows = [
        System("HMM", PAPER),
        *(System(f"w_o = {weight:g}", SMOOTHED.but(output_weight=weight)) for weight in WEIGHTS),
        System("SPHMM", SMOOTHED, among=("output_weight", WEIGHTS[1:-1])),
        System("conditional", PAPER.but(family="conditional")),
        System("HMM, 7 Gaussians", PAPER.but(mixtures=7)),
    ]
    if corpus.name == "an4":
        untuned = [
            System(f"{label}, weight 10", recipe.but(language_weight=10.0), "HMM, weight 10")
            for label, recipe, *_ in rows
            if label in ("HMM", "w_o = 0.7", "w_o = 1", "HMM, 7 Gaussians")
        ]
        return [each for each in rows if each.label not in ("w_o = 0", "conditional")] + untuned
    return rows + ex.reseeded(rows, "HMM", "SPHMM") * (corpus.name == "japanese")


def measure(run: ex.Runner) -> ex.Measured:
    lags = [System(f"PHMM, lag {n}", SMOOTHED.but(output_weight=1.0, lag=n)) for n in (3, 7, 11)]
    return {
        "weights": run.compare([tasks.JAPANESE, tasks.COMMANDS, tasks.AN4], weights, "trigram"),
        "lags": run.compare([tasks.JAPANESE], [System("HMM", PAPER), *lags], "trigram"),
    }


def draw_weights(axes: Axes, rows: dict) -> None:
    shown = [weight for weight in WEIGHTS if f"w_o = {weight:g}" in rows]
    rates = [100 * rows[f"w_o = {weight:g}"]["error_rate"] for weight in shown]
    axes.plot(shown, rates, "o-", label="SPHMM")
    for label, style in ("HMM", "--"), ("HMM, 7 Gaussians", ":"):
        if label in rows:
            axes.axhline(100 * rows[label]["error_rate"], color="0.3", linestyle=style, label=label)
    axes.set(xlabel="w_o (1 is the PHMM)", ylabel="word errors (%)")


def render(measured: ex.Measured, page: ex.Page) -> None:
    found = measured["weights"]
    page.tables("The weight w_o", found)
    page.tables("The lag", measured["lags"])
    page.panels("weights", "Figures 4 and 5: errors over w_o", found, draw_weights)
    page.finding("The SPHMM beats the HMM", "5.1% to 3.8%", found, "SPHMM", "HMM")
    page.finding("The SPHMM beats the PHMM", "4.5% to 3.8%", found, "SPHMM", "w_o = 1")
    page.finding("The PHMM beats the HMM", "5.1% to 4.5%", found, "w_o = 1", "HMM")
    claim = "The SPHMM beats as many parameters in Gaussians"
    page.finding(claim, "not in the paper", found, "SPHMM", "HMM, 7 Gaussians")


if __name__ == "__main__":
    ex.main(measure, render, quick=["HMM", "w_o = 0.2"])
