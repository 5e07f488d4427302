"""How each workload is checked and timed beside its peer."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np

from benchmarks import embedded, problems, sphinx
from benchmarks.contenders import Arrays
from benchmarks.processes import BenchmarkError, Command, Finished, Trainer, on_one_core, run
from mrhmm_jax.compilation import usable_cores
from mrhmm_jax.speech.corpus.download import local_folder

LIKELIHOOD_TOLERANCE = 1e-5  # Relative.
PARAMETER_TOLERANCE = 1e-3  # Relative to the largest entry of each table.
PRUNING_TOLERANCE = 0.01  # For each frame.
_SLOW_ROUND_SECONDS = 4


@dataclass(frozen=True)
class Row:
    """Pairs are ours, then the peer's. `rounds` holds a pair of times for each round."""

    peer: str
    agrees: bool
    check: str
    rounds: np.ndarray
    processes: tuple[Finished, Finished]
    compile_seconds: float | None = None
    bound_seconds: float | None = None


def _contender(*arguments: object) -> Command:
    return [sys.executable, "-m", "benchmarks.contenders", *arguments]


@cache
def flops_per_core() -> float:
    """The best rate of XLA's float32 matrix product."""
    square, product, seconds = jax.numpy.ones((1024, 1024)), jax.jit(jax.numpy.matmul), []
    for _ in range(40):
        began = time.perf_counter()
        product(square, square).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return 2 * 1024**3 / min(seconds) / usable_cores()


def _bound(problem: Arrays, cores: int) -> float:
    """The time of two matrix products: every Gaussian's scores, and its statistics."""
    frames, dim = problem["outputs"].shape
    size = 1 + dim + (problem["aux"].shape[1] if "aux" in problem else 0)
    products = size * (size + 1) // 2 if "covariances" in problem else 1 + 2 * dim
    return 4 * frames * products * problem["means"].size / dim / (flops_per_core() * cores)


def _take_turns(ours: Callable[[], float], peer: Callable[[], float], rounds: int) -> np.ndarray:
    pairs = [(ours(), peer())]
    while len(pairs) < (min(rounds, 3) if pairs[0][1] > _SLOW_ROUND_SECONDS else rounds):
        pairs.append((ours(), peer()))
    return np.array(pairs)


def _compare(ours: Arrays, theirs: Arrays) -> tuple[bool, str]:
    gaps = {
        name: np.abs(ours[name] - theirs[name]).max() / np.abs(theirs[name]).max()
        for name in theirs.keys() - {"compile"}
    }
    likelihood, parameters = gaps.pop("log_likelihood"), np.max(list(gaps.values()))
    agrees = likelihood < LIKELIHOOD_TOLERANCE and parameters < PARAMETER_TOLERANCE
    return bool(agrees), f"{likelihood:.0e}, {parameters:.0e}"


def arrays(make: Callable[[], Arrays], peer: str, folder: Path, rounds: int, cold: int = 0) -> Row:
    """With `cold`, a round is a whole process that runs so many iterations."""
    problem, path = make(), folder / "problem.npz"
    np.savez(path, **problem)

    def fit(name: str) -> Finished:
        return run(_contender("fit", name, path, cold or 1, folder / f"{name}.npz"))

    processes = fit("ours"), fit(peer)
    answers = [dict(np.load(folder / f"{name}.npz")) for name in ("ours", peer)]
    row = partial(Row, peer, *_compare(*answers))
    if cold:
        times = _take_turns(lambda: fit("ours").seconds, lambda: fit(peer).seconds, rounds)
        return row(times, processes, float(answers[0]["compile"]))
    with (
        closing(Trainer(_contender("rounds", "ours", path))) as ours,
        closing(Trainer(_contender("rounds", peer, path))) as theirs,
    ):
        times = _take_turns(ours.round, theirs.round, rounds)
    return row(times, processes, float(answers[0]["compile"]), _bound(problem, usable_cores()))


def _an4() -> Path:
    if (folder := local_folder("an4")) is None:
        raise BenchmarkError("needs AN4: set MRHMM_DATA to the folder that holds the folder an4")
    return folder


def embedded_pass(folder: Path, rounds: int) -> Row:
    work, path, answer = folder / "sphinx", folder / "problem.npz", folder / "ours.npz"
    settings = {"CFG_CI_MGAU": "'yes'", "CFG_CD_TRAIN": "'no'"}
    sphinx.train(_an4(), work, sphinx.MONOPHONE_STAGES, **settings)
    problem, one_pass = embedded.problem(work), on_one_core(sphinx.one_pass(work))
    np.savez(path, **problem)
    processes = run(on_one_core(_contender("fit", "ours", path, 1, answer))), run(one_pass, work)
    result, (frames, theirs) = np.load(answer), sphinx.pass_total(processes[1].output)
    gap = abs(result["log_likelihood"] + embedded.final_exits(problem) - theirs) / frames
    agrees = frames == len(problem["outputs"]) and gap < PRUNING_TOLERANCE
    with closing(Trainer(on_one_core(_contender("rounds", "ours", path)))) as ours:
        times = _take_turns(ours.round, lambda: run(one_pass, work).seconds, rounds)
    costs = float(result["compile"]), _bound(problem, cores=1)
    return Row("SphinxTrain", bool(agrees), f"{gap:.0e} a frame", times, processes, *costs)


def recipe(folder: Path, rounds: int) -> Row:
    """One round, since each takes minutes."""
    theirs = sphinx.train(_an4(), folder / "sphinx", sphinx.MONOPHONE_STAGES + sphinx.LATER_STAGES)
    command, model = Path(sys.executable).with_name("mrhmm"), folder / "model"
    trained, tested = (
        run([command, *arguments], MRHMM_CACHE=str(folder / "cache"))
        for arguments in (("train", "an4", "--out", model), ("evaluate", model, "an4", "--json"))
    )
    ours = Finished(trained.seconds + tested.seconds, max(trained.megabytes, tested.megabytes), "")
    score, (errors, total) = json.loads(tested.output), sphinx.word_errors(theirs.output)
    agrees = score["total"] == total and score["errors"] <= errors
    check = f"{score['errors']} errors to {errors}, of {total}"
    return Row(
        "SphinxTrain", agrees, check, np.array([[ours.seconds, theirs.seconds]]), (ours, theirs)
    )


WORKLOADS: dict[str, Callable[[Path, int], Row]] = {
    "words-1": partial(arrays, partial(problems.words, 1), "hmmlearn"),
    "words-8": partial(arrays, partial(problems.words, 8), "hmmlearn"),
    "ergodic": partial(arrays, partial(problems.planted, 200, 500, 26, 16), "hmmlearn"),
    "regression": partial(arrays, partial(problems.planted, 200, 500, 26, 16, 3), "dynamax"),
    "long": partial(arrays, partial(problems.planted, 1, 1_000_000, 2, 4), "hmmlearn"),
    "tiny": partial(arrays, partial(problems.planted, 1, 1000, 2, 4), "hmmlearn", cold=10),
    "embedded": embedded_pass,
    "recipe": recipe,
}
