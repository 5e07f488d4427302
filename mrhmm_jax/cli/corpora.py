"""Opening the corpus that a command names."""

import argparse

from mrhmm_jax.cli.console import Console
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.corpus.summary import summary


def open_corpus(
    options: argparse.Namespace,
    console: Console,
    lexicon: Lexicon | None,
    keep_missing: bool = False,
) -> Corpus:
    """Load it, and say what was found."""
    corpus = load_corpus(
        options.corpus, layout=options.layout, lexicon=lexicon, keep_missing=keep_missing
    )
    if not console.quiet:
        console.note(summary(corpus))
    return corpus
