"""What each part of `best` adds, on speakers held out of a corpus's training set.

    python -m benchmarks.parts [CORPUS [FOLDS]] [--lexicon FILE] [--one-fold] [--last ROWS]

Each row adds one part to the row above. All decode at one language weight.
"""

import argparse
import dataclasses
from pathlib import Path

from mrhmm_jax.cli.main import cache_compilations

PARTS = {
    "adapted, on deltas": {},
    "+ Viterbi training, tying again after fMLLR": {"realign": 2},
    "+ training on phrases": {"phrases": True},
    "+ contexts across words": {"cross_word": True},
    "+ places in the word": {"positions": True},
    "+ classes of phones, and more states": {"phone_classes": True},
    "+ spliced frames": {"splice": 4},
    "+ a finer spectrum": {"front_end": {"cepstra": 20, "filters": 32}},
    "+ pauses and pronunciations": {"habits": True},
    "+ fMLLR without silence": {"warp_silence": False},
}


def main() -> None:
    cache_compilations()
    from mrhmm_jax.experiments.columns import full_table
    from mrhmm_jax.speech.corpus.lexicon import read_lexicon
    from mrhmm_jax.speech.corpus.load import load_corpus
    from mrhmm_jax.speech.recipes.settings import Recipe
    from mrhmm_jax.speech.study.comparison import Study, System
    from mrhmm_jax.speech.study.splits import make_folds

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", nargs="?", default="an4")
    parser.add_argument("folds", nargs="?", type=int, default=2)
    parser.add_argument("--lexicon", type=Path)
    parser.add_argument("--one-fold", action="store_true", help="test on the first fold only")
    parser.add_argument("--last", type=int, default=len(PARTS), help="run only so many rows")
    options = parser.parse_args()
    corpus = load_corpus(options.corpus)
    training = tuple(dataclasses.replace(each, split=None) for each in corpus.train)
    lexicon = read_lexicon(options.lexicon) if options.lexicon else corpus.lexicon
    corpus = dataclasses.replace(corpus, utterances=training, lexicon=lexicon, use_lexicon=True)
    recipe, systems = Recipe("adapted", language_weight=14, max_active=2500), list[System]()
    for number, (label, part) in enumerate(PARTS.items()):
        recipe = recipe.but(**part)
        if number >= len(PARTS) - options.last:
            systems.append(System(label, recipe, systems[-1].label if systems else None))
    systems.append(System("all of them", recipe))
    folds = make_folds(corpus, "speakers", options.folds)[: 1 if options.one_fold else None]
    print(full_table(Study(corpus, folder=Path("build/parts")).compare(systems, folds)).markdown())


if __name__ == "__main__":
    main()
