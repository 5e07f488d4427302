"""The one strong baseline of each corpus, which the papers' scripts share."""

from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.study.comparison import System


def strong_baseline(corpus: Corpus) -> System:
    """A plain HMM as good practice has it, but with no adaptation.

    It has second deltas, and removes each speaker's mean cepstrum. Whole words have four Gaussians
    a state. Tied phones have eight, and in running speech their contexts cross words.

    Args:
        corpus: That of the task.

    Returns:
        The row "strong baseline".
    """
    recipe = Recipe(
        front_end={"deltas": 2, "normalise": "speaker"},
        mixtures=8 if corpus.use_lexicon else 4,
        cross_word=corpus.use_lexicon and not corpus.isolated,
        max_active=2500 if corpus.isolated else 300,
        afresh=True,
    )
    return System("strong baseline", recipe)
