import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrhmm_jax as mr
from mrhmm_jax.families.hidden_mode import ModeChain
from mrhmm_jax.pytrees import as_float, as_log, replace
from tests.contract import cut_short, planted_data
from tests.oracles import enumerate_paths, product_chain

KEY = jax.random.key(0)
MATRIX = np.array([[0.9, 0.1], [0.3, 0.7]])
MEANS, SLOPES, VARIANCES = np.array([10.0, 14]), np.array([1.0, -2]), np.array([1.0, 4])


@pytest.fixture(scope="module")
def data():
    return cut_short(planted_data(), [7, 7, 7])[:3]


@pytest.fixture(scope="module")
def intricate(data):
    """A lag of two frames, hidden modes that weigh the mixtures, and arcs that follow aux 0."""
    random = np.random.default_rng(0)

    def noise(*shape):
        return as_float(0.4 * random.normal(size=shape))

    model = mr.regression_hmm(KEY, data, 2, mixtures=2, columns=[0])
    model = mr.add_covariate_transitions(model, data, columns=[0])
    rates = mr.regression_hmm(KEY, mr.sequences(data.all_aux[:, 1]), 2).emission
    lagged = {"lag": 2, "active": as_float(np.ones(3)), "coefficients": noise(2, 2, 2, 3)}
    return replace(
        model,
        emission=replace(model.emission, log_weights=5 * noise(2, 2, 2), **lagged),
        transitions=replace(model.transitions, slopes=3 * noise(2, 2, 1, 1)),
        modes=ModeChain(as_log([0.3, 0.7]), as_log(MATRIX), rates, (1,)),
    )


@pytest.fixture(scope="module")
def simple():
    return mr.from_parameters(
        initial=[0.5, 0.5],
        transitions=MATRIX,
        means=MEANS,
        coefficients=SLOPES,
        variances=VARIANCES,
    )


def between(data, starts, ends):
    spans = [slice(*span) for span in zip(starts, ends, strict=True)]
    tables = [
        [rows[span] for rows, span in zip(each, spans, strict=True)]
        for each in (data.outputs, data.aux)
    ]
    return mr.sequences(*tables)


def test_filtering_equals_enumeration_of_each_prefix(intricate, data):
    known = np.full(21, -1)
    known[[2, 7, 8]] = 1, 0, 1
    data = mr.sequences(data.all_outputs, data.all_aux, lengths=data.lengths, states=known)
    found = mr.filter_states(intricate, data)
    for member, states in enumerate(found.states):
        initial, arcs, scores, _ = product_chain(intricate, data, member)
        for time in range(7):
            truth = enumerate_paths(initial, arcs[:time], scores[: time + 1])
            assert_allclose(states[time], truth.posteriors[-1].reshape(2, 2).sum(1), atol=1e-4)
        assert_allclose(found.log_likelihood[member], truth.log_likelihood, 1e-5)


def test_chunks_of_any_lengths_equal_the_whole(intricate, data):
    whole, last, chunks = mr.filter_states(intricate, data), None, []
    cuts = np.array([[0, 0, 0], [1, 3, 4], [2, 4, 5], [3, 6, 6], [7, 7, 7]])
    for starts, ends in itertools.pairwise(cuts):
        last = mr.filter_states(intricate, between(data, starts, ends), after=last)
        chunks.append(last.states)
    for member, pieces in enumerate(zip(*chunks, strict=True)):
        assert_allclose(np.concatenate(pieces), whole.states[member], atol=1e-6)
    assert_allclose(last.log_likelihood, whole.log_likelihood, 1e-6)


def test_many_long_sequences_with_gaps_agree_with_the_likelihood(simple):
    random = np.random.default_rng(1)
    lengths = [1100, 600, *random.integers(1, 40, 35)]
    outputs = np.where(random.uniform(size=sum(lengths)) < 0.1, np.nan, 12.0)
    data = mr.sequences(outputs, random.normal(size=sum(lengths)), lengths=lengths)
    found = mr.filter_states(simple, data)
    assert_allclose(found.log_likelihood, mr.log_likelihood(simple, data), 1e-5, 1e-5)


def test_an_exact_forecast_and_its_draws(simple):
    past = mr.filter_states(simple, mr.sequences([[10, 11], [15]], [[0, 0], [0]]))
    future = np.array([[0.5, -1, 2], [0, 0, 3]])
    found = mr.forecast(simple, past, 3, list(future), key=KEY, draws=4000)
    powers = [np.linalg.matrix_power(MATRIX, step) for step in (1, 2, 3)]
    states = np.array([[each[-1] @ power for power in powers] for each in past.states])
    centres = MEANS + future[..., None] * SLOPES
    means = (states * centres).sum(-1, keepdims=True)
    variances = (states * (VARIANCES + (centres - means) ** 2)).sum(-1, keepdims=True)
    assert_allclose(found.states, states, 1e-5)
    assert_allclose(found.means, means, 1e-5)
    assert_allclose(found.variances, variances, 1e-5)
    assert_allclose(found.draws.mean(1), means, atol=0.2)
    assert_allclose(found.draws.var(1), variances, 0.15)
    assert_array_equal(mr.forecast(simple, past, 3, future).means, found.means)


def test_a_simulated_forecast_continues_the_history():
    history = mr.sequences([3.0, -8, 6])
    plain = mr.from_parameters(initial=[1], transitions=[[1]], means=[0], variances=[1])
    lagged = {"lag": 2, "active": as_float([1]), "coefficients": as_float([[[[0.5]]]])}
    model = replace(plain, emission=replace(plain.emission, **lagged))
    assert mr.parameters(model).regressors == ("output 0 at t - 2",)
    with pytest.raises(mr.InputError, match="give `key"):
        mr.forecast(model, history, 4)
    found = mr.forecast(model, history, 4, key=KEY, draws=4000)
    assert_allclose(found.means[0, :, 0], [-4, 3, -2, 1.5], atol=0.08)
    assert_allclose(found.variances[0, :, 0], [1, 1, 1.25, 1.25], 0.1)


def test_an_impossible_past_gives_zeros_and_no_forecast(simple):
    stuck = mr.with_parameters(simple, transitions=np.eye(2))
    past = mr.filter_states(
        stuck, mr.sequences([[10] * 3, [1]], [[0] * 3, [0]], states=[[0, 1, -1], [0]])
    )
    assert past.log_likelihood[0] == -np.inf and past.states[0].tolist() == [[1, 0], [0, 0], [0, 0]]
    with pytest.raises(mr.InputError, match="sequence 0 is impossible"):
        mr.forecast(stuck, past, 1, [[0], [0]])


def test_mistakes_are_named(simple, intricate, data):
    two = mr.sequences([[10, 11], [15]], [[0, 0], [0]])
    past = mr.filter_states(simple, two)
    for call, message in [
        (lambda: mr.filter_states(simple, two[:1], after=past), "2 sequences were filtered"),
        (lambda: mr.filter_states(intricate, data[:2], after=past), "another shape"),
        (lambda: mr.forecast(simple, past, 3), "give `aux`"),
        (lambda: mr.forecast(simple, past, 3, [[0, 0], [0, 0]]), "2 tracks of 3 frames"),
        (lambda: mr.forecast(simple, np.zeros(3), 3), "result of `filter_states`"),
    ]:
        with pytest.raises(mr.InputError, match=message):
            call()
