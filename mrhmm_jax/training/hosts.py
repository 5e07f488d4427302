"""Data shared out among the processes of `jax.distributed`.

Each host makes its pass alone, so shares may differ in size and shape. Then all exchange their
results once and add them in the same order, so all hold the same model and stop together.
"""

import io
import json
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.lane_packing import round_up
from mrhmm_jax.errors import InputError
from mrhmm_jax.storage.validation import blank_batch
from mrhmm_jax.training.checkpoints import values_of, with_values
from mrhmm_jax.training.fingerprints import digest
from mrhmm_jax.training.history import Scope
from mrhmm_jax.training.passes import Kernel, Pass
from mrhmm_jax.training.streams import Parts, Source, joined


class Hosts(Source):
    """`start` is the first host's model, since each may have made its own from its own share."""

    def __init__(self, model: HMM, open_share: Callable[[], Parts], settings: Any) -> None:
        self.leads = jax.process_index() == 0

        def survey() -> Any:
            self._share = open_share()
            shapes = jax.tree.map(lambda leaf: str(getattr(leaf, "shape", "")), model)
            return digest((shapes, settings)), *self._share.scope

        agreed, names, lengths = zip(*from_all(survey), strict=True)
        if len(set(agreed)) > 1:
            raise InputError("the hosts differ in their settings or in the shape of their models")
        self.scope = Scope(
            [f"{name} on host {host}" for host, own in enumerate(names) for name in own],
            np.concatenate(lengths),
        )
        self.start: HMM = with_values(model, self.from_leader(lambda: values_of(model)))

    def from_leader(self, find: Callable[[], Any]) -> Any:
        return from_all(find if self.leads else lambda: None)[0]

    def digest(self) -> str:
        return digest(from_all(self._share.digest))

    def run_pass(self, kernel: Kernel, model: HMM, *arguments: Any) -> Pass:
        summed = None

        def own_pass() -> Any:
            nonlocal summed
            if self._share.lengths:
                totals, log_jacobians, summed = self._share.run_pass(kernel, model, *arguments)
            else:
                totals, log_jacobians, summed = _empty_pass(kernel, model, arguments)
            return totals, log_jacobians, values_of(summed)

        shares = from_all(own_pass)
        return joined(Pass(*share[:2], with_values(summed, share[2])) for share in shares)  # type: ignore[call-arg]


def _empty_pass(kernel: Kernel, model: HMM, arguments: tuple[Any, ...]) -> Pass:
    batch = blank_batch(model)
    shapes = eqx.filter_eval_shape(lambda: kernel(model, batch, *arguments)[2])
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return Pass(np.zeros(0), np.zeros(0), zeros)


def from_all(find: Callable[[], Any]) -> list[Any]:
    """What `find` returns on each host. If it fails on one, all raise, and none is left waiting."""
    try:
        own = _encode({"found": find()})
    except Exception as error:
        _gather(_encode({"error": str(error) or type(error).__name__}))
        raise
    replies = [_decode(reply) for reply in _gather(own)]
    for host, reply in enumerate(replies):
        if "error" in reply:
            raise InputError(f"on host {host}: {reply['error']}")
    return [reply["found"] for reply in replies]


def _gather(message: bytes) -> list[bytes]:
    sizes = process_allgather(np.int32(len(message)))
    padded = message.ljust(round_up(sizes.max(), 4, least=1 << 14), b"\0")
    rows = process_allgather(np.frombuffer(padded, np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def _encode(message: Any) -> bytes:
    """JSON followed by its arrays. As bytes, float64 survives JAX; and decoding runs no code."""
    arrays = io.BytesIO()

    def set_aside(array: np.ndarray) -> dict[str, int]:
        place = arrays.tell()
        np.save(arrays, array, allow_pickle=False)
        return {"array at": place}

    return json.dumps(message, default=set_aside).encode() + b"\n" + arrays.getvalue()


def _decode(encoded: bytes) -> Any:
    text, _, rest = encoded.partition(b"\n")
    arrays = io.BytesIO(rest)

    def fetched(node: dict[str, Any]) -> Any:
        if "array at" not in node:
            return node
        arrays.seek(node["array at"])
        return np.load(arrays, allow_pickle=False)

    return json.loads(text, object_hook=fetched)
