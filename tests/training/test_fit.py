import gc
import io
import sys
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from mrhmm_jax.gaussian.mixture import GaussianMixture
from mrhmm_jax.pytrees import as_float, recast, replace
from tests.contract import cut_short
from tests.training.shared import DATA, assert_same_fit, gaussian, spherical


def parts():
    return (DATA[first : first + 4] for first in range(0, 12, 4))


def test_it_stops_at_the_first_gain_below_the_tolerance():
    whole = mr.fit(gaussian(), DATA, 12, None)
    gains = np.diff(whole.objectives) / -whole.objectives[:-1]
    stopped = mr.fit(gaussian(), DATA, 12, 1e-3, tolerance_units="user")
    assert stopped.converged and not whole.converged and len(whole.objectives) == 12
    assert_array_equal(stopped.objectives, whole.objectives[: np.argmax(gains < 1e-3) + 2])


class Lapsing(GaussianMixture):
    """Its third update moves the means away."""

    updates: jax.Array = eqx.field(kw_only=True)

    def update(self, statistics, frozen):
        updated = replace(super().update(statistics, frozen), updates=self.updates + 1)
        return replace(updated, means=updated.means + self.lapse())

    def lapse(self):
        return 1.0 * (self.updates == 2)


class Spoiling(Lapsing):
    def lapse(self):
        return jnp.where(self.updates == 2, jnp.nan, 0.0)


def with_emission(kind):
    return replace(gaussian(), emission=recast(gaussian().emission, kind, updates=jnp.int32(0)))


def test_a_fall_is_reported_and_never_called_converged():
    with pytest.warns(mr.DataWarning, match="fell at iteration 3"):
        result = mr.fit(with_emission(Lapsing), DATA, 50, 1e-6)
    assert result.falls == (3,) and len(result.objectives) < 50 and not result.converged


def test_rounding_in_tight_states_is_not_a_fall():
    first, second = np.random.default_rng(0).normal(size=(2, 10, 30, 2)) * [1.0, 0.2]
    turned = second @ np.array([[0.8, 0.6], [-0.6, 0.8]]) + 8
    data = mr.sequences(np.concatenate([first, turned], 1))
    assert not mr.fit(gaussian(data=data, states=2), data, 8, None).falls


def test_a_model_that_is_not_finite_is_refused():
    broken = eqx.tree_at(
        lambda m: m.emission.means, gaussian(), as_float(np.full((3, 1, 2), np.nan))
    )
    with pytest.raises(mr.InputError, match="sequence 0 scored nan at iteration 0"):
        mr.fit(broken, DATA)


def test_a_nan_from_the_last_update_is_not_returned():
    with pytest.raises(mr.InputError, match="the last update made a parameter NaN"):
        mr.fit(with_emission(Spoiling), DATA, 3, None)


def test_gradient_steps_reach_the_closed_form_means():
    model = mr.fit(spherical(), DATA, 40, None).model
    weights = np.concatenate(mr.posteriors(model, DATA))
    means = weights.T @ model.output_units.to_standard(DATA.all_outputs) / weights.sum(0)[:, None]
    assert_allclose(model.emission.means, means, atol=2e-3)


@pytest.mark.parametrize("build", [gaussian, spherical])
@pytest.mark.parametrize("stream", [parts, list(parts())], ids=["function", "list"])
def test_a_stream_gives_the_fit_of_the_whole(build, stream):
    assert_same_fit(mr.fit(build(), stream, 3, None), mr.fit(build(), DATA, 3, None))


def test_a_stream_keeps_no_old_parts():
    seen, most = [], 0

    def watched():
        nonlocal most
        for first in range(6):
            gc.collect(1)
            most = max(most, sum(part() is not None for part in seen))
            seen.append(weakref.ref(part := DATA[first : first + 4]))
            yield part

    mr.fit(gaussian(), watched, 2, None)
    assert len(seen) == 18 and most <= 2


def test_a_skipped_sequence_is_named_with_its_part():
    with pytest.warns(mr.DataWarning, match="sequence 0 of part 1"):
        assert mr.fit(gaussian(), [DATA, cut_short(DATA, [2])], 2).skipped == ("0 of part 1",)


def test_data_that_cannot_be_read_again_are_refused():
    once, orders = parts(), iter([[DATA[:4], DATA[4:]], [DATA[4:], DATA[:4]]])
    cases = {
        "runs only once": parts(),
        "ended sooner": lambda: once,
        "part 0 of the data has changed": lambda: next(orders),
        "no sequences": [],
        "part 1: the model has 2 output columns": [DATA, mr.sequences([np.ones(5)])],
        r"come from `sequences\(...\)`": DATA.outputs,
    }
    for message, data in cases.items():
        with pytest.raises(mr.InputError, match=message):
            mr.fit(gaussian(), data)


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 0},
        {"tolerance": -1},
        {"method": "best"},
        {"progress": "yes"},
        {"checkpoint": True},
        {"devices": 0},
        {"devices": 10_000},
        {"devices": "gpu"},
        {"devices": []},
        {"frozen": lambda model: model.nothing},
        {"optimiser": "adam"},
        {"optimiser": optax.lbfgs()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(mr.InputError, match=next(iter(options))):
        mr.fit(spherical(), DATA, **options)


def test_progress_goes_to_a_function_or_to_standard_error(capsys, monkeypatch):
    seen = []
    result = mr.fit(gaussian(), DATA, 3, None, progress=lambda *both: seen.append(both))
    assert seen == list(enumerate(result.log_likelihoods)) and capsys.readouterr() == ("", "")
    last = f"log-likelihood {result.log_likelihoods[-1]:.8g}"
    mr.fit(gaussian(), DATA, 3, None, progress=True)
    out, log = capsys.readouterr()
    assert not out and "\r" not in log
    assert log.splitlines()[-1].startswith("iteration 3/3") and log.endswith(f"{last}\n")

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    mr.fit(gaussian(), DATA, 3, None, progress=True)
    *_, final = (shown := sys.stderr.getvalue()).split("\r")
    assert "3/3" in final and last in final and shown.count("\n") == 1


def test_the_result_holds_jax_arrays():
    leaves = jax.tree.leaves(mr.fit(gaussian(), parts, 1).model)
    assert all(isinstance(leaf, jax.Array) for leaf in leaves)
