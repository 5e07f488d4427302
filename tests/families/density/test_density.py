import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from jax.scipy import stats as densities
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from statsmodels.othermod.betareg import BetaModel

import mrhmm_jax as mr
from tests.contract import planted_data, quiet_fit
from tests.oracles import looped_posteriors
from tests.training.shared import DATA, FOLLOWING, KEY, gaussian

FRAMES = 1000


def raw_regressors(random):
    """A year, an income and a concentration."""
    return random.normal([2000, 5e4, 3e-4], [5, 2e4, 1e-4], (FRAMES, 3))


def effect(aux):
    return (aux - [2000, 5e4, 3e-4]) @ [0.04, 1e-5, -2e3]


def normal(params, frame):
    return densities.norm.logpdf(frame.outputs, params["mean"], params["scale"]).sum()


def normal_like(model, **options):
    start = mr.parameters(model)
    scale = mr.positive(start.variances**0.5)
    return mr.from_density(normal, {"mean": start.means, "scale": scale}, **options)


def estimated(model, data, *names):
    # The peers find the maximum itself, and the default tolerance may stop a little short of it.
    model = mr.fit(model, data, iterations=20, tolerance=None).model
    tables = mr.parameters(model).emission, mr.standard_errors(model, data).emission
    return (np.concatenate([table[name].ravel() for name in names]) for table in tables)


def test_poisson_with_an_offset_is_statsmodels():
    def poisson(params, frame):
        log_rate = params["intercept"] + params["slopes"] @ frame.aux[:3] + frame.aux[3]
        return densities.poisson.logpmf(frame.outputs[0], jnp.exp(log_rate))

    random = np.random.default_rng(0)
    aux, exposure = raw_regressors(random), random.uniform(0, 3, FRAMES)
    counts = random.poisson(np.exp(1 + effect(aux) + exposure))
    data = mr.sequences(counts, aux=np.column_stack([aux, exposure]))
    emission = mr.from_density(poisson, {"intercept": 0.0, "slopes": np.zeros((1, 3))})
    values, errors = estimated(mr.custom_hmm(data, emission, 1), data, "intercept", "slopes")
    peer = sm.GLM(counts, sm.add_constant(aux), sm.families.Poisson(), offset=exposure).fit()
    assert_allclose((values - peer.params) / peer.bse, 0, atol=0.01)
    assert_allclose(errors, peer.bse, 1e-3)


def test_beta_regression_is_statsmodels():
    def beta(params, frame):
        mean = jax.nn.sigmoid(params["intercept"] + params["slopes"] @ frame.aux)
        shapes = mean * params["precision"], (1 - mean) * params["precision"]
        return densities.beta.logpdf(frame.outputs[0], *shapes)

    random = np.random.default_rng(1)
    mean = special.expit(effect(aux := raw_regressors(random)))
    data = mr.sequences(shares := random.beta(20 * mean, 20 * (1 - mean)), aux=aux)
    starts = {"intercept": 0.0, "slopes": np.zeros((1, 3)), "precision": mr.positive(1.0)}
    model = mr.custom_hmm(data, mr.from_density(beta, starts), 1)
    values, errors = estimated(model, data, "slopes", "precision")
    peer = BetaModel(shares, sm.add_constant(stats.zscore(aux))).fit(method="newton", disp=False)
    units = np.append(1 / aux.std(0), precision := np.exp(peer.params[-1]))
    assert_allclose(
        (values - np.append(peer.params[1:4] * units[:3], precision)) / errors, 0, atol=0.01
    )
    assert_allclose(errors, peer.bse[1:] * units, 1e-3)


def gumbel(params, frame):
    location = params["intercept"] + params["slopes"] @ frame.aux
    return densities.gumbel_r.logpdf(frame.outputs[0], location, params["scale"])


def two_regimes():
    random = np.random.default_rng(2)
    aux, states = raw_regressors(random), np.cumsum(random.random(FRAMES) < 0.05) % 2
    return mr.sequences(random.gumbel(6 * states + 5 * effect(aux)), aux=aux)


@pytest.mark.parametrize(
    "slopes", [np.zeros((2, 3)), mr.shared(np.zeros(3))], ids=["own", "shared"]
)
def test_default_settings_converge_on_raw_regressors(slopes):
    starts = {"intercept": [0.0, 5.0], "slopes": slopes, "scale": mr.shared(mr.positive(1.0))}
    data = two_regimes()
    result = mr.fit(mr.custom_hmm(data, mr.from_density(gumbel, starts), 2), data)
    assert result.converged and len(result.objectives) < 15
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = {(row["parameter"], row["state"]): row for row in mr.estimates(result.model, data)}
    assert not [each for each in caught if "short of its maximum" in str(each.message)]
    state = None if isinstance(slopes, type(mr.shared(0))) else 1
    for name, truth in zip(["slopes[0]", "slopes[1]", "slopes[2]"], [0.2, 5e-5, -1e4], strict=True):
        assert abs(rows[name, state]["estimate"] - truth) < 3 * rows[name, state]["error"]
    assert rows["scale", None]["low"] < 1 < rows["scale", None]["high"]


