"""An emission that is a function of one state's parameters and one frame."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrhmm_jax.constraints import CONSTRAINTS
from mrhmm_jax.core.emission import Emission, Moment, Posteriors, Scores, by_mode
from mrhmm_jax.core.newton_m_step import MOST_FOR_HESSIANS, Derivatives, ParameterLayout, first_step
from mrhmm_jax.core.parts import HasNewtonStep, Needs, Part, by_gradient, setting
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences, positions
from mrhmm_jax.description import Description, Free, Parameter, numbered, rivals
from mrhmm_jax.errors import InputError
from mrhmm_jax.families.density.derivative_rules import evaluated
from mrhmm_jax.families.density.frame import Frame, by_frame
from mrhmm_jax.families.density.vectorising import over_frames
from mrhmm_jax.gaussian.tiles import score_in_tiles, sum_in_tiles
from mrhmm_jax.namespaces import Values
from mrhmm_jax.numerics import matmul
from mrhmm_jax.pytrees import replace

Table = Float[Array, "states parameters"]
Named = dict[str, Any]


class Density(Emission, HasNewtonStep):
    """`values` are unconstrained. `kinds` has each name, constraint and whether it is shared.

    `columns` is None until the emission is put in a model.
    """

    values: dict[str, Array]
    constants: dict[str, Array] = setting()
    networks: dict[str, Any] = by_gradient()
    kinds: tuple[tuple[str, str, bool], ...] = eqx.field(static=True)
    log_density: Callable[..., Any] = eqx.field(static=True)
    sampler: Callable[..., Any] | None = eqx.field(static=True)
    cdf: Callable[..., Any] | None = eqx.field(static=True)
    prior: Callable[..., Any] | None = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)
    takes_gaps: bool = eqx.field(static=True)
    columns: tuple[int, ...] | None = eqx.field(static=True, default=None)
    states: int = eqx.field(static=True, default=0)
    scores_first_frames: bool = eqx.field(static=True, default=False)
    basis: Float[Array, "states parameters parameters"] | None = None  # Only within an M-step.

    def __str__(self) -> str:
        return getattr(self.log_density, "__name__", type(self.log_density).__name__)

    def needs(self) -> Needs:
        columns = frozenset(self.columns or ())
        return Needs(frozenset(self.lags), columns, columns, given_outputs=True)

    def _constrained(self, raw: Named) -> Named:
        return {
            name: CONSTRAINTS[kind].constrain(raw[name])
            for name, kind, _ in self.kinds
            if name in raw
        }

    def by_state(self, named: Named) -> Named:
        """With a copy of what is shared for each state."""
        return {
            name: jnp.broadcast_to(named[name], (self.states, *named[name].shape))
            if is_shared
            else named[name]
            for name, _, is_shared in self.kinds
            if name in named
        }

    def tables(self) -> Named:
        """All but the networks as the function sees them, with a first axis for the states."""
        return self.by_state(self._constrained(self.values) | self.constants)

    def _score(self, parameters: Named, frame: Frame) -> Float[Array, ""]:
        score = evaluated(
            lambda own, frame: self.log_density(own | self.networks, frame), parameters, frame
        )
        return jnp.reshape(score, ()).astype(frame.outputs.dtype)

    def _rows(self, frames: Frames) -> tuple[Frame, Bool[Array, " frames"] | None]:
        """The frames, and which are scored if not all are."""
        rows, conditions = by_frame(frames, self.columns or (), self.lags), []
        conditions += [~jnp.isnan(rows.outputs).all(1)] if frames.output_gaps else []
        conditions += [] if self.scores_first_frames else rows.known.values()
        return rows, jnp.stack(conditions).all(0) if conditions else None

    def _width(self, frames: Frames) -> int:
        return self.states * max(frames.outputs.shape[1], len(self.columns or ()))

    def scores(self, frames: Frames) -> Scores:
        (rows, scored), tables = self._rows(frames), self.tables()
        if scored is not None:
            # A frame that is not scored may give NaN, which no later mask keeps out of a gradient.
            chosen = jnp.where(scored, jnp.arange(len(scored)), scored.argmax())
            rows = jax.tree.map(lambda leaf: leaf[chosen], rows)
            tables = jax.tree.map(
                lambda own: jnp.where(scored.any(), own, jax.lax.stop_gradient(own)), tables
            )

        def score(tables: Named, columns: Frame) -> Float[Array, "states frames"]:
            return jax.vmap(lambda own: over_frames(partial(self._score, own), columns))(tables)

        wanted = None if self.networks else frames.wanted
        scores = score_in_tiles(score, tables, _turned(rows), wanted, self._width(frames))
        return (scores if scored is None else jnp.where(scored[None], scores, 0.0)).T

    def _in_order(self) -> list[tuple[str, str, bool]]:
        """What Newton's method moves, with what is shared last."""
        return sorted(
            (kind for kind in self.kinds if kind[0] in self.values), key=lambda kind: kind[2]
        )

    def _unpacked(self, table: Array) -> Named:
        """From a table, or from one row of it."""
        raw, first = {}, 0
        for name, _, is_shared in self._in_order():
            shape = self.values[name].shape[0 if is_shared else 1 :]
            raw[name] = table[..., first : (first := first + math.prod(shape))].reshape(
                *table.shape[:-1], *shape
            )
        return raw

    def _packed(self, named: Named) -> Table:
        by_state = self.by_state(named)
        tables = [by_state[name].reshape(self.states, -1) for name, *_ in self._in_order()]
        return jnp.concatenate(tables, 1) if tables else jnp.zeros((self.states, 0))

    def table(self) -> Table:
        return self._packed(self.values)

    def with_table(self, table: Table, basis: Any = None) -> Self:
        raw = self._unpacked(table)
        values = {
            name: raw[name].mean(0) if is_shared else raw[name]
            for name, _, is_shared in self._in_order()
        }
        return replace(self, values=values, basis=basis)

    def layout(self, frozen: Self) -> ParameterLayout:
        is_free, is_bounded, shared = {}, {}, 0
        for name, constraint, is_shared in self._in_order():
            free = jnp.isfinite(raw := self.values[name]) & (not frozen.values[name])
            # The first of a row of probabilities is the one that the others count against.
            is_free[name] = free & (free.cumsum(-1) > 1) if constraint == "simplex" else free
            is_bounded[name] = jnp.full(raw.shape, constraint != "real")
            shared += raw.size * is_shared
        return ParameterLayout(self._packed(is_free) > 0, self._packed(is_bounded) > 0, shared)

    def statistics(self, frames: Frames, posteriors: Posteriors) -> Derivatives:
        (rows, scored), weights, table = (
            self._rows(frames),
            by_mode(posteriors).sum(1),
            self.table(),
        )
        weights = weights if scored is None else jnp.where(scored[None], weights, 0.0)
        size, names = table.shape[1], [name for name, *_ in self._in_order()]
        has_hessian = size <= MOST_FOR_HESSIANS

        def of_state(by_state: Any, columns: Frame, weights: Array) -> Derivatives:
            row, basis, constants = by_state

            def score(steps: Named, frame: Frame) -> Array:
                if basis is not None:
                    steps = self._unpacked(matmul(basis, _joined(steps, names)))
                moved = jax.tree.map(jnp.add, self._unpacked(row), steps)
                return self._score(self._constrained(moved) | constants, frame)

            def at_each_frame(function: Callable[..., Any]) -> Any:
                """A frame that the state does not hold may lie where it has no derivative."""
                found = over_frames(partial(function, self._unpacked(jnp.zeros_like(row))), columns)
                return jax.tree.map(lambda own: jnp.where(_like(weights, own) > 0, own, 0.0), found)

            def total(terms: Any) -> Any:
                return jax.tree.map(lambda own: (_like(weights, own) * own).sum(-1), terms)

            values, slopes = at_each_frame(jax.value_and_grad(score))
            sums = weights.sum(), total(values), _joined(total(slopes), names)
            if not has_hessian:
                return Derivatives(
                    *sums, _joined(total(jax.tree.map(jnp.square, slopes)), names), None
                )

            def hessian(steps: Named, frame: Frame) -> Array:
                return jax.hessian(lambda step: score(self._unpacked(step), frame))(
                    _joined(steps, names)
                )

            rows = _joined(slopes, names, len(weights))
            return Derivatives(
                *sums, matmul(rows * weights[None], rows.T), -total(at_each_frame(hessian))
            )

        by_state = table, self.basis, self.by_state(self.constants)
        width = max(self._width(frames), self.states * size ** (1 + has_hessian))
        return sum_in_tiles(
            jax.vmap(of_state, (0, None, 0)), by_state, _turned(rows), weights, frames.wanted, width
        )

    def update(self, statistics: Derivatives, frozen: Self) -> Self:
        return first_step(self, statistics, frozen)

    def log_prior(self) -> Float[Array, ""]:
        if self.prior is None:
            return jnp.zeros(())
        return jnp.sum(self.prior(self._constrained(self.values) | self.constants | self.networks))

    def reinitialise(self, key: PRNGKeyArray) -> Self:
        """No noise suits all units, so restarts differ by the frames that each state is given."""
        return self

    def sample(
        self, key: PRNGKeyArray, frame: Frames, state: Int[Array, ""], mode: Int[Array, ""]
    ) -> Frames:
        if self.sampler is None:
            raise InputError(
                f"{self} cannot be sampled: give `from_density` a function as `sample`"
            )
        own, row = jax.tree.map(lambda table: table[state], self.tables()), self._rows(frame)[0]
        drawn = jnp.asarray(
            self.sampler(key, own | self.networks, jax.tree.map(lambda leaf: leaf[0], row))
        )
        if drawn.size != frame.outputs.size:
            raise InputError(
                f"`sample` must give {frame.outputs.size} outputs, not the shape {drawn.shape}"
            )
        return frame.with_outputs(drawn.reshape(frame.outputs.shape).astype(frame.outputs.dtype))

    def cdf_bounds(self, frames: Frames) -> tuple[Moment, Moment] | None:
        if (cdf := self.cdf) is None:
            return None
        (rows, scored), bits = self._rows(frames), jnp.finfo(frames.outputs.dtype)

        def up_to(outputs: Array) -> Moment:
            def of_one(parameters: Named, frame: Frame) -> Array:
                return jnp.broadcast_to(cdf(parameters | self.networks, frame), frame.outputs.shape)

            found = jax.vmap(jax.vmap(of_one, (0, None)), (None, 0))(
                self.tables(), replace(rows, outputs=outputs)
            )
            return (found if scored is None else jnp.where(scored[:, None, None], found, jnp.nan))[
                :, :, None
            ]

        just_below = rows.outputs - jnp.maximum(4 * bits.eps * jnp.abs(rows.outputs), bits.tiny)
        return up_to(just_below), up_to(rows.outputs)

    def check(self, data: Sequences) -> None:
        if data.output_gaps.any() and not self.takes_gaps:
            gaps = np.isnan(data.all_outputs)
            for row in np.flatnonzero(gaps.any(1) & ~gaps.all(1))[:1]:
                raise InputError(
                    f"{data.place(row)}: an output is NaN but others are not; if {self} leaves out "
                    "those that are missing, tell `from_density` so with missing=True"
                )

    def data_warnings(self, data: Sequences) -> list[str]:
        if self.scores_first_frames or not (self.lags and data.output_gaps.any()):
            return []
        gaps = np.isnan(data.all_outputs)
        follows = np.any([np.roll(gaps.any(1), lag) for lag in self.lags], 0)
        count = (follows & ~gaps.all(1) & (positions(data.lengths) >= max(self.lags))).sum()
        return [f"{count} frames are not scored, since an earlier one is missing"] * bool(count)

    def fit_warnings(self, statistics: Derivatives) -> list[str]:
        slopes = self._unpacked(np.asarray(statistics.gradient))  # type: ignore[arg-type]
        return [
            f"the derivative of {self} in {name} is not finite, so its state is not trained"
            for name, own in slopes.items()
            if not np.isfinite(own).all()
        ]

    def describe(self) -> Description:
        own = {kind[0]: self._parameter(*kind) for kind in self.kinds}
        return own | {
            name.removeprefix("networks."): dataclasses.replace(
                each, axes=_axes(each.free[0].leaf, True)
            )
            for name, each in Part.describe(self).items()
            if name.startswith("networks.")
        }

    def _parameter(self, name: str, constraint: str, is_shared: bool) -> Parameter:
        field = "values" if name in self.values else "constants"
        leaf = getattr(self, field)[name]
        maps = CONSTRAINTS[constraint if field == "values" else "real"]

        def write(value: Values, _: Any) -> "Density":
            return replace(self, **{field: getattr(self, field) | {name: maps.unconstrain(value)}})

        numbering = (lambda: numbered(rivals(leaf))) if constraint == "simplex" else None
        free = (Free(leaf, numbering, is_standard=constraint != "real"),) * (field == "values")
        return Parameter(
            self, lambda _: maps.constrain(leaf), write, free, _axes(leaf, is_shared), constraint
        )


def _axes(leaf: Array, is_shared: bool) -> tuple[str, ...]:
    return tuple(f"axis{n}" if n or is_shared else "state" for n in range(leaf.ndim))


def _turned(rows: Frame) -> Frame:
    """With the frames on the last axis, from which tiles are cut."""
    return jax.tree.map(jnp.transpose, rows)


def _like(weights: Float[Array, " frames"], terms: Array) -> Array:
    return jnp.expand_dims(weights, range(terms.ndim - 1))


def _joined(named: Named, names: list[str], *frames: int) -> Array:
    """One state's parameters as a row, perhaps for each of so many frames."""
    rows = [named[name].reshape(-1, *frames) for name in names]
    return jnp.concatenate(rows) if rows else jnp.zeros((0, *frames))
