"""Where the data of a fit come from: memory, or a stream of parts that is read on every pass."""

import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError
from mrhmm_jax.training.fingerprints import digest
from mrhmm_jax.training.history import Scope
from mrhmm_jax.training.passes import Kernel, Pass, run_pass
from mrhmm_jax.validation import check_data

Data = Sequences | Iterable[Sequences] | Callable[[], Iterable[Sequences]]
PassRunner = Callable[..., Pass]

_SAME_EVERY_PASS = (
    "training reads the data once for every pass, so pass a list, or a function that starts afresh "
    "and yields the same parts in the same order each time it is called"
)


class Site:
    """Where training runs. This is a single process; `Hosts` is one of several."""

    leads = True

    def from_leader(self, find: Callable[[], Any]) -> Any:
        """What `find` returns in the leading process."""
        return find()


class Source(Site, abc.ABC):
    scope: Scope

    @abc.abstractmethod
    def run_pass(self, kernel: Kernel, model: HMM, *arguments: Any) -> Pass: ...

    @abc.abstractmethod
    def digest(self) -> str: ...


class Parts(Source):
    """The data of this process. Only the part in hand need be in memory."""

    def __init__(self, model: HMM, data: Data, runner: PassRunner = run_pass) -> None:
        if isinstance(data, Iterator):
            raise InputError(f"the data are an iterator, which runs only once: {_SAME_EVERY_PASS}")
        self._data, self._runner = data, runner
        self.lengths: list[np.ndarray] = []
        names: list[str] = []
        for number, part in enumerate(self._read()):
            place = "" if part is data else f" of part {number}"
            try:
                check_data(model, part)
            except InputError as error:
                raise InputError(f"part {number}: {error}" if place else str(error)) from None
            self.lengths.append(part.lengths)
            names += [name + place for name in part.names] if place else part.names
        self.scope = Scope(names, np.concatenate([np.zeros(0, int), *self.lengths]))

    def _read(self) -> Iterable[Sequences]:
        data: Any = self._data() if callable(self._data) else self._data
        is_one = isinstance(data, Sequences | str | dict) or hasattr(data, "shape")
        return [data] if is_one or not isinstance(data, Iterable) else data

    def __iter__(self) -> Iterator[Sequences]:
        expected = iter(self.lengths)
        for number, part in enumerate(self._read()):
            if not np.array_equal(part.lengths, next(expected, ())):
                raise InputError(f"part {number} of the data has changed: {_SAME_EVERY_PASS}")
            yield part
        if next(expected, None) is not None:
            raise InputError(f"the data ended sooner than before: {_SAME_EVERY_PASS}")

    def run_pass(self, kernel: Kernel, model: HMM, *arguments: Any) -> Pass:
        if isinstance(self._data, Sequences):
            return self._runner(kernel, model, self._data, *arguments)
        return joined(self._runner(kernel, model, part, *arguments) for part in self)

    def digest(self) -> str:
        return digest([digest(part) for part in self])


def joined(passes: Iterable[Pass]) -> Pass:
    """One pass over all the sequences of several. The sum is kept in float64 until the end."""
    totals, log_jacobians, summed = [], [], None
    for found in passes:
        totals.append(found.totals)
        log_jacobians.append(found.log_jacobians)
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), found.summed)
        summed = wide if summed is None else jax.tree.map(np.add, summed, wide)
    summed = jax.tree.map(lambda wide, leaf: np.asarray(wide, leaf.dtype), summed, found.summed)
    return Pass(np.concatenate(totals), np.concatenate(log_jacobians), summed)


def open_source(
    model: HMM, data: Data, devices: int | str | Sequence[Any] | None, settings: Any
) -> tuple[HMM, Source]:
    """The model to start from, and the checked data. All hosts must give the same `settings`."""
    runner: PassRunner = run_pass
    if devices is not None:
        from mrhmm_jax.training.devices import Sharded, choose_devices
        from mrhmm_jax.training.hosts import Hosts

        local, across_hosts = choose_devices(devices)
        runner = Sharded(local)
        if across_hosts:
            hosts = Hosts(model, lambda: Parts(model, data, runner), settings)
            return hosts.start, nonempty(hosts)
    return model, nonempty(Parts(model, data, runner))


def nonempty(source: Source) -> Source:
    if not len(source.scope.lengths):
        raise InputError("there are no sequences in the data")
    return source
