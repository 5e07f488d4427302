"""Time regime models beside statsmodels and hmmlearn, and print a Markdown table.

Run `python -m benchmarks.regimes` on a quiet machine; see docs/performance.md.
"""

import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
from hmmlearn.hmm import PoissonHMM
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

import mrhmm_jax as mr

KEY, RESTARTS, ITERATIONS, ROUNDS = jax.random.key(0), 32, 20, 3

Contender = Callable[[], float]  # Fits, and returns the log-likelihood.


def hamilton() -> dict[str, Contender]:
    """statsmodels' own search gives each start five steps of EM, and finishes only the best."""
    peer, data = MarkovAutoregression(rgnp, 2, 4, switching_ar=False), mr.sequences(np.array(rgnp))
    form = {"order": 4, "form": "mean", "shared": ["variance", "lags"], "initial": "stationary"}

    def ours() -> float:
        result = mr.fit_restarts(KEY, mr.glm_hmm(KEY, data, 2, **form), data, RESTARTS)
        return float(result.log_likelihoods[-1])

    def each_to_the_end() -> float:
        random, start = np.random.default_rng(0), peer.untransform_params(peer.start_params)
        starts = start + random.uniform(-0.5, 0.5, (RESTARTS, len(start)))
        return max(peer.fit(each, transformed=False, cov_type="none").llf for each in starts)

    def search() -> float:
        return peer.fit(search_reps=RESTARTS, cov_type="none").llf

    return {"ours": ours, "statsmodels, 32 fits": each_to_the_end, "statsmodels' search": search}


def poisson() -> dict[str, Contender]:
    random = np.random.default_rng(0)
    states = np.cumsum(random.random(100_000) < 0.05) % 4
    counts = random.poisson(np.array([2, 6, 12, 25])[states])
    data = mr.sequences(counts)
    model = mr.glm_hmm(KEY, data, 4, "poisson")
    start = mr.parameters(model)

    def ours() -> float:
        return float(mr.fit(model, data, ITERATIONS, None).log_likelihoods[-1])

    def theirs() -> float:
        peer = PoissonHMM(4, n_iter=ITERATIONS, tol=-np.inf, init_params="")
        peer.implementation = "scaling"  # The faster of its two.
        peer.startprob_, peer.transmat_ = start.initial, start.transitions
        peer.lambdas_ = np.exp(start.means)
        return peer.fit(counts[:, None]).monitor_.history[-1]

    return {"ours": ours, "hmmlearn": theirs}


def timed(contender: Contender) -> tuple[float, float]:
    start = time.perf_counter()
    total = contender()
    return time.perf_counter() - start, total


def main() -> int:
    warnings.simplefilter("ignore")
    print("| Workload | Peer | Log-likelihoods | Theirs | Ours | Ratio | First run |")
    print("| --- " * 7 + "|")
    agrees = True
    for workload in hamilton, poisson:
        contenders = workload()
        first = timed(contenders["ours"])[0]
        rounds = [[timed(each) for each in contenders.values()] for _ in range(ROUNDS)]
        (ours, total), *peers = np.median(rounds, 0)
        for peer, (theirs, their_total) in zip(list(contenders)[1:], peers, strict=True):
            agrees &= abs(total - their_total) < max(0.01, 1e-5 * abs(total))
            print(
                f"| {workload.__name__} | {peer} | {their_total:.2f}, {total:.2f} | {theirs:.2f} s "
                f"| {ours:.2f} s | **{theirs / ours:.1f}x** | {first:.1f} s |"
            )
    return int(not agrees)


if __name__ == "__main__":
    sys.exit(main())
