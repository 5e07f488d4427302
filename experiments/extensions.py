"""Beyond the papers: each part alone, and some together.

Each part is added to two Gaussians a state, with low-band power as the auxiliary track and enrate
as the rate. A row with several parts is set against the row without its last. Rows with `adapted`
use the test speaker's own audio, without its transcript. To save time, AN4 has only some rows.
"""

from mrhmm_jax import experiments as ex
from mrhmm_jax.experiments import Recipe, System, tasks

BASE = Recipe(rate="enrate", mixtures=2, max_active=2500)
ALONE = "hmm", "mr", "variance", "network", "sphmm", "hm-hmm", "semi-tied", "adapted", "mmi"
COMPOSED = "semi-tied+adapted", "mr+adapted"
SLOW_ON_AN4 = "variance", "network", "sphmm", "hm-hmm", "mr+adapted"
SYSTEMS = [
    *(System(family, BASE.but(family=family)) for family in ALONE),
    System("mr, deltas only", BASE.but(family="mr", regress="deltas")),
    System("hmm, twice the Gaussians", BASE.but(mixtures=4)),
    *(System(family, BASE.but(family=family), family.rpartition("+")[0]) for family in COMPOSED),
]


def systems(corpus: ex.Corpus) -> list[System]:
    return [each for each in SYSTEMS if corpus.name != "an4" or each.label not in SLOW_ON_AN4]


def measure(run: ex.Runner) -> ex.Measured:
    commands = tasks.COMMANDS._replace(title="commands, two folds of speakers", folds=2)
    return {"parts": run.compare([commands, tasks.AN4_TRAINING], systems)}


def render(measured: ex.Measured, page: ex.Page) -> None:
    page.tables("Errors", measured)
    page.panels("parts", "The parts as a figure", measured["parts"])


if __name__ == "__main__":
    ex.main(measure, render, quick=["hmm", "mr, deltas only"])
