"""The maximum of the likelihood with single values fixed, or tied to each other.

An M-step cannot keep to such a constraint, which is in the user's units and may cross its parts.
So this is sequential quadratic programming on all the free parameters, in float64.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mrhmm_jax.data.sequences import Sequences
from mrhmm_jax.errors import InputError, check_count
from mrhmm_jax.namespaces import check_finite, numbers
from mrhmm_jax.packing import pack
from mrhmm_jax.reports.coordinates import Coordinates
from mrhmm_jax.reports.described import in_model_floats
from mrhmm_jax.reports.fitted import Fitted
from mrhmm_jax.reports.information import jacobian, objective, second_derivatives
from mrhmm_jax.reports.names import Constraints, Name, named
from mrhmm_jax.training.history import Fit, emit_warnings
from mrhmm_jax.validation import check_data

_KEPT = 1e-6  # A step in the standard errors of the parameters that would remove a violation.


def fit_constrained(
    model: Any,
    data: Sequences,
    fixed: Mapping[Name, float] | None = None,
    tied: Sequence[Name | Sequence[Name]] = (),
    *,
    iterations: int = 500,
    frozen: Any = None,
) -> Fit:
    """Constrained maximum likelihood: refit a model with single values fixed, or tied together.

    This finds a maximum near the given model, by SLSQP in float64. Variance floors do not apply. A
    name is a row's `parameter` in `estimates`, for its value in every state, or a pair of that and
    a state.

    Args:
        model: A fitted model, or its `Fit`, which knows what was held fixed.
        data: The training sequences.
        fixed: A value for each of some names, such as `{("time: reward", 0): 0.0}`.
        tied: Each is a name whose values are to be equal in all states, or a list of names.
        iterations: The most iterations of the optimiser.
        frozen: Whole parameters to leave as they are, as for `fit`.

    Returns:
        A `Fit`. Give it, not its model, to `summary`, `estimates` and `interval`, so that their
            errors and counts allow for the constraints.
    """
    from scipy.optimize import minimize

    check_count("iterations", iterations)
    fitted = Fitted.of(model, frozen)
    data = check_data(fitted.model, data)
    fitted, constraints = fitted.on(data), _constraints(fitted, fixed or {}, tied)
    coordinates, history = Coordinates(fitted.model), []
    with jax.enable_x64():
        batch = pack(coordinates.model, data)
        curvature = np.abs(np.diag(second_derivatives(coordinates, data, False)[1]))
        scale = np.maximum(curvature, 1e-300 + coordinates.is_standard) ** -0.5
        scale *= (coordinates.read(fitted.frozen) == 0) & (curvature > 0)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            total, prior, gradient = objective(coordinates, coordinates.moved(scale * point), batch)
            return (
                (-total - prior, -scale * gradient) if np.isfinite(total) else (np.inf, 0 * point)
            )

        def violations(point: np.ndarray) -> np.ndarray:
            return constraints.violations(coordinates.moved(scale * point))

        def record(point: np.ndarray) -> None:
            history.append(objective(coordinates, coordinates.moved(scale * point), batch)[:2])

        # Redundant constraints are merged, and each is measured in standard errors.
        origin = np.zeros(coordinates.size)
        slopes = jacobian(violations, np.full(len(origin), 1e-4))
        sizes = np.where(slopes.any(1), np.linalg.norm(slopes, axis=1), 1)
        axes, strengths, _ = np.linalg.svd(slopes / sizes[:, None], full_matrices=False)
        merging = axes[:, strengths > 1e-6].T / sizes
        equalities = [{"type": "eq", "fun": lambda point: merging @ violations(point)}] * bool(
            len(merging)
        )
        options = {"maxiter": iterations, "ftol": 1e-9}
        found = minimize(
            loss,
            origin,
            jac=True,
            method="SLSQP",
            constraints=equalities,
            callback=record,
            options=options,
        )
        record(found.x)
        if not np.abs(violations(found.x) / sizes).max() < _KEPT:
            raise InputError(
                "no model keeps to all these constraints, or none was found near this one"
            )
        trained = coordinates.moved(scale * found.x)
    totals, priors = np.array(history).T
    notes = () if found.success else (f"the search did not converge: {found.message}",)
    result = Fit(
        in_model_floats(trained), totals, totals + priors, bool(found.success), notes=notes
    )
    held: Any = {
        "frozen": tuple(jax.tree.leaves(fitted.frozen)),
        "constraints": constraints._replace(rank=len(merging)),
    }
    return emit_warnings(dataclasses.replace(result, **held))


def _constraints(fitted: Fitted, fixed: Mapping[Name, float], tied: Any) -> Constraints:
    model, pairs = fitted.model, []
    values = [
        (entry, float(check_finite(str(name), numbers(str(name), value))))
        for name, value in fixed.items()
        for entry in named(model, name)
    ]
    for group in [tied] if isinstance(tied, str) else tied:
        first, *others = (
            entry
            for name in (group if isinstance(group, list) else [group])
            for entry in named(model, name)
        )
        if not others:
            raise InputError(f"{group!r} is one value, so it cannot be tied; give a list of names")
        pairs += [(first, other) for other in others]
    if not values + pairs:
        raise InputError("give some values to be `fixed` or `tied`, or use `fit`")
    earlier = fitted.constraints or Constraints((), ())
    return Constraints((*earlier.fixed, *values), (*earlier.tied, *pairs))
