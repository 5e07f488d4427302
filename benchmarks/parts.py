"""What each part of `best` adds, on speakers held out of a corpus's training set.

    python -m benchmarks.parts [CORPUS [FOLDS]]

Each row adds one part to the row above. All decode at one language weight.
"""

import dataclasses
import sys
from pathlib import Path

from mrhmm_jax.cli.main import cache_compilations

PARTS = {
    "adapted, on deltas": {},
    "+ training on phrases": {"phrases": True},
    "+ contexts across words": {"cross_word": True},
    "+ places in the word": {"positions": True},
    "+ spliced frames": {"splice": 3},
    "+ pauses and pronunciations": {"habits": True},
    "+ warps without silence": {"warp_silence": False},
}


def main() -> None:
    cache_compilations()
    from mrhmm_jax.speech.corpus.load import load_corpus
    from mrhmm_jax.speech.study.comparison import Study, System
    from mrhmm_jax.speech.study.recipe import Recipe
    from mrhmm_jax.speech.study.splits import make_folds
    from mrhmm_jax.speech.study.tables import error_table

    corpus = load_corpus(sys.argv[1] if sys.argv[1:] else "an4")
    training = [dataclasses.replace(each, split=None) for each in corpus.train]
    corpus = dataclasses.replace(corpus, utterances=training)
    recipe, systems = Recipe("adapted", language_weight=14, max_active=2500), list[System]()
    for label, part in PARTS.items():
        recipe = recipe.but(**part)
        systems.append(System(label, recipe, systems[-1].label if systems else None))
    folds = make_folds(corpus, "speakers", int(sys.argv[2]) if sys.argv[2:] else 2)
    print(error_table(Study(corpus, folder=Path("build/parts")).compare(systems, folds)).markdown())


if __name__ == "__main__":
    main()
