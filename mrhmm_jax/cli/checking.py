"""`mrhmm check`."""

import argparse
import warnings
from collections.abc import Iterator

from mrhmm_jax.cli.console import Console
from mrhmm_jax.cli.flags import code_of, front_end_of, given, recipe_of
from mrhmm_jax.errors import DataWarning, InputError, counted
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.corpus.letters import named_lexicon
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.corpus.summary import summary
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.conflicts import check_settings
from mrhmm_jax.speech.recipes.defaults import for_corpus, too_many_words
from mrhmm_jax.speech.recipes.families import PLAIN
from mrhmm_jax.speech.recipes.settings import SETTINGS, Recipe
from mrhmm_jax.speech.recognition.inventory import Inventory, whole_word_lexicon
from mrhmm_jax.speech.recognition.language.arpa import read_arpa
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.recogniser import load_recogniser
from mrhmm_jax.speech.study.inspection import Finding, Setup, inspect_corpus
from mrhmm_jax.speech.study.trainer import ESTIMATED


def check(options: argparse.Namespace, console: Console) -> int:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DataWarning)
        try:
            findings = list(_findings(options, console))
        except InputError:
            for warning in raised:
                console.warn(warning.message)
            raise
    findings += [Finding(str(warning.message), is_error=False) for warning in raised]
    findings = sorted(dict.fromkeys(findings), key=lambda each: not each.is_error)
    for message, is_error in findings:
        console.result(f"{'error' if is_error else 'warning'}: {message}")
    errors = sum(each.is_error for each in findings)
    totals = f"{counted(errors, 'error')}, {counted(len(findings) - errors, 'warning')}"
    console.result(totals if findings else "nothing is wrong")
    return int(errors > 0)


def _findings(options: argparse.Namespace, console: Console) -> Iterator[Finding]:
    recipe = recipe_of(options, options.family)
    lexicon = named_lexicon(options.lexicon)
    model = read_arpa(options.lm) if options.lm and options.lm not in ESTIMATED else None
    setup = _of_a_model(options, lexicon, model) if options.model else None
    corpus = load_corpus(
        options.corpus,
        layout=options.layout,
        lexicon=setup.inventory.lexicon if setup else lexicon,
        keep_missing=True,
    )
    console.result(summary(corpus))
    if setup is None:
        if not options.lm and corpus.language_model:
            model = read_arpa(corpus.language_model)
        if cause := too_many_words(recipe, corpus):
            yield Finding(cause)
            recipe = recipe.but(units="words")
        setup = _of_training(for_corpus(recipe, corpus), corpus, model)
    console.progress(f"checking {counted(len(corpus.utterances), 'utterance')}")
    yield from inspect_corpus(corpus, setup, options.thorough, console.count)


def _of_a_model(
    options: argparse.Namespace, lexicon: Lexicon | None, model: NGramModel | None
) -> Setup:
    settings = given(options, (each.name for each in SETTINGS)) | front_end_of(options)
    if settings or (options.family != PLAIN.name and not code_of(options)):
        flag = next(iter(settings), "family").replace("_", "-")
        raise InputError(f"--{flag} is a setting for training, and --model has its own")
    own = load_recogniser(options.model, code=code_of(options))
    own = own.using(lexicon=lexicon, language_model=model)
    return Setup(own.front_end, own.tracks, own.inventory, own.language_model, is_trained=True)


def _of_training(recipe: Recipe, corpus: Corpus, model: NGramModel | None) -> Setup:
    check_settings(recipe)
    lexicon = corpus.lexicon
    if lexicon is None or recipe.units == "words":
        lexicon = whole_word_lexicon(each.words for each in corpus.train or corpus.utterances)
        if not corpus.isolated:
            message = "each word will get a model of its own; for phone models, give --lexicon"
            warnings.warn(message, DataWarning, stacklevel=2)
    inventory = Inventory.untied(lexicon, recipe.states or 1, recipe.silence_states or 0)
    return Setup(FrontEnd(**recipe.front_end), recipe.tracks, inventory, model, is_trained=False)