def test_a_density_with_no_curvature_finds_the_median():
    def laplace(params, frame):
        return densities.laplace.logpdf(frame.outputs[0], params["centre"], params["scale"])

    data = mr.sequences(values := np.random.default_rng(0).laplace(300, 20, FRAMES))
    emission = mr.from_density(laplace, {"centre": 0.0, "scale": mr.positive(1.0)})
    found = mr.parameters(mr.fit(mr.custom_hmm(data, emission, 1), data).model).emission
    assert_allclose(found["centre"], np.median(values), atol=0.1)
    assert_allclose(found["scale"], np.abs(values - np.median(values)).mean(), 2e-3)


def test_probabilities_zeros_fixed_values_and_a_prior():
    def answers(params, frame):
        level, coin = frame.outputs
        return jnp.log(params["levels"][level.astype(int)]) + densities.binom.logpmf(
            coin, params["trials"], params["coin"]
        )

    random = np.random.default_rng(0)
    levels, coins = random.choice([0, 1, 3], 200, p=[0.2, 0.3, 0.5]), random.binomial(5, 0.3, 200)
    starts = {
        "levels": mr.simplex([[0.4, 0.4, 0, 0.2]]),
        "coin": mr.probability(0.5),
        "trials": mr.shared(mr.fixed(5)),
    }
    emission = mr.from_density(
        answers, starts, log_prior=lambda p: densities.beta.logpdf(p["coin"], 101, 1)
    )
    data = mr.sequences(np.column_stack([levels, coins]))
    model = mr.fit(mr.custom_hmm(data, emission, 1), data).model
    found, errors = mr.parameters(model).emission, mr.standard_errors(model, data).emission
    shares = np.bincount(levels) / 200
    assert_allclose(found["levels"], [shares], 1e-3)
    assert_allclose(errors["levels"], [np.sqrt(shares * (1 - shares) / 200)], 1e-3)
    assert_allclose(found["coin"], (coins.sum() + 100) / 1100, 1e-4)
    assert (found["trials"], errors["trials"], model.parameter_count()) == (5, 0, 3)


def test_frames_that_lack_a_value_or_an_earlier_one_are_left_out_and_counted():
    def growth(params, frame):
        return densities.norm.logpdf(
            jnp.log(frame.outputs[0] / frame.earlier[2][0]), params["rate"], 0.1
        )

    values = np.exp(np.random.default_rng(0).normal(0.01, 0.1, 100).cumsum())
    values[[40, 70]] = np.nan
    data, steps = mr.sequences(values), np.log(values[2:] / values[:-2])
    model = mr.custom_hmm(data, mr.from_density(growth, {"rate": 0.0}, lags=[2]), 1)
    with pytest.warns(mr.DataWarning, match="2 frames are not scored"):
        model = mr.fit(model, data).model
    assert_allclose(mr.parameters(model).emission["rate"], np.nanmean(steps), 1e-4)
    assert_allclose(
        mr.log_likelihood(model, data),
        np.nansum(stats.norm.logpdf(steps, np.nanmean(steps), 0.1)),
        1e-5,
    )
    assert_allclose(mr.standard_errors(model, data).emission["rate"], 0.1 / 94**0.5, 1e-3)


COMPOSITIONS = {
    "covariates": lambda model, data: mr.add_covariate_transitions(model, data, ridge=1.0),
    "modes": lambda model, data: mr.add_modes(model, data, 2, weights=False),
    "durations": lambda model, data: mr.add_durations(model, data, 8),
}


@pytest.mark.parametrize("name", [*COMPOSITIONS, "graphs"])
def test_it_trains_as_the_built_in_gaussian_does_within(name):
    data = FOLLOWING if name == "graphs" else planted_data()
    plain = quiet_fit(gaussian(data=data, columns=[]), data, 2).model
    composed = COMPOSITIONS.get(name, lambda model, _: model)(plain, data)
    ours = quiet_fit(mr.with_emission(composed, normal_like(plain)), data, 4)
    assert_allclose(ours.log_likelihoods, quiet_fit(composed, data, 4).log_likelihoods, 1e-4)


