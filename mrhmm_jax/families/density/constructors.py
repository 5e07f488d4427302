"""Models around an emission of the user's: a function, or a subclass of `Emission`."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mrhmm_jax.constraints import CONSTRAINTS
from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.emission import Emission
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.core.parts import Needs
from mrhmm_jax.data.chunk import Chunk
from mrhmm_jax.data.frames import Frames
from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.families.density.emission import Density
from mrhmm_jax.families.density.frame import Watched, by_frame
from mrhmm_jax.families.density.starts import StartingValue, as_start
from mrhmm_jax.families.plain import TopologyName, assemble, check_size, shown_units
from mrhmm_jax.namespaces import check_finite, is_traced, namespace, numbers
from mrhmm_jax.pytrees import as_float, replace
from mrhmm_jax.queries.scoring import unscorable_frame
from mrhmm_jax.validation import MAX_LAG, blank_chunk, check_data, check_is_data


def from_density(
    log_density: Callable[[dict[str, Any], Any], Any],
    parameters: Mapping[str, Any],
    *,
    sample: Callable[..., Any] | None = None,
    cdf: Callable[..., Any] | None = None,
    log_prior: Callable[[dict[str, Any]], Any] | None = None,
    lags: int | Iterable[int] = (),
    columns: Sequence[int | str] | None = None,
    missing: bool = False,
) -> Emission:
    """Make an emission from a log-density function of one state's parameters and one frame.

    EM trains it by Newton's method, with derivatives from JAX.

    Args:
        log_density: `log_density(params, frame)` gives one number, for one state and one frame. The
            frame has `outputs` of shape `[dim]`, `aux` and `earlier[lag]`, all in your units.
        parameters: A starting value for each name, `[states, ...]`. One number starts every state.
            Mark a value with `positive`, `probability`, `simplex`, `shared` or `fixed`. An equinox
            module, such as a network, is shared by all states.
        sample: `sample(key, params, frame)` draws the outputs, for `sample` and `forecast`.
        cdf: `cdf(params, frame)` gives the probability of a value up to each output, for
            `pseudo_residuals`.
        log_prior: `log_prior(params)` is given all the states' parameters at once. The sum of what
            it gives is added to the log-likelihood in training.
        lags: Those that `frame.earlier` holds; a number stands for all up to it. A frame that lacks
            one is not scored, unless the function asks `frame.has_earlier(lag)`.
        columns: The numbers of the aux columns that `frame.aux` holds; all by default.
        missing: Whether the function deals with NaN among the outputs. A frame that has no output
            at all is never scored.

    Returns:
        An emission for `custom_hmm` or `with_emission`.

    Examples:
        >>> def normal(params, frame):
        ...     return jax.scipy.stats.norm.logpdf(frame.outputs[0], params["mean"], params["sd"])
        >>> starts = {"mean": [1.0, 4.0], "sd": mr.shared(mr.positive(1.0))}
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.custom_hmm(data, mr.from_density(normal, starts), states=2)
        >>> found = mr.parameters(mr.fit(model, data).model).emission
        >>> abs(found["mean"]).round(1).tolist(), round(float(found["sd"]), 2)
        ([0.0, 5.0], 0.14)
    """
    functions = {"log_density": log_density, "sample": sample, "cdf": cdf, "log_prior": log_prior}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "log_density"):
            raise InputError(f"{name} must be a function, not a {type(function).__name__}")
    if not isinstance(parameters, Mapping) or not all(isinstance(name, str) for name in parameters):
        raise InputError("the parameters must be a dict from names to starting values")
    for lag in (
        lags := list(lags)
        if isinstance(lags, Iterable)
        else [*range(1, int(lags)), lags] * bool(lags)
    ):
        check_count("each of lags", lag)
        check_number("each of lags", lag, most=MAX_LAG)
    starts = {name: as_start(value) for name, value in parameters.items()}
    networks = {
        name: starts.pop(name)
        for name, start in list(starts.items())
        if isinstance(start.value, eqx.Module)
    }
    for name in (
        name for name, start in networks.items() if start.is_fixed or start.constraint != "real"
    ):
        raise InputError(
            f"the module {name} cannot be constrained or fixed; use `frozen` in training"
        )
    if not starts:
        raise InputError("a density needs a parameter that is an array")
    held = {name: _held(name, start) for name, start in starts.items()}
    return Density(
        {name: value for name, value in held.items() if not starts[name].is_fixed},
        {name: value for name, value in held.items() if starts[name].is_fixed},
        {name: start.value for name, start in networks.items()},
        tuple((name, start.constraint, start.is_shared) for name, start in starts.items()),
        log_density,
        sample,
        cdf,
        log_prior,
        tuple(sorted(map(int, set(lags)))),
        bool(missing),
        None if columns is None else tuple(np.ravel(columns).tolist()),
    )


def _held(name: str, start: StartingValue) -> Any:
    value, maps = check_finite(name, numbers(name, start.value)), CONSTRAINTS[start.constraint]
    if start.constraint == "simplex" and value.ndim < 2 - start.is_shared:
        raise InputError(
            f"{name} must have an axis of probabilities" + " for each state" * (not start.is_shared)
        )
    if not is_traced(value):
        maps.check(name, value)
    return as_float(value if start.is_fixed else maps.unconstrain(value))


def custom_hmm(
    data: Sequences,
    emission: Emission,
    states: int,
    *,
    topology: TopologyName = "ergodic",
    transition_prior: float = 0.0,
) -> HMM:
    """Build an HMM around an emission of your own. See `from_density` for an example.

    Args:
        data: The sequences that give the model its units. A density function is tried on every
            frame.
        emission: One from `from_density`, which sees the data in your units; or an instance of a
            subclass of `Emission`, which sees them standardised unless its `needs` ask otherwise.
        states: The number of states.
        topology: "ergodic" or "left_to_right", as for `regression_hmm`.
        transition_prior: A count added to every arc that exists.

    Returns:
        An untrained model, for `fit`.
    """
    check_is_data(data)
    check_size(data, states, topology)
    _check_is_emission(emission)
    return with_emission(
        assemble(data, emission, states, topology, transition_prior), emission, data
    )


def with_emission(model: HMM, emission: Emission, data: Sequences | None = None) -> HMM:
    """Replace a model's emission, keeping its initial probabilities and transitions.

    Args:
        model: The model.
        emission: One from `from_density`, or an instance of a subclass of `Emission`.
        data: Given these, a density function is tried on every frame, and the emission may read aux
            columns that the model has not met.

    Returns:
        The model with that emission.
    """
    check_is_model(model)
    _check_is_emission(emission)
    units = model.output_units
    if data is not None:
        check_is_data(data)
        chain = model.transitions.needs() | (
            Needs() if model.modes is None else model.modes.needs()
        )
        model = model if chain.columns else replace(model, aux_units=data.aux_units)
    given = emission.needs().given_outputs
    shown = shown_units(units.centre, units.spread, units.headings, given) if given else units
    if given and model.transitions.reads_outputs and not eqx.tree_equal(shown, units):
        raise InputError(
            f"{type(model.transitions).__name__} reads the outputs in standard units, but this "
            "emission has them as given; change the emission first"
        )
    model = replace(model, output_units=shown)
    model = replace(
        model, emission=_bound(emission, model) if isinstance(emission, Density) else emission
    )
    _check_columns(model.needs().columns, model)
    data = None if data is None else check_data(model, data)
    _check_shape(model, blank_chunk(model))
    is_known = data is not None and isinstance(emission, Density) and not is_traced(model)
    if is_known and (fault := unscorable_frame(model, data)):  # type: ignore[arg-type]
        raise InputError(f"{fault}, at its starting values")
    return model


def _check_is_emission(emission: object) -> None:
    if not isinstance(emission, Emission):
        hint = "; make one with `from_density`" * callable(emission)
        raise InputError(
            f"the emission must be an `Emission`, not a {type(emission).__name__}{hint}"
        )


def _check_columns(columns: Iterable[int], model: HMM) -> None:
    for column in set(columns) - set(range(len(model.aux_units))):
        raise InputError(f"there is no aux column {column!r}: the data have {len(model.aux_units)}")


def _check_shape(model: HMM, chunk: Chunk) -> None:
    shape = eqx.filter_eval_shape(lambda: model.emission.scores(model.frames(chunk))).shape
    if shape[:2] != (frames := len(chunk.position), model.states):
        raise InputError(
            f"{type(model.emission).__name__}.scores must give [frames, states], here "
            f"{(frames, model.states)}, but it gives {shape}"
        )


def _bound(density: Density, model: HMM) -> Density:
    """With a value for each state, and a note of what its functions read of a frame."""
    is_shared = {name: shared for name, _, shared in density.kinds}

    def for_each_state(name: str, value: Any) -> Any:
        if not is_shared[name] and not value.ndim:
            return as_float(namespace(value if is_traced(value) else ()).full(model.states, value))
        if not is_shared[name] and len(value) != model.states:
            raise InputError(
                f"{name} has shape {list(value.shape)}, but its first axis must be the "
                f"{model.states} states; if they have it together, mark it `shared`"
            )
        return value

    tables = {
        field: {
            name: for_each_state(name, value) for name, value in getattr(density, field).items()
        }
        for field in ("values", "constants")
    }
    columns = tuple(range(len(model.aux_units))) if density.columns is None else density.columns
    _check_columns(columns, model)
    density = replace(density, **tables, columns=columns, states=model.states)
    read = _tried(density, len(model.output_units), len(model.aux_units))
    return replace(
        density, columns=columns * ("aux" in read), scores_first_frames="has_earlier" in read
    )


def _tried(density: Density, dim: int, aux: int) -> set[str]:
    """Trace the functions once. This gives the names of what they read of a frame."""
    read, of_others = set[str](), set[str]()

    def trial() -> None:
        frames = Frames.of_sequence(jnp.zeros((1, dim)), jnp.zeros((1, aux)), density.lags)
        given = density.tables(), by_frame(frames, density.columns or (), density.lags)
        own, frame = jax.tree.map(lambda leaf: leaf[0], given)
        shapes = ", ".join(f"{name} {list(value.shape)}" for name, value in own.items())
        try:
            score = density.log_density(own | density.networks, Watched(frame, read))
            for other in (
                density.cdf,
                density.sampler and functools.partial(density.sampler, jax.random.key(0)),
            ):
                if other is not None:
                    other(own | density.networks, Watched(frame, of_others))
        except (TypeError, ValueError, LookupError) as error:
            raise InputError(
                f"{density} fails on one state's parameters ({shapes}) and a frame of "
                f"{dim} outputs, {len(frame.aux)} aux columns and the lags "
                f"{list(density.lags)}: {error!r}"
            ) from error
        if np.size(score) != 1 or score is None:
            raise InputError(
                f"{density} must give one number, but it gives the shape {list(np.shape(score))} "
                f"from one state's parameters ({shapes}); add up the outputs' terms"
            )

    jax.eval_shape(trial)
    return read | of_others & {"aux"}
