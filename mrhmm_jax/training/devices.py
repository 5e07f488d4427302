"""A pass over the devices of one host: each takes a batch, and their results are summed."""

import functools
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mrhmm_jax.compilation import compiled
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.batches import Batch, Packed
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.pytrees import replace
from mrhmm_jax.queries.hints import hinted_batches
from mrhmm_jax.training.passes import Kernel, Pass
from mrhmm_jax.training.stacking import form_of
from mrhmm_jax.training.streams import joined

AXIS = "devices"


def choose_devices(devices: int | str | Sequence[Any]) -> tuple[list[Any], bool]:
    """This process's devices among those asked for, and whether other processes take part."""
    local = jax.local_devices()
    if not isinstance(devices, Iterable):
        check_count("devices", devices)
        if devices > len(local):
            raise InputError(f"devices is {devices}, but JAX sees {len(local)} on this host")
        return local[:devices], False
    is_all = isinstance(devices, str) and devices == "all"
    chosen: list[Any] = list(jax.devices() if is_all else devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputError(f'devices must be "all", a count or a list of devices, not {devices!r}')
    hosts = {device.process_index for device in chosen}
    if hosts != {jax.process_index()} and len(hosts) != jax.process_count():
        raise InputError("devices must all be on this host, or include some on every host")
    own = [device for device in chosen if device.process_index == jax.process_index()]
    return list(dict.fromkeys(own)), len(hosts) > 1


@functools.cache
def sharded(kernel: Kernel, mesh: Mesh) -> Callable[..., Any]:
    """The kernel for a stack of batches, one on each device."""
    split, whole = PartitionSpec(AXIS), PartitionSpec()

    @compiled
    def on_all_devices(model: HMM, batches: Batch, *arguments: Any) -> Any:
        arrays, rest = eqx.partition((model, arguments), eqx.is_array)

        def on_one(arrays: Any, batches: Batch) -> Any:
            model, arguments = eqx.combine(arrays, rest)
            batch = jax.tree.map(lambda leaf: leaf[0], batches)
            totals, log_jacobians, result = kernel(model, batch, *arguments)
            return totals[None], log_jacobians[None], jax.lax.psum(result, AXIS)

        # Unchecked, a gradient for the shared model stays on its device until the `psum`.
        specs: Any = {"in_specs": (whole, split), "out_specs": (split, split, whole)}
        return jax.shard_map(on_one, mesh=mesh, check_vma=False, **specs)(arrays, batches)

    return on_all_devices


class Round(NamedTuple):
    """Batches of one shape that run at the same time, and the sequences in each."""

    batches: Batch
    members: list[np.ndarray]


class Sharded:
    """Called like `run_pass`. Data stay on the devices for as long as the caller keeps them."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self._rounds: weakref.WeakKeyDictionary[Sequences, list[Round]] = (
            weakref.WeakKeyDictionary()
        )

    def rounds(self, data: Sequences) -> list[Round]:
        if data not in self._rounds:
            by_form, size = defaultdict(list), self.mesh.size
            for packed in data.packed():
                by_form[form_of(packed.batch)].append(packed)
            self._rounds[data] = [
                self._round(alike[first : first + size])
                for alike in by_form.values()
                for first in range(0, len(alike), size)
            ]
        return self._rounds[data]

    def _round(self, packed: list[Packed]) -> Round:
        batches = [each.batch for each in packed]
        idle = replace(batches[0], importance=np.zeros_like(batches[0].importance))
        batches += [idle] * (self.mesh.size - len(batches))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batches)
        placed = jax.device_put(stacked, NamedSharding(self.mesh, PartitionSpec(AXIS)))
        return Round(placed, [each.members for each in packed])

    def __call__(self, kernel: Kernel, model: HMM, data: Sequences, *arguments: Any) -> Pass:
        # NumPy leaves belong to no device, so JAX is free to copy them to all.
        model = jax.device_get(model)
        expandable = hinted_batches(model, data)[0].expandable

        def one_round(batches: Batch, members: list[np.ndarray]) -> Pass:
            batches = replace(batches, expandable=expandable)
            *by_slot, summed = jax.device_get(
                sharded(kernel, self.mesh)(model, batches, *arguments)
            )
            used = np.arange(by_slot[0].shape[1])[None] < np.array([[len(m)] for m in members])
            totals, log_jacobians = (values[: len(members)][used] for values in by_slot)
            return Pass(totals, log_jacobians, summed)

        rounds = self.rounds(data)
        found = joined(one_round(*each) for each in rounds)
        order = np.argsort(np.concatenate([members for each in rounds for members in each.members]))
        by_sequence = np.array([found.totals, found.log_jacobians], np.float64)[:, order]
        return Pass(by_sequence[0], by_sequence[1], found.summed)
