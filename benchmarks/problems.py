"""The data and starting parameters of each workload, as plain arrays for every contender."""

import dataclasses
from functools import cache

import jax
import numpy as np

import mrhmm_jax as mr
from benchmarks.contenders import STUDIES, Arrays, free_ended_hmm
from mrhmm_jax.speech.corpus.load import load_corpus
from mrhmm_jax.speech.frontend.extract import extract
from mrhmm_jax.speech.frontend.settings import FrontEnd


def _problem(data: mr.Sequences, states: int, **options: object) -> Arrays:
    start = mr.parameters(mr.regression_hmm(jax.random.key(0), data, states, **options))
    arrays = {"outputs": data.all_outputs, "aux": data.all_aux, "lengths": data.lengths}
    arrays |= {name: getattr(start, name) for name in ("initial", "transitions", "means")}
    if options.get("mixtures", 1) != 1:
        arrays["weights"] = start.weights
    if options.get("covariance") == "full":
        return arrays | {"covariances": start.covariances, "coefficients": start.coefficients}
    return arrays | {"variances": start.variances}


@cache
def _digits() -> mr.Sequences:
    sources = [utterance.audio for utterance in load_corpus("fsdd").train]
    front_end = dataclasses.replace(FrontEnd(), sample_rate=8000, trim=False)
    features = extract(sources, front_end, ["cepstra"], cache=False)
    return mr.sequences([each.tracks["cepstra"] for each in features])


def words(mixtures: int) -> Arrays:
    return _problem(_digits(), 8, topology="left_to_right", mixtures=mixtures)


def planted(sequences: int, frames: int, dim: int, states: int, regressors: int = 0) -> Arrays:
    """Draws from overlapping Gaussians. One frame in ten moves to a state chosen at random."""
    random = np.random.default_rng(0)
    shape = sequences, frames
    runs = np.cumsum(random.random(sequences * frames) < 0.1)
    path = random.integers(states, size=runs[-1] + 1)[runs].reshape(shape)
    means = random.normal(size=(states, dim)) * 2.5 / np.sqrt(dim)
    slopes = random.normal(size=(states, dim, regressors)) * 0.2
    aux = random.normal(size=(*shape, regressors))
    outputs = means[path] + np.einsum("stdr,str->std", slopes[path], aux)
    outputs = (outputs + random.normal(size=outputs.shape)).astype(np.float32)
    if regressors:
        return _problem(mr.sequences(outputs, aux.astype(np.float32)), states, covariance="full")
    return _problem(mr.sequences(outputs), states)


def study(name: str) -> Arrays:
    """The data of a study, and each member's start and sequences, in the order of its rows."""
    if name == "grid":
        data = _digits()[::9]
    else:
        small = planted(10, 200, 2, 3)
        data = mr.sequences(small["outputs"], lengths=small["lengths"])
    key = jax.random.key(0)
    found = mr.sweep(key, free_ended_hmm, data, iterations=1, **STUDIES[name])
    subsets = [
        np.full(len(data), row["fold"] is None or found.folds != row["fold"]) for row in found.rows
    ]
    starts = []
    for row, subset in zip(found.rows, subsets, strict=True):
        settings = {setting: row[setting] for setting in found.settings}
        own = jax.random.fold_in(key, row["restart"])
        starts.append(mr.parameters(free_ended_hmm(own, data[subset], **settings)))
    names = "initial", "transitions", "means", "variances"
    arrays = {field: np.array([getattr(start, field) for start in starts]) for field in names}
    given = {"outputs": data.all_outputs, "lengths": data.lengths, "subsets": np.array(subsets)}
    return arrays | given | {"study": np.array(name)}
