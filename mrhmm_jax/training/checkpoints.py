"""A file from which training resumes, to the same result as if it had never stopped."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError
from mrhmm_jax.files import PathLike
from mrhmm_jax.gaussian.centring import Centring
from mrhmm_jax.pytrees import map_outermost
from mrhmm_jax.storage.model_files import read_file, write_file
from mrhmm_jax.training.fingerprints import as_numpy, digest, is_key

_WORK_PER_SAVE = 20  # So saving takes at most about a twentieth of the time.


class Identity(NamedTuple):
    data: str  # A digest.
    models: list[HMM]
    settings: Any


class Site:
    """Where training runs. This is a single process; `Hosts` is one of several."""

    leads = True

    def from_leader(self, find: Callable[[], Any]) -> Any:
        """What `find` returns in the leading process."""
        return find()


class Checkpoint:
    """Made before the first iteration. Of several hosts, only the first touches the file."""

    def __init__(
        self, path: PathLike, identity: Identity, snapshots: Callable[[], list[Any]], site: Site
    ) -> None:
        self._path, self._snapshots, self._site = path, snapshots, site
        self._identity = {
            "other data": identity.data,
            "another starting model": digest(identity.models),
            "other settings": digest(identity.settings),
        }
        self._due, self._saved = 0.0, -1

    def restore(self, iterations: int, resume: Callable[[list[Any]], None]) -> int:
        """Hand on the snapshots that were saved, and return how many iterations they took."""
        saved = self._site.from_leader(lambda: self._read(iterations))
        if saved is None:
            return 0
        resume(saved["runs"])
        self._saved = saved["iterations"]
        return self._saved

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, done: int) -> None:
        if done == self._saved or not self._site.leads:
            return
        started = time.monotonic()
        runs = self._snapshots()
        write_file(self._path, {"checkpoint": self._identity, "iterations": done, "runs": runs})
        now = time.monotonic()
        self._due, self._saved = now + _WORK_PER_SAVE * (now - started), done

    def _read(self, iterations: int) -> dict[str, Any] | None:
        saved = read_file(self._path) if Path(self._path).exists() else None
        advice = "delete it, or choose another path"
        if saved is not None and not isinstance(saved.get("checkpoint"), dict):
            raise InputError(f"{self._path}: not a checkpoint; {advice}")
        if saved is None or not saved["iterations"]:
            # A path that cannot be written should fail now, and not after the first iteration.
            self.save(0)
            self._due = 0.0
            return None
        for difference, expected in self._identity.items():
            if saved["checkpoint"].get(difference) != expected:
                raise InputError(f"{self._path}: a checkpoint of a run with {difference}; {advice}")
        if saved["iterations"] > iterations:
            raise InputError(
                f"{self._path}: already holds {saved['iterations']} iterations, more than the "
                f"{iterations} asked for; {advice}"
            )
        return saved


def values_of(tree: Any) -> list[Any]:
    """The leaves as NumPy arrays and floats, with None for any that training cannot change."""

    def value(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return as_numpy(leaf)
        return leaf if isinstance(leaf, float) else None

    return [value(leaf) for leaf in jax.tree.leaves(tree)]


def with_saved_values(tree: Any, values: list[Any], is_older: bool) -> Any:
    """Older checkpoints lack the leaves of a `Centring`, and may have an optimiser's at the end."""
    if is_older:
        marked = jax.tree.leaves(
            map_outermost(Centring, lambda c: jax.tree.map(lambda _: ..., c), tree)
        )
        saved = iter(values)
        values = [None if leaf is ... else next(saved) for leaf in marked]
    return with_values(tree, values)


def with_values(tree: Any, values: list[Any]) -> Any:
    def restored(leaf: Any, value: Any) -> Any:
        if is_key(leaf):
            return jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf))
        return leaf if value is None else value

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [restored(*pair) for pair in zip(leaves, values, strict=True)]
    )
