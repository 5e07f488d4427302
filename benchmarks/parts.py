"""What each part of `best` adds, on speakers held out of a corpus's training set.

    python -m benchmarks.parts [CORPUS [FOLDS]] [--lexicon FILE]

Each row adds one part to the row above. All decode at one language weight.
"""

import argparse
from pathlib import Path

from mrhmm_jax.cli.main import cache_compilations

PARTS = {
    "adapted, on deltas": {},
    "+ best paths, tying again on warped frames": {"realign": 2},
    "+ training on phrases": {"phrases": True},
    "+ contexts across words": {"cross_word": True},
    "+ places in the word": {"positions": True},
    "+ classes of phones, and more states": {"phone_classes": True},
    "+ spliced frames": {"splice": 4},
    "+ a finer spectrum": {"front_end": {"cepstra": 20, "filters": 32}},
    "+ pauses and pronunciations": {"habits": True},
    "+ warps without silence": {"warp_silence": False},
}


def main() -> None:
    cache_compilations()
    from mrhmm_jax.experiments import Recipe, Runner, System, Task
    from mrhmm_jax.experiments.columns import full_table

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", nargs="?", default="an4")
    parser.add_argument("folds", nargs="?", type=int, default=2)
    parser.add_argument("--lexicon", type=Path)
    options = parser.parse_args()
    task = Task("held out", options.corpus, "speakers", options.folds, training_only=True)
    recipe, systems = Recipe("adapted", language_weight=14, max_active=2500), list[System]()
    for label, part in PARTS.items():
        recipe = recipe.but(**part)
        systems.append(System(label, recipe, systems[-1].label if systems else None))
    systems.append(System("all of them", recipe))
    runner = Runner(lexicon=options.lexicon, folder=Path("build/parts"))
    print(full_table(runner.compare([task], systems)[task.title]).markdown())


if __name__ == "__main__":
    main()
