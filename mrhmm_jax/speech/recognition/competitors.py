"""Discriminative training of a recogniser against the word sequences that it confuses."""

import dataclasses
from collections.abc import Sequence

import numpy as np

import mrhmm_jax as mr
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.speech.recognition.decoding import recognise
from mrhmm_jax.speech.recognition.graphs import Transcript, choice_graph, transcript_graphs
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.training import quietly
from mrhmm_jax.training.history import Fit

_COMPETITORS = 6


def train_mmi(recogniser: Recogniser, recordings: Sequence[Recording], data: Sequences) -> Fit:
    """`data` are the training `recordings`, each following its transcript."""
    model, decoding, language_model = (
        recogniser.model,
        recogniser.decoding,
        recogniser.language_model,
    )
    # The training speakers' warps and rates are known, so only hidden modes need a first pass.
    lister = dataclasses.replace(recogniser, first_pass=None) if model.modes is None else None
    rankings = recognise(lister or recogniser.first_pass or recogniser, recordings, _COMPETITORS)
    scale = 1 / max(decoding.language_weight, 1.0)
    rivals = []
    for truth, ranking in zip(data.graphs or (), rankings, strict=True):
        assert isinstance(truth, Transcript)
        options = list(dict.fromkeys([truth.words, *(entry.words for entry in ranking)]))
        weights = np.array([-scale * decoding.insertion_penalty * len(words) for words in options])
        if language_model is not None:
            language = np.array([language_model.log_probability(words) for words in options])
            # A transcript with a word that the language model lacks must still compete.
            weights += np.where(language > -np.inf, language, max(language.max(), -1e3))
        rivals.append(
            choice_graph(transcript_graphs(recogniser.inventory, options), weights - weights[0])
        )
    with quietly():
        return mr.fit_mmi(model, data, data.with_graphs(rivals), acoustic_scale=scale)
