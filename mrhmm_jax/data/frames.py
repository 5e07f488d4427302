"""What an emission sees: frames in standard units, one row each, in no particular order."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mrhmm_jax.pytrees import replace
from mrhmm_jax.released_names import with_released_names


@with_released_names
class Frames(eqx.Module):
    """The frames that an `Emission` or `Transitions` is given: a row each, in no particular order.

    Values are in standard units, but for any `given_outputs` in the model's `Needs`. The aux arrays
    have no columns unless those needs name one.

    Attributes:
        outputs: `[frames, dim]`.
        aux: `[frames, aux]`.
        position: Each frame's number within its sequence, from 0, `[frames]`; -1 for padding.
        earlier: For each lag in the needs, the outputs so many frames back, `[frames, dim]`; zeros
            where `position < lag`.
        wanted: A hint, or None. For each equal run of frames, the only states whose scores will be
            read, `[tiles, states]`.
        output_gaps: Whether the outputs may hold NaN, which marks a missing value.
        aux_gaps: The same for `aux`.
        fast_path: Whether only the fast route of a Gaussian is to be compiled. The caller checks
            that it was exact.
        given_aux: `aux` in your units.
        aux_ahead: If the needs have `looks_ahead`, the next frame's `aux`; at the end of a
            sequence, the frame's own.
    """

    outputs: Float[Array, "frames dim"]
    aux: Float[Array, "frames aux"]
    position: Int[Array, " frames"]
    earlier: dict[int, Float[Array, "frames dim"]]
    wanted: Bool[Array, "tiles states"] | None = None
    output_gaps: bool = eqx.field(static=True, default=False)
    aux_gaps: bool = eqx.field(static=True, default=False)
    fast_path: bool = eqx.field(static=True, default=False)
    given_aux: Float[Array, "frames aux"] | None = None
    aux_ahead: Float[Array, "frames aux"] | None = None

    def __len__(self) -> int:
        return len(self.outputs)

    @classmethod
    def of_sequence(
        cls, outputs: ArrayLike, aux: ArrayLike | None = None, lags: tuple[int, ...] = ()
    ) -> "Frames":
        """The frames of one sequence, such as for testing an emission. Nothing is standardised.

        Args:
            outputs: `[time, dim]`.
            aux: `[time, aux]`, or None.
            lags: Those that `earlier` is to hold.

        Returns:
            The frames, in the order of time.
        """
        outputs = jnp.asarray(outputs)
        aux = outputs[:, :0] if aux is None else jnp.asarray(aux)
        position = jnp.arange(len(outputs))
        earlier = {
            lag: jnp.where((position >= lag)[:, None], jnp.roll(outputs, lag, 0), 0.0)
            for lag in lags
        }
        gaps = [
            not isinstance(x, jax.core.Tracer) and bool(jnp.isnan(x).any()) for x in (outputs, aux)
        ]
        return cls(
            outputs,
            aux,
            position,
            earlier,
            None,
            gaps[0],
            gaps[1],
            False,
            aux,
            jnp.concatenate([aux[1:], aux[-1:]]),
        )

    def with_outputs(self, outputs: Float[Array, "frames other"], gaps: bool = False) -> "Frames":
        """The same frames with other outputs, such as drawn or warped ones.

        Args:
            outputs: `[frames, dim]`, of any width.
            gaps: Whether those may hold NaN.

        Returns:
            A copy of the frames.
        """
        return replace(self, outputs=outputs, output_gaps=gaps)

    def ahead(self) -> "Frames":
        """The same frames with the aux of those that follow them."""
        return self if self.aux_ahead is None else replace(self, aux=self.aux_ahead)

    def aux_as_outputs(self, columns: tuple[int, ...]) -> "Frames":
        return self.with_outputs(self.columns(columns), self.aux_gaps)

    def columns(self, columns: tuple[int, ...]) -> Float[Array, "frames columns"]:
        """Some of the aux columns, in standard units.

        Args:
            columns: Their numbers.

        Returns:
            `[frames, columns]`.
        """
        if not columns:
            return self.outputs[:, :0]
        return jnp.stack([self.aux[:, column] for column in columns]).T

    def has_earlier(self, lag: int) -> Bool[Array, " frames"]:
        """Whether each frame has a complete frame some way before it in its sequence.

        Args:
            lag: One of those in `earlier`, or 0 for the frame itself.

        Returns:
            `[frames]` booleans.
        """
        exists, values = self.position >= lag, self.earlier[lag] if lag else self.outputs
        return exists & ~jnp.isnan(values).any(1) if self.output_gaps else exists

    def with_earlier_filled(self) -> "Frames":
        """With zeros for the gaps in earlier frames."""
        if not self.output_gaps:
            return self
        return replace(
            self, earlier={lag: jnp.nan_to_num(own) for lag, own in self.earlier.items()}
        )

    def without_state_mask(self) -> "Frames":
        """Without `wanted`, every leaf has one row for each frame."""
        return replace(self, wanted=None)
