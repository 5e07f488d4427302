"""One EM iteration of every family beside the plain HMM, and its errors after saving and loading.

    python -m benchmarks.families [CORPUS [FAMILY ...]]

The corpus is AN4 by default, and every sixth training utterance is used. Each family gets two
iterations from the same untied states of 2 diagonal Gaussians, and then four more are timed: the
best of three runs.
"""

import dataclasses
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recipes.families import FAMILIES
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recipes.stages import GRADIENT_STEPS
from mrhmm_jax.speech.recognition.alignment import transcribed
from mrhmm_jax.speech.recognition.decoding import best_words, recognise
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from mrhmm_jax.speech.recognition.scoring import count_errors
from mrhmm_jax.speech.recognition.training import reestimate
from mrhmm_jax.speech.study.comparison import Study
from mrhmm_jax.speech.study.splits import Fold
from mrhmm_jax.speech.study.tables import Table

BASE = Recipe(tied_states=0, mixtures=2, iterations=2, rate="enrate", nbest=10, language_weight=10)
RECIPES = {
    **{
        name: BASE.but(family=name)
        for name, own in FAMILIES.items()
        if not (own.retrain or own.preset)
    },
    "warped, by cell": BASE.but(family="warped", jacobian="covariance", scales=("linear",)),
}


def main() -> None:
    corpus = load_corpus(sys.argv[1] if sys.argv[1:] else "an4")
    corpus = dataclasses.replace(corpus, utterances=corpus.train[::6] + corpus.test)
    study, fold = Study(corpus), Fold(corpus.train, corpus.test)
    names = ["hmm", *sys.argv[2:]] if sys.argv[2:] else RECIPES
    recipes = {name: for_corpus(RECIPES[name], corpus) for name in names}
    by_id = study.recordings(list(recipes.values()), [fold])
    train, test = ([by_id[each.id] for each in part] for part in fold)
    trainer, rows, seconds = study.trainer(train, study.progress), [], {}
    for name, recipe in recipes.items():
        with tempfile.TemporaryDirectory() as folder:
            save_recogniser(Path(folder, "model"), trainer.train(recipe))
            loaded = load_recogniser(Path(folder, "model"))
        data = transcribed(
            loaded.inputs.read(train), loaded.inventory, [e.words for e in fold.train]
        )
        iterate = partial(reestimate, loaded.model, data, 4, gradient_steps=GRADIENT_STEPS)
        seconds[name] = min(timeit.repeat(iterate, number=1, repeat=3)) / 4
        heard = map(best_words, recognise(loaded, test))
        counts = sum(map(count_errors, (each.words for each in fold.test), heard))
        cost = f"{seconds[name]:.2f}", f"{seconds[name] / seconds['hmm']:.1f}"
        rows.append(
            [name, *cost, f"{loaded.model.parameter_count():,}", f"{counts.errors}/{counts.total}"]
        )
        print(*rows[-1], file=sys.stderr)
    print(Table(["Family", "Seconds", "Times the HMM's", "Parameters", "Errors"], rows).markdown())


if __name__ == "__main__":
    main()
