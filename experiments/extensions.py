"""Beyond the papers: each part alone, and some together.

Each part is added to the corpus's strong baseline, with low-band power as the auxiliary track and
enrate as the rate. A row with several parts is set against the row without its last. Rows with
`adapted` use the test speaker's own audio, without its transcript. Training is not repeated, so the
intervals leave out its noise, and nothing here is judged.
"""

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import System, tasks

ALONE = "hmm", "mr", "variance", "network", "sphmm", "hm-hmm", "semi-tied", "adapted", "mmi"
COMPOSED = "semi-tied+adapted", "mr+adapted"


def systems(corpus: ex.Corpus) -> list[System]:
    base = ex.strong_baseline(corpus).recipe.but(rate="enrate")
    return [
        *(System(family, base.but(family=family)) for family in ALONE),
        System("mr, deltas only", base.but(family="mr", regress="deltas")),
        *(System(each, base.but(family=each), each.rpartition("+")[0]) for each in COMPOSED),
    ]


def measure(run: ex.Runner) -> ex.Measured:
    commands = tasks.COMMANDS._replace(title="commands, two folds of speakers", folds=2)
    return {"parts": run.compare([commands], systems)}


def render(measured: ex.Measured, page: ex.Page) -> None:
    page.tables("Errors", measured)
    page.panels("parts", "The parts as a figure", measured["parts"])


if __name__ == "__main__":
    ex.main(measure, render, quick=["hmm", "mr, deltas only"])