def test_a_warp_around_it_is_learned_and_its_jacobian_is_counted():
    data = mr.sequences(values := np.exp(np.random.default_rng(0).normal(3, 0.5, 300)))
    emission = mr.from_density(
        normal, {"mean": [[values.mean()]], "scale": mr.positive([[values.std()]])}
    )
    plain = mr.custom_hmm(data, emission, 1)
    exact = stats.norm.logpdf(np.log(values), np.log(values).mean(), np.log(values).std()) - np.log(
        values
    )
    logged = mr.fit(mr.add_warps(plain, data, jnp.log), data)
    assert_allclose(logged.log_likelihoods[-1], exact.sum(), 1e-5)
    assert_allclose(mr.parameters(logged.model).emission["mean"], [[np.log(values).mean()]], 1e-4)
    learned = quiet_fit(mr.add_warps(plain, data, prior=0.1), data, 30)
    assert (
        not learned.falls
        and learned.log_likelihoods[-1] > (exact.sum() + learned.log_likelihoods[0]) / 2
    )


def test_restarts_sweeps_streams_optimisers_and_frozen_names():
    plain = quiet_fit(gaussian(topology="ergodic"), DATA, 30)
    alike = {
        "mean": np.tile(DATA.output_moments[0], (3, 1)),
        "scale": mr.positive(np.full((3, 2), 5.0)),
    }
    start = mr.custom_hmm(DATA, mr.from_density(normal, alike), 3)
    assert (
        mr.fit_restarts(KEY, start, DATA, 8).log_likelihoods[-1] > plain.log_likelihoods[-1] - 0.05
    )
    start = mr.with_emission(gaussian(), normal_like(gaussian()))
    whole = quiet_fit(start, DATA, 3).log_likelihoods
    assert_allclose(quiet_fit(start, [DATA[:6], DATA[6:]], 3).log_likelihoods, whole, 1e-5)
    slow = quiet_fit(start, DATA, 2, optimiser=optax.sgd(1e-3), frozen=["initial", "transitions"])
    assert whole[0] < slow.log_likelihoods[1] < whole[0] + 1 < whole[1]
    held = quiet_fit(start, DATA, 2, frozen="scale").model.emission.values
    assert_array_equal(held["scale"], start.emission.values["scale"])
    assert not np.allclose(held["mean"], start.emission.values["mean"], 1e-4)


def test_counts_are_sampled_exactly_and_have_scipys_residuals():
    def rate(params, frame):
        return params["rate"] * frame.aux[0]

    emission = mr.from_density(
        lambda params, frame: densities.poisson.logpmf(frame.outputs[0], rate(params, frame)),
        {"rate": mr.positive([0.02, 0.1])},
        sample=lambda key, params, frame: jax.random.poisson(key, rate(params, frame)),
        cdf=lambda params, frame: densities.poisson.cdf(frame.outputs, rate(params, frame)),
    )
    exposure = np.random.default_rng(0).uniform(50, 150, 3000)
    model = mr.custom_hmm(mr.sequences(np.ones(3000), aux=exposure), emission, 2)
    drawn, (states,) = mr.sample(KEY, model, aux=exposure)
    counts = drawn.all_outputs[:, 0]
    assert not (counts % 1).any()
    assert_allclose(
        [counts[states == n].sum() / exposure[states == n].sum() for n in (0, 1)], [0.02, 0.1], 0.05
    )
    filtered = mr.filter_states(model, drawn).states[0]
    ahead = np.vstack([[0.5, 0.5], filtered[:-1] @ mr.transition_matrix(model)])
    bounds = [
        stats.poisson.cdf(counts[:, None] - n, exposure[:, None] * [0.02, 0.1]) for n in (0, 1)
    ]
    middles = (ahead * np.mean(bounds, 0)).sum(1)
    assert_allclose(special.ndtr(mr.pseudo_residuals(model, drawn)[0][:, 0]), middles, atol=1e-5)
    scores = stats.poisson.logpmf(counts[:, None], exposure[:, None] * [0.02, 0.1])
    expected = looped_posteriors(
        np.log([0.5, 0.5]), np.log(mr.transition_matrix(model)), scores, np.zeros(2)
    )[0]
    assert_allclose(mr.filter_states(model, drawn).log_likelihood, expected, 1e-5)
    ahead = mr.forecast(model, drawn, 20, aux=[np.full(20, 100.0)], key=KEY)
    assert_allclose(ahead.means[0, -1], 6, 0.1)


def with_network(params, frame):
    mean = params["shift"] + params["network"](frame.aux)
    return densities.norm.logpdf(frame.outputs[0], mean, params["scale"])


