import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import mrhmm_jax as mr
from tests.contract import Contract, planted_data
from tests.families.textbook import Gaussians, with_gaps
from tests.oracles import log_softmax, part_weights, sequence_frames

KEY = jax.random.key(0)
OBSERVED = planted_data(aux=1)


def plain(data, states=3, key=KEY, **options):
    return mr.regression_hmm(key, data, states, columns=[], **options)


class TestDiscreteWithGaps(Contract):
    skip_integral = "the score is a density in x and a probability in a: see the test of equation 4"

    def build(self, key, data):
        bins = 2 if np.nanstd(data.all_aux) else None
        model = plain(data, key=key, mixtures=2)
        return mr.add_discrete_auxiliary(model, data, column=0, bins=bins, dependence="joint")

    @pytest.fixture(scope="class")
    @classmethod
    def data(cls):
        return dataclasses.replace(OBSERVED, all_aux=with_gaps(OBSERVED.all_aux, 0.3))

    def test_scores_are_equation_4_and_its_sum_over_values(self, model, data):
        low, high = map(Gaussians.of, model.emission.mixtures)
        assert_array_equal(low.weights, high.weights)
        chances = log_softmax(model.emission.log_probabilities, 0)
        frames, track = sequence_frames(model, data.outputs[0], data.aux[0]), data.aux[0][:, 0]
        for (time, state), found in np.ndenumerate(part_weights(model, frames)[0][..., 0]):
            terms = [each.log_density(state, frames.outputs[time]) for each in (low, high)]
            terms, value = terms + chances[:, state], int(track[time] > np.nanmedian(data.all_aux))
            assert_allclose(
                found, logsumexp(terms) if np.isnan(track[time]) else terms[value], 1e-4
            )

    def test_sampling_works_or_refuses_with_a_reason(self, model, data):
        """A value that is given as NaN stays hidden, so the contract is shown every value."""
        aux = np.where(np.isnan(data.all_aux), OBSERVED.all_aux, data.all_aux)
        drawn = mr.sample(KEY, model, data.split(aux)).data
        high = aux[:, 0] > np.nanmedian(data.all_aux)
        swapped = dataclasses.replace(drawn, all_aux=np.where(high, 0.0, 200.0)[:, None])
        assert mr.log_likelihood(model, drawn).sum() > mr.log_likelihood(model, swapped).sum()

    def test_hiding_equals_nan_in_every_frame(self, model, data):
        unknown = dataclasses.replace(data, all_aux=data.all_aux * np.nan)
        hidden = mr.log_likelihood(mr.hide_auxiliary(model), mr.sequences(data.outputs))
        assert_allclose(hidden, mr.log_likelihood(model, unknown), rtol=1e-6)

    def test_shared_weights_are_counted_once(self, model):
        chain, weights, gaussians, values = 2 + 3 * 2, 3, 2 * 3 * 2 * 4, 3
        assert model.parameter_count() == chain + weights + gaussians + values


def test_planted_components_and_their_shared_weights_are_recovered():
    random = np.random.default_rng(0)
    values, components = (random.random((2, 8000)) < [[0.3], [0.2]]).astype(int)
    means = np.array([[-6.0, 5.0], [-4.0, 8.0]])
    outputs, codes = random.normal(means[values, components]), 10.0 + 5 * values
    data = mr.sequences(outputs, aux=codes, lengths=[100] * 80)
    start = mr.add_discrete_auxiliary(plain(data, 1, mixtures=2), data, column=0)
    model = mr.fit(start, data).model
    for value in 0, 1:
        found = mr.parameters(model, part=value)
        order = np.argsort(found.means[0, :, 0])
        assert_allclose(found.means[0, order, 0], means[value], atol=0.12)
        assert_allclose(found.weights[0, order[1]], components.mean(), atol=1e-3)
    assert_allclose(np.exp(model.emission.log_probabilities[1]), values.mean(), rtol=1e-4)
    codes[150] = 12
    with pytest.warns(mr.DataWarning, match="left out sequence 1:"):
        mr.fit(model, mr.sequences(outputs, aux=codes, lengths=[100] * 80), 1)


def test_every_bin_gets_frames_even_if_one_value_dominates():
    track = np.r_[np.zeros(90), 1:11]
    data = mr.sequences(np.arange(100), aux=track)
    model = mr.add_discrete_auxiliary(plain(data), data, column=0, bins=3)
    edges = model.aux_units.to_user(np.asarray(model.emission.lower)[1:, None])
    assert_allclose(edges[:, 0], [0.5, 1.5], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give `bins`"),
        ({"values": [0, 1]}, "sequence 0, frame 0: aux column 0 holds .* not in `values`"),
        ({"values": ["low"]}, "must be numbers"),
        ({"values": [0], "bins": 2}, "not both"),
        ({"bins": 100}, "at most 32 bins"),
        ({"bins": 2, "dependence": "separate"}, "dependence must be"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(mr.InputError, match=words):
        mr.add_discrete_auxiliary(plain(OBSERVED), OBSERVED, column=0, **options)
