"""A sweep of 32 members beside 32 separate fits, of ours and of hmmlearn.

Run `python benchmarks/sweep.py`.
"""

import logging
import time
from collections.abc import Callable

import jax
import numpy as np
from hmmlearn.hmm import GaussianHMM

import mrhmm_jax as mr

RESTARTS, PRIORS, ITERATIONS = 8, [0.0, 1.0, 10.0, 100.0], 10
WORKLOADS = [(16, 128, 4, 4), (256, 128, 13, 8)]  # Sequences, frames in each, dimensions, states.
KEY = jax.random.key(0)


def planted(sequences: int, frames: int, dim: int, states: int) -> mr.Sequences:
    random = np.random.default_rng(0)
    means = random.normal(size=(states, dim))
    paths = np.repeat(random.integers(states, size=(sequences, frames // 8)), 8, axis=1)
    return mr.sequences(means[paths] + random.normal(size=(sequences, frames, dim)))


def starts(data: mr.Sequences, states: int) -> list[tuple[mr.HMM, float]]:
    keys = [jax.random.fold_in(KEY, restart) for restart in range(RESTARTS)]
    return [
        (mr.regression_hmm(key, data, states, transition_prior=prior), prior)
        for prior in PRIORS
        for key in keys
    ]


def swept(data: mr.Sequences, states: int) -> list[float]:
    grid = {"states": [states], "transition_prior": PRIORS}
    options = {"restarts": RESTARTS, "iterations": ITERATIONS, "tolerance": None}
    result = mr.sweep(KEY, mr.regression_hmm, data, grid, **options)
    return [row["log_likelihood"] for row in result.rows]


def separate(data: mr.Sequences, states: int) -> list[float]:
    fits = [mr.fit(start, data, ITERATIONS, None) for start, _ in starts(data, states)]
    return [float(np.sum(np.asarray(mr.log_likelihood(fit.model, data)))) for fit in fits]


def with_hmmlearn(data: mr.Sequences, states: int) -> list[float]:
    totals = []
    for start, prior in starts(data, states):
        peer = GaussianHMM(
            states,
            transmat_prior=1 + prior,
            covars_prior=0.0,
            n_iter=ITERATIONS,
            tol=-np.inf,
            init_params="",
            implementation="scaling",
        )
        given = mr.parameters(start)
        peer.startprob_, peer.transmat_ = given.initial, given.transitions
        peer.means_, peer.covars_ = given.means, given.variances
        peer.fit(data.all_outputs, data.lengths)
        totals.append(peer.score(data.all_outputs, data.lengths))
    return totals


def timed(run: Callable[..., list[float]], *arguments: object) -> tuple[float, float, list[float]]:
    """Seconds by the clock and of CPU time, and each member's final log-likelihood."""
    began, used = time.perf_counter(), time.process_time()
    totals = run(*arguments)
    return time.perf_counter() - began, time.process_time() - used, totals


def main() -> None:
    # With a prior the likelihood may fall while the objective rises, and hmmlearn logs each fall.
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print("| Data | Route | First run | Second run | Its CPU time | Ratio | Largest difference |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for sequences, frames, dim, states in WORKLOADS:
        data = planted(sequences, frames, dim, states)
        name = f"{sequences * frames:,} frames, {dim} dims, {states} states"
        reference = None
        for route, run in {"sweep": swept, "32 fits": separate, "hmmlearn": with_hmmlearn}.items():
            jax.clear_caches()
            first = timed(run, data, states)
            again, cpu, totals = first if run is with_hmmlearn else timed(run, data, states)
            reference = reference or (again, np.array(totals))
            difference = np.abs(totals / reference[1] - 1).max()
            if difference > 1e-3:
                raise SystemExit(f"{route} and the sweep differ by {difference:.1e} on {name}")
            cells = [f"{seconds:.2f} s" for seconds in (first[0], again, cpu)]
            cells.append(f"{again / reference[0]:.1f}x")
            print(f"| {name} | {route} | {' | '.join(cells)} | {difference:.0e} |", flush=True)


if __name__ == "__main__":
    main()
