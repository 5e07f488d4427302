"""How a training algorithm asks for work without knowing where it will run.

An iteration is a generator that yields requests and is sent their results. So it is written once,
for one model, and serves a plain fit, a sharded one, and each member of a vmapped ensemble.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from mrhmm_jax.core.hmm import HMM

Result = TypeVar("Result")


class Request(NamedTuple):
    """`function(model, *arguments)`; or, `over_data`, a `Pass` with it as the kernel."""

    function: Callable[..., Any]
    model: HMM
    arguments: tuple[Any, ...]
    over_data: bool


Work = Generator[Request, Any, Result]


def call(function: Callable[..., Any], model: HMM, *arguments: Any) -> Request:
    return Request(function, model, arguments, False)


def over_data(kernel: Callable[..., Any], model: HMM, *arguments: Any) -> Request:
    return Request(kernel, model, arguments, True)


def perform(work: Work[None], run_pass: Callable[..., Any]) -> None:
    """Do one model's work, making its passes with `run_pass(kernel, model, *arguments)`."""
    result = None
    while (request := resume(work, result)) is not None:
        function, model, arguments, is_pass = request
        result = run_pass(function, model, *arguments) if is_pass else function(model, *arguments)


def resume(work: Work[None], result: Any) -> Request | None:
    """The next request, or None once the work is done."""
    try:
        return work.send(result)
    except StopIteration:
        return None
