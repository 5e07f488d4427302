"""Stephenson et al. 2002: auxiliary variables in conditional mixtures.

The paper has phone models of 4 and 6 Gaussians a state on PhoneBook's isolated telephone words,
with the mean cepstrum subtracted. Its sizes, subtraction and stopping rule are kept. Six Gaussians
have as many parameters as four that regress. Pitch is SIFT's, and rate is mrate. The paper claims
no gain from observed pitch, so "pitch as a regressor helps" tests only a figure in its Table 1.

Departures: the speech is wide-band, `commands` has whole-word models, and `japanese` one speaker.
Means are each speaker's, since one short word's mean is mostly the word. Pitch is log F0,
interpolated through unvoiced frames, less the speaker's mean. Variances have a prior and a floor,
and each output has a ridge, chosen by evidence. The paper does not say how it coded pitch, so two
"bare" rows have F0 in hertz (0 where unvoiced), no prior and a floor 10,000 times lower. mrate is
rough on words of half a second.
"""

from functools import partial

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

FRONT_END = {"pitch": "sift", "normalise": "speaker", "normalise_aux": "speaker"}
PAPER = Recipe(
    front_end=FRONT_END, mixtures=4, tolerance=1e-3, max_active=2500, ridge_by="evidence"
)
BASELINE = System("baseline 4", PAPER)


def auxiliary(track: str, *kinds: str) -> list[System]:
    return [
        System(f"{kind}, {state}", PAPER.but(family=f"aux-{kind}", aux=(track,), hide=hide))
        for kind in kinds
        for state, hide in (("observed", False), ("hidden", True))
    ]


def with_pitch(corpus: ex.Corpus) -> list[System]:
    return [
        BASELINE,
        System("baseline 6", PAPER.but(mixtures=6)),
        *auxiliary("log-f0", "joint", "separate", "independent"),
        ex.strong_baseline(corpus)._replace(post_hoc=True),
    ]


def measure(run: ex.Runner) -> ex.Measured:
    bare = PAPER.but(variance_floor=1e-6, shrinkage=0.0)
    causes = [
        System(
            "independent, held-out ridge", PAPER.but(family="aux-independent", ridge_by="held-out")
        ),
        System("bare", bare, post_hoc=True),
        System(
            "bare, separate", bare.but(family="aux-separate", aux=("f0",)), "bare", post_hoc=True
        ),
    ]
    ridges = [
        System(f"MR-HMM, {rule}", Recipe("mr", ridge_by=rule), post_hoc=rule == "evidence")
        for rule in ("held-out", "evidence")
    ]
    compare, rate = partial(run.compare, repeats=3), auxiliary("mrate", "joint", "independent")
    return {
        "pitch": compare([tasks.COMMANDS, tasks.JAPANESE], with_pitch),
        "rate": compare([tasks.COMMANDS], [BASELINE, *rate]),
        "set-ups": compare([tasks.COMMANDS], [BASELINE, *causes]),
        "ridges": run.compare([tasks.FSDD_ACROSS], [System("HMM", Recipe()), *ridges]),
    }


def render(measured: ex.Measured, page: ex.Page) -> None:
    page.tables("Errors", measured)
    page.panels("errors", "Table 1 as changes from the baseline", measured["pitch"])
    four, six, joint = ("baseline 4", 5.9), ("baseline 6", 4.3), ("joint, observed", 48.9)
    regressor, main = "independent, observed", tasks.COMMANDS.title
    for words, track, (baseline, before), system, after, claim in (
        ("Hiding pitch repairs the joint model", "pitch", joint, "joint, hidden", 6.2, "gain"),
        ("Pitch in each state does harm", "pitch", four, "joint, observed", 48.9, "harm"),
        ("Appending pitch does harm", "pitch", four, "separate, observed", 60.5, "harm"),
        ("Pitch as a regressor helps ‡", "pitch", four, regressor, 5.3, "gain"),
        ("Regression does not beat 6 Gaussians", "pitch", six, regressor, 5.3, "no gain"),
        ("Hidden pitch does not help", "pitch", four, "independent, hidden", 6.0, "no gain"),
        ("Rate in each state does not help", "rate", four, "joint, observed", 6.0, "no gain"),
        ("Hidden rate helps ‡", "rate", four, "independent, hidden", 5.7, "gain"),
    ):
        compared = f"{before}% to {after}%", measured[track], system, baseline, claim
        headline = main if system == "joint, hidden" else None
        page.finding(words, *compared, size=after / before - 1, headline=headline)


if __name__ == "__main__":
    ex.main(measure, render, quick=["baseline 4", "independent, hidden"])