def test_a_network_is_trained_saved_and_loaded_like_another(tmp_path):
    def build(key, function=with_network):
        network = eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, key=key)
        return mr.custom_hmm(
            data,
            mr.from_density(
                function, {"shift": 0.0, "scale": mr.positive(1.0), "network": network}
            ),
            1,
        )

    aux, noise = np.random.default_rng(0).normal(size=(2, 300))
    data, path = mr.sequences(np.abs(aux) + 0.1 * noise, aux=aux), tmp_path / "model"
    model = quiet_fit(build(KEY), data, 60).model
    assert mr.parameters(model).emission["scale"] < 0.2 and model.parameter_count() == 27
    mr.save(path, model)
    with pytest.raises(mr.InputError, match=r"uses the function .*pass `like=`"):
        mr.load(path)
    loaded = mr.load(path, like=build(jax.random.key(1)))
    assert_array_equal(mr.log_likelihood(loaded, data), mr.log_likelihood(model, data))
    with pytest.warns(mr.DataWarning, match=r"saved with with_network .* loaded with <lambda>"):
        mr.load(path, like=build(KEY, lambda params, frame: with_network(params, frame)))


def test_a_derivative_that_is_nan_is_named():
    def kinked(params, frame):
        return densities.norm.logpdf(frame.outputs[0], jnp.sqrt(params["square"] ** 2), 1.0)

    data = mr.sequences(np.arange(5.0))
    with pytest.warns(mr.DataWarning, match="derivative of kinked in square is not finite"):
        mr.fit(mr.custom_hmm(data, mr.from_density(kinked, {"square": 0.0}), 1), data)


GOOD = {"intercept": [0.0, 5.0], "slopes": np.zeros((2, 3)), "scale": mr.positive(1.0)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"slopes": np.zeros(3)},
            r"slopes has shape \[3\], but its first axis must be the 2 states",
        ),
        ({"slopes": np.zeros((2, 4))}, r"slopes \[4\].* 3 aux columns"),
        ({"intercept": np.zeros((2, 5))}, r"gives the shape \[5\] .*intercept \[5\]"),
        ({"intercept": [0, np.nan]}, r"intercept\[1\] is not finite"),
        ({"scale": mr.positive(0.0)}, "scale must hold positive numbers"),
        ({"scale": mr.probability(2.0)}, "scale must hold probabilities"),
        (
            {"scale": mr.simplex([0.5, 0.5])},
            "scale must have an axis of probabilities for each state",
        ),
        ({"scale": [1.0, -1.0]}, "sequence 0, frame 0: gumbel gives nan in state 1"),
        ({"intercept": [1e4, 1e4]}, "frame 0: gumbel gives a density of zero in every state"),
    ],
)
def test_a_mistake_names_the_parameter_or_the_frame(change, message):
    with pytest.raises(mr.InputError, match=message):
        mr.custom_hmm(two_regimes(), mr.from_density(gumbel, GOOD | change), 2)


def test_other_mistakes_are_named():
    data, plain = two_regimes(), gaussian()
    gaps = mr.sequences([np.where(np.eye(5, 2, -3), np.nan, 500.0)])
    negative = mr.with_emission(
        mr.regression_hmm(KEY, data, 2), mr.from_density(gumbel, GOOD | {"scale": -1.0})
    )
    for message, call in {
        "make one with `from_density`": lambda: mr.custom_hmm(data, gumbel, 2),
        "KeyError.*scale": lambda: mr.custom_hmm(
            data, mr.from_density(gumbel, {"intercept": 0.0, "slopes": GOOD["slopes"]}), 2
        ),
        "frame 0: gumbel gives nan in state 0": lambda: mr.fit(negative, data),
        "frame 3: an output is NaN but others are not": lambda: mr.with_emission(
            plain, normal_like(plain), gaps
        ),
        "cannot be sampled": lambda: mr.sample(
            KEY, mr.with_emission(plain, normal_like(plain)), lengths=[9]
        ),
        "no aux column 3": lambda: mr.custom_hmm(
            data, mr.from_density(gumbel, GOOD, columns=[3]), 2
        ),
        "reads the outputs in standard units": lambda: mr.with_emission(
            mr.add_history(plain, DATA), normal_like(plain)
        ),
        "cannot be both": lambda: mr.positive(mr.probability(0.5)),
        "one of intercept, slopes, scale, not 'means'": lambda: mr.with_parameters(
            negative, means=0
        ),
    }.items():
        with pytest.raises(mr.InputError, match=message):
            call()
