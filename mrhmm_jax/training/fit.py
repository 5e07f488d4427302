"""Train a model by EM."""

from typing import TYPE_CHECKING, Any, Literal

from mrhmm_jax.core.checks import check_is_model
from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.files import PathLike
from mrhmm_jax.training.checkpoints import Identity
from mrhmm_jax.training.devices import Devices
from mrhmm_jax.training.diagnosis import add_diagnostics
from mrhmm_jax.training.em_trainer import EMTrainer, Rules
from mrhmm_jax.training.history import Fit, emit_warnings
from mrhmm_jax.training.hosts import open_stream
from mrhmm_jax.training.loop import Schedule, train
from mrhmm_jax.training.progress import Progress
from mrhmm_jax.training.streams import Parts

if TYPE_CHECKING:
    import optax


def fit(
    model: HMM,
    data: Parts,
    iterations: int = 50,
    tolerance: float | None = 1e-5,
    *,
    method: Literal["em", "viterbi"] = "em",
    frozen: Any = None,
    tolerance_units: Literal["standard", "user"] = "standard",
    optimiser: "optax.GradientTransformation | None" = None,
    gradient_steps: int = 4,
    progress: Progress = None,
    devices: Devices = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Train a model by expectation-maximisation (Baum-Welch), or by Viterbi training.

    Whatever was left out, floored or assumed gives a `DataWarning`, and is kept in the result.

    Args:
        model: The starting model.
        data: `Sequences`; or, for more than fits in memory, a list of them or a function that
            yields the same ones whenever it is called.
        iterations: The most iterations.
        tolerance: Stop once the relative gain still to come, by Aitken's estimate, is below this,
            after one more update. None runs all the iterations.
        method: "em" counts all paths, and "viterbi" only the best path of each sequence.
        frozen: Parameters to leave as they are. Give their names, such as
            `["means", "transitions"]`; an equinox filter; or a function such as
            `lambda m: m.emission.covariance`.
        tolerance_units: The gain is relative to the objective of the standardised data, so that
            units do not matter. "user" judges by the last gain alone, in the user's units: with a
            tolerance of 1e-3, that is the rule of Stephenson 2002.
        optimiser: An optax optimiser for the parameters with no closed form. By default each step's
            size is found from the last, and a density function takes Newton's steps.
        gradient_steps: The steps that those parameters take in each iteration; more are tried if
            none gains. 0 leaves them as they are.
        progress: True for a display on standard error, or a function that is called with each
            iteration's number and log-likelihood.
        devices: A count of this host's devices, a list, or "all". If they span the hosts of
            `jax.distributed`, each host passes its own share of the data (`[]` for none), and all
            start from the first host's model.
        checkpoint: A file that is kept up to date, and from which the same call resumes.

    Returns:
        A `Fit`, with the trained `model`, its `log_likelihoods` and whether it `converged`.

    Examples:
        >>> data = mr.sequences([0.1, -0.2, 0.1, 5.2, 4.9, 4.9])
        >>> model = mr.regression_hmm(jax.random.key(0), data, 2, topology="left_to_right")
        >>> result = mr.fit(model, data)
        >>> result.converged, mr.parameters(result.model).variances.round(2).tolist()
        (True, [[0.02], [0.02]])
    """
    rules = Rules(tolerance, method, tolerance_units, optimiser, gradient_steps)
    schedule = Schedule(iterations, progress, checkpoint)
    check_is_model(model)
    steps = rules.of_step(model, frozen)
    model, stream = open_stream(
        model, data, devices, (rules, steps.frozen, iterations, checkpoint is None)
    )
    trainer = EMTrainer(model, stream.source(), stream.scope, steps, rules)

    def identity() -> Identity:
        return Identity(stream.digest(), [model], (rules, steps.frozen))

    (result,) = train(trainer, schedule, identity, stream)
    return emit_warnings(add_diagnostics(result, model, data, stream.data_warnings, tolerance))
