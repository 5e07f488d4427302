"""An n-gram model as the flat tables in which the search looks up the network's words."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.speech.corpus.text import first_few, word_key
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.language.words import END, START

# A symbol of more variants, as <unk> may be, is taken to lie ahead of every node.
_MOST_VARIANTS_LISTED = 256

NGRAM = np.dtype(
    [
        ("symbol", "i4"),
        ("history", "i4"),  # What the n-gram is shortened to, at the cost of `owed`.
        ("suffix", "i4"),
        ("children", "i4"),  # The first of the n-grams that continue it.
        ("listed", "i8"),  # The first of the variants that they name, in `Grammar.variants`.
        ("weight", "f8"),
        ("owed", "f8"),
        ("backoff", "f8"),
        ("anywhere", "f8"),  # The best weight of a continuation that is not so listed, or NaN.
    ]
)


class Grammar(NamedTuple):
    """`ngrams` has a row for each node of the model, and one more that ends their ranges."""

    ngrams: np.ndarray
    symbols: Int[np.ndarray, " variant+1"]  # The last ends the sentence.
    variants: Int[np.ndarray, " listed"]
    weights: Float[np.ndarray, " listed"]


def grammar_of(model: NGramModel, symbols: Int[np.ndarray, " variant"]) -> Grammar:
    size, rows = len(model.keys), np.arange(len(model.keys) + 1)
    parents, last = np.divmod(model.keys, len(model.symbols))
    ngrams = np.zeros(size + 1, NGRAM)
    own = ngrams[:-1]
    own["symbol"], own["history"], own["suffix"] = last, model.histories, model.suffixes
    own["weight"], own["owed"], own["backoff"] = model.log_probabilities, model.owed, model.backoffs
    ngrams["children"], ngrams["anywhere"] = parents.searchsorted(rows), np.nan

    sizes = np.bincount(symbols, minlength=len(model.symbols))
    counts = np.where(parents > 0, sizes[last], 0)
    wide = counts > _MOST_VARIANTS_LISTED
    np.fmax.at(ngrams["anywhere"], parents[wide], model.log_probabilities[wide])
    counts[wide] = 0
    nodes = rows[:-1].repeat(counts)
    within = np.arange(len(nodes)) - (counts.cumsum() - counts)[nodes]
    variants = symbols.argsort(kind="stable")[(sizes.cumsum() - sizes)[last[nodes]] + within]
    order = (parents[nodes] * len(symbols) + variants).argsort()
    ngrams["listed"] = parents[nodes].searchsorted(rows)
    return Grammar(
        ngrams,
        np.append(symbols, model.end).astype(np.int32),
        variants[order].astype(np.int32),
        model.log_probabilities[nodes[order]],
    )


def one_word() -> NGramModel:
    """Exactly one word, at no cost. Every word is symbol 0."""
    weights, backoffs = np.array([[0, 0, -np.inf, 0], [0, -np.inf, 0, 0]])
    return NGramModel(("word", END), np.array([-1, 0, 1, 3]), weights, backoffs)


def symbols_of(words: Sequence[str], model: NGramModel) -> dict[str, int]:
    """The words that the model can score."""
    found = {word: model.find(word) for word in words if word_key(word) not in (START, END)}
    symbols = {word: symbol for word, symbol in found.items() if symbol is not None}
    if not symbols:
        raise InputError("the language model has none of the lexicon's words")
    if missing := [word for word in found if word not in symbols]:
        warnings.warn(
            f"the language model has no <unk> and lacks {len(missing)} of the lexicon's words, "
            f"which cannot be recognised: {first_few(missing)}",
            DataWarning,
            stacklevel=3,
        )
    return symbols
