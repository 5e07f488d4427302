"""Stephenson et al. 2002: auxiliary variables in conditional mixtures.

The paper has phone models of 4 and 6 Gaussians a state on PhoneBook's isolated telephone words,
with the mean cepstrum subtracted. Its sizes, subtraction and stopping rule are kept. Six Gaussians
have as many parameters as four that regress. Pitch is SIFT's, and rate is mrate.

Departures: `commands` and FSDD have whole-word models. Means are each speaker's, since one short
word's mean is mostly the word. Pitch is log F0, interpolated through unvoiced frames, less the
speaker's mean. Each ridge is cross-validated in training, and variances have a floor. The paper
gives no coding of pitch, ridge or floor, so further rows try F0 in hertz (0 where unvoiced), a
ridge of 1, and a floor 10,000 times lower. mrate is rough on words of half a second.
"""

from functools import partial

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

FRONT_END = {"pitch": "sift", "normalise": "speaker", "normalise_aux": "speaker"}
PAPER = Recipe(front_end=FRONT_END, mixtures=4, tolerance=1e-3, max_active=2500)


def systems(track: str) -> list[System]:
    return [System("baseline 4", PAPER), System("baseline 6", PAPER.but(mixtures=6))] + [
        System(f"{kind}, {state}", PAPER.but(family=f"aux-{kind}", aux=(track,), hide=hide))
        for kind in ("joint", "separate", "independent")
        for state, hide in (("observed", False), ("hidden", True))
    ]


def with_pitch(corpus: ex.Corpus) -> list[System]:
    hertz, low = PAPER.but(family="aux-separate", aux=("f0",)), "baseline 4, low floor"
    rows = [
        *systems("log-f0"),
        System("independent, ridge 1", PAPER.but(family="aux-independent", ridge=1.0)),
        System("independent, hertz, ridge 1", hertz.but(family="aux-independent", ridge=1.0)),
        System("separate, hertz", hertz),
        System(low, PAPER.but(variance_floor=1e-6)),
        System("separate, hertz, low floor", hertz.but(variance_floor=1e-6), low),
    ]
    return rows + ex.reseeded(rows, "baseline 4", "joint, observed") * (corpus.name == "commands")


def measure(run: ex.Runner) -> ex.Measured:
    return {
        "pitch": run.compare([tasks.COMMANDS, tasks.JAPANESE, tasks.FSDD_ACROSS], with_pitch),
        "rate": run.compare([tasks.COMMANDS, tasks.JAPANESE], systems("mrate")),
    }


def render(measured: ex.Measured, page: ex.Page) -> None:
    pitch, rate = measured["pitch"], measured["rate"]
    page.tables("Table 1, pitch", pitch)
    page.tables("Table 2, rate", rate)
    null = partial(page.finding, baseline="baseline 4", claim="no gain")
    null("Pitch in each state does not help", "5.9% to 48.9%", pitch, "joint, observed")
    null("Appending pitch does not help", "5.9% to 60.5%", pitch, "separate, observed")
    claim = "Pitch as a regressor does not beat as many parameters in Gaussians"
    null(claim, "4.3% to 5.3%", pitch, "independent, observed", baseline="baseline 6")
    null("Hidden pitch does not help", "5.9% to 6.0%", pitch, "independent, hidden")
    null("Rate does not help", "5.9% to 6.0%", rate, "joint, observed")
    claim = "Hiding pitch repairs the joint model"
    page.finding(claim, "48.9% to 6.2%", pitch, "joint, hidden", "joint, observed")
    both = {
        f"{name}: {t}": each for name in ("pitch", "rate") for t, each in measured[name].items()
    }
    page.panels("errors", "Tables 1 and 2 as a figure", both)


if __name__ == "__main__":
    ex.main(measure, render, quick=["baseline 4", "independent, hidden"])
