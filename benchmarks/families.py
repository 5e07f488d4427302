"""One EM iteration of every family beside the plain HMM, on AN4's training set.

    python -m benchmarks.families [FAMILY ...]

Each family starts from the same 102 states of 2 diagonal Gaussians. The first fit compiles; the
time is that of a second fit of two iterations, halved.
"""

import sys
import time

from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.recognition.training import reestimate
from mrhmm_jax.speech.study.comparison import Study
from mrhmm_jax.speech.study.defaults import for_corpus
from mrhmm_jax.speech.study.families import STEPS, inputs_of, steps_of
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.splits import Fold
from mrhmm_jax.speech.study.stages import Stages
from mrhmm_jax.speech.study.tables import Table


def main() -> None:
    corpus = load_corpus("an4")
    base, study = Recipe(tied_states=0, mixtures=2, iterations=1, rate="enrate"), Study(corpus)
    names = dict.fromkeys(["hmm", *(sys.argv[1:] or [name for name in STEPS if name != "mmi"])])
    recipes = {name: for_corpus(base.but(family=name), corpus) for name in names}
    if "warped" in recipes:
        recipes["warped, by cell"] = recipes["warped"].but(
            jacobian="covariance", scales=("linear",)
        )
    recordings = list(study.recordings(list(recipes.values()), [Fold(corpus.train, ())]).values())
    assert corpus.lexicon is not None
    stages = Stages(recipes["hmm"], corpus.lexicon, recordings, study.stash, lambda message: None)
    rows, seconds = [], {}
    for name, recipe in recipes.items():
        model = stages.trained(recipe, steps_of(recipe)).model
        data, started = stages.data(inputs_of(recipe, steps_of(recipe))), time.perf_counter()
        reestimate(model, data, 2)
        seconds[name] = (time.perf_counter() - started) / 2
        ratio = seconds[name] / seconds["hmm"]
        rows.append([name, f"{seconds[name]:.2f}", f"{ratio:.1f}", f"{model.parameter_count():,}"])
        print(*rows[-1], file=sys.stderr)
    print(Table(["family", "seconds", "times the HMM's", "parameters"], rows).markdown())


if __name__ == "__main__":
    main()
