"""How many swapped transcripts `mrhmm align` names, and how many of the others.

    python -m benchmarks.mismatches [CORPUS] [--family NAME] [--seed N] [--clean]

A tenth of the utterances each get the transcript of another, which has other words. The model is
trained on the corpus as it then is, as a user's would be, or with --clean, on the true transcripts.
"""

import argparse
from dataclasses import replace

import numpy as np

from mrhmm_jax import enable_cache
from mrhmm_jax.speech import Recipe, Study, load_corpus
from mrhmm_jax.speech.corpus.alignment_files import Aligned
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.recognition.confidence import mismatched
from mrhmm_jax.speech.recognition.forced_alignment import force_align
from mrhmm_jax.speech.recognition.measuring import measure


def with_swaps(corpus: Corpus, seed: int) -> tuple[Corpus, set[str]]:
    random, said = np.random.default_rng(seed), corpus.utterances
    chosen = random.choice(len(said), len(said) // 10, replace=False)
    others = {n: said[m].words for n, m in zip(chosen, np.roll(chosen, 1), strict=True)}
    swapped = {said[n].id for n, words in others.items() if words != said[n].words}
    utterances = (replace(each, words=others.get(n, each.words)) for n, each in enumerate(said))
    return replace(corpus, utterances=tuple(utterances)), swapped


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", nargs="?", default="an4")
    parser.add_argument("--family", default="aligner")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--clean", action="store_true")
    options = parser.parse_args()
    enable_cache()
    corpus, swapped = with_swaps(true := load_corpus(options.corpus), options.seed)
    recipe = Recipe(options.family, language_weight=10, refine=False)
    recogniser = Study(true if options.clean else corpus).train(recipe)
    recordings, _ = measure(corpus.utterances, recogniser.front_end, recogniser.tracks)
    aligned = [each for each in force_align(recogniser, recordings) if isinstance(each, Aligned)]
    # One that is too short for its transcript is named in an error.
    named = {e.id for e in corpus.utterances} - {e.utterance.id for e in aligned} | set(
        mismatched(aligned)
    )
    for name, part in ("all", corpus.utterances), ("test speakers", corpus.test):
        wrong, right = {e.id for e in part} & swapped, {e.id for e in part} - swapped
        print(
            f"{name}: named {len(named & wrong)} of {len(wrong)} swapped, "
            f"and {len(named & right)} of {len(right)} others"
        )


if __name__ == "__main__":
    main()
