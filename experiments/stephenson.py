"""Stephenson et al. 2002: Tables 1 and 2."""

from functools import partial

from experiments.page import Page
from experiments.runner import FSDD_ACROSS, Measured, Runner, main
from mrhmm_jax.speech.study.comparison import System
from mrhmm_jax.speech.study.recipe import Recipe

PAPER = Recipe(front_end={"pitch": "sift"}, mixtures=4, tolerance=1e-3)
BASELINES = [System("baseline 4", PAPER), System("baseline 6", PAPER.but(mixtures=6))]
TRACKS = {"pitch": "log-f0", "rate": "mrate"}


def systems(track: str) -> list[System]:
    return BASELINES + [
        System(
            f"{kind}, {state}",
            PAPER.but(family=f"aux-{kind}", aux=(track,), hide=state == "hidden"),
        )
        for kind in ("joint", "separate", "independent")
        for state in ("observed", "hidden")
    ]


def measure(run: Runner) -> Measured:
    quick = "baseline 4", "independent, observed", "independent, hidden"
    return {
        name: {
            task.title: run.compare(task, run.some(systems(track), *quick))
            for task in run.tasks(FSDD_ACROSS)
        }
        for name, track in TRACKS.items()
    }


def render(measured: Measured, page: Page) -> None:
    page.introduce(
        "Stephenson et al. 2002: auxiliary variables in conditional mixtures",
        """The paper has phone models on PhoneBook's telephone speech; here whole words have 8
        states, with the paper's 4 and 6 Gaussians a state and its stopping rule. Pitch is SIFT's
        log F0, interpolated through unvoiced frames, and rate is mrate, which is rough on words of
        half a second.""",
    )
    pitch, rate = measured["pitch"], measured["rate"]
    page.error_tables("Table 1, pitch", pitch)
    page.error_tables("Table 2, rate", rate)
    null = partial(page.finding, claim="no gain")
    null(
        "Pitch in each state does not help", "5.9% to 48.9%", pitch, "joint, observed", "baseline 4"
    )
    null(
        "Pitch as a regressor does not beat as many parameters in Gaussians",
        "4.3% to 5.3%",
        pitch,
        "independent, observed",
        "baseline 6",
    )
    null("Hidden pitch does not help", "5.9% to 6.0%", pitch, "independent, hidden", "baseline 4")
    null("Rate does not help", "5.9% to 6.0%", rate, "joint, observed", "baseline 4")
    page.finding(
        "Hiding pitch repairs the joint model",
        "48.9% to 6.2%",
        pitch,
        "joint, hidden",
        "joint, observed",
    )
    page.error_bars(
        "errors",
        "Tables 1 and 2 as a figure",
        {f"{name}: {task}": results for name in TRACKS for task, results in measured[name].items()},
    )


if __name__ == "__main__":
    main("stephenson", measure, render)
