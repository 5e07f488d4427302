"""One library's EM on a saved problem, in a process of its own that imports nothing else.

`fit NAME PROBLEM ITERATIONS ANSWER` trains and saves the answer. `rounds NAME PROBLEM` trains
without end, and for each line of its input prints the seconds that an iteration now takes.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
Tick = Callable[[], None]

_ROUND_SECONDS, _ROUND_ITERATIONS = 0.3, 8


def _watch_compilation() -> list[float]:
    import jax

    seconds: list[float] = []

    def note(event: str, duration: float, **_: object) -> None:
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(note)
    return seconds


def ours(problem: Arrays, iterations: int, tick: Tick) -> dict[str, Any]:
    import mrhmm_jax as mr

    compilations = _watch_compilation()
    if "transcripts" in problem:
        from benchmarks.embedded import model_and_data

        model, data = model_and_data(problem)
    else:
        given = dict(problem)
        outputs, aux, lengths = (given.pop(name) for name in ("outputs", "aux", "lengths"))
        data = mr.sequences(outputs, aux if aux.size else None, lengths=lengths)
        model = mr.from_parameters(**given, data=data)
    result = mr.fit(model, data, iterations, tolerance=None, progress=lambda *_: tick())
    fitted = mr.parameters(result.model)
    names = "transitions", "weights", "means", "variances", "covariances", "coefficients"
    answer = {name: getattr(fitted, name) for name in names}
    return answer | {"log_likelihood": result.log_likelihoods[-1], "compile": sum(compilations)}


def hmmlearn(problem: Arrays, iterations: int, tick: Tick) -> dict[str, Any]:
    from hmmlearn.hmm import GMMHMM, GaussianHMM

    states, is_mixture = len(problem["initial"]), "weights" in problem
    options = {"n_iter": iterations, "tol": -np.inf, "init_params": "", "implementation": "scaling"}
    if is_mixture:
        peer = GMMHMM(states, problem["weights"].shape[1], **options)
        peer.weights_ = problem["weights"]
        # Its `fit` would first run k-means, and then discard the result.
        peer._init = lambda outputs, _: peer._check_and_set_n_features(outputs)
    else:
        peer = GaussianHMM(states, covars_prior=0, **options)
    peer.startprob_, peer.transmat_ = problem["initial"], problem["transitions"]
    peer.means_, peer.covars_ = problem["means"], problem["variances"]
    report = peer.monitor_.report
    peer.monitor_.report = lambda log_likelihood: (report(log_likelihood), tick())
    if is_mixture:
        peer._init_covar_priors()
        peer.n_features = problem["outputs"].shape[1]
        peer._fix_priors_shape()
    peer.fit(problem["outputs"], problem["lengths"])
    # GMMHMM centres its variances on the old means, so they are not compared.
    own = {"weights": peer.weights_} if is_mixture else {"variances": peer._covars_}
    shared = {"transitions": peer.transmat_, "means": peer.means_}
    return own | shared | {"log_likelihood": peer.monitor_.history[-1]}


def dynamax(problem: Arrays, iterations: int, tick: Tick) -> dict[str, Any]:
    """The step of its `fit_em`, compiled once. `fit_em` itself compiles on every call."""
    import jax
    from dynamax.hidden_markov_model import LinearRegressionHMM

    compilations = _watch_compilation()
    states, dim, regressors = problem["coefficients"].shape
    # A concentration of exactly one leaves its posterior mode undefined.
    peer = LinearRegressionHMM(states, regressors, dim, 1.0001, 1.0001)
    names = "initial", "transitions", "coefficients", "means", "covariances"
    keywords = "initial_probs", "transition_matrix", "emission_weights", "emission_biases"
    start = [jax.numpy.asarray(problem[name]) for name in names]
    parameters, properties = peer.initialize(
        **dict(zip((*keywords, "emission_covariances"), start, strict=True))
    )
    data = [
        jax.numpy.asarray(problem[name].reshape(len(problem["lengths"]), -1, size))
        for name, size in (("outputs", dim), ("aux", regressors))
    ]
    idle = peer.initialize_m_step_state(parameters, properties)

    @jax.jit
    def step(parameters: Any, *data: Any) -> Any:
        statistics, totals = jax.vmap(partial(peer.e_step, parameters))(*data)
        return peer.m_step(parameters, properties, statistics, idle)[0], totals.sum()

    for _ in range(iterations):
        parameters, log_likelihood = jax.block_until_ready(step(parameters, *data))
        tick()
    return {
        "transitions": parameters.transitions.transition_matrix,
        "means": parameters.emissions.biases,
        "coefficients": parameters.emissions.weights,
        "covariances": parameters.emissions.covs,
        "log_likelihood": log_likelihood,
        "compile": sum(compilations),
    }


class Rounds:
    """Called after every iteration. It waits between rounds, so contenders can take turns."""

    def __init__(self) -> None:
        self.began, self.count = 0.0, -1

    def __call__(self) -> None:
        self.count += 1
        seconds = time.perf_counter() - self.began
        if self.count and seconds < _ROUND_SECONDS and self.count < _ROUND_ITERATIONS:
            return
        print(seconds / max(self.count, 1), flush=True)
        if not sys.stdin.readline():
            sys.exit()
        self.began, self.count = time.perf_counter(), 0


if __name__ == "__main__":
    mode, name, path, *rest = sys.argv[1:]
    contender = {"ours": ours, "hmmlearn": hmmlearn, "dynamax": dynamax}[name]
    if mode == "fit":
        np.savez(rest[1], **contender(dict(np.load(path)), int(rest[0]), lambda: None))
    else:
        contender(dict(np.load(path)), 10_000, Rounds())
