import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrhmm_jax as mr
from tests.contract import Contract, planted_data, quiet_fit
from tests.oracles import log_softmax, of_paths, product_chain

KEY = jax.random.key(0)


class TestDurations(Contract):
    tiny_lengths = (7, 6, 2)

    def build(self, key, data):
        return mr.add_durations(mr.regression_hmm(key, data, 3, ridge=0.1), data, longest=4)

    def enumerated(self, model, data):
        """Each path as a list of stays. The last may be cut short."""
        head, (end, wait) = (
            mr.parameters(model).durations,
            np.exp(log_softmax(model.transitions.log_tail, 0)),
        )
        tail = head[:, -1:] * end[:, None] * wait[:, None] ** np.arange(10)
        exactly = np.hstack([head[:, :-1], tail])
        at_least, results = 1 - np.cumsum(exactly, 1) + exactly, []
        for member, time in enumerate(data.lengths):
            initial, arcs, scores, _ = product_chain(model, data, member)
            paths, weights = np.array(list(itertools.product(range(3), repeat=time))), []
            for path in paths:
                stays = [(state, len(list(run))) for state, run in itertools.groupby(path)]
                weight = initial[path[0]] + scores[np.arange(time), path].sum()
                for (state, length), (following, _) in itertools.pairwise(stays):
                    weight += np.log(exactly[state, length - 1]) + arcs[0, state, following]
                weights.append(weight + np.log(at_least[stays[-1][0], stays[-1][1] - 1]))
            results.append(of_paths(paths, np.array(weights), 3))
        return results

    @pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
    def test_it_starts_with_the_likelihood_of_the_plain_model(self, data, topology):
        plain = mr.regression_hmm(KEY, data, 3, topology=topology)
        found = mr.log_likelihood(mr.add_durations(plain, data, longest=4), data)
        assert_allclose(found, mr.log_likelihood(plain, data), 1e-5)


def test_planted_durations_of_counts_are_recovered_and_sampled():
    random = np.random.default_rng(0)
    planted = random.poisson([4, 9], (150, 2))
    states = np.repeat(np.arange(300) % 2, 1 + planted.ravel())
    data = mr.sequences(random.poisson(np.array([1, 12])[states]))
    plain = quiet_fit(mr.glm_hmm(KEY, data, 2, "poisson"), data, 10)
    result = quiet_fit(mr.add_durations(plain.model, data, longest=20), data, 15)
    found = mr.parameters(result.model)
    order = np.argsort(found.means[:, 0])
    assert result.log_likelihoods[-1] > plain.log_likelihoods[-1] + 100
    assert_allclose(found.durations[order], np.eye(20)[planted.clip(max=19)].mean(0), atol=0.03)
    assert_allclose(found.expected_durations[order], [5, 10], 0.06)
    (path,) = mr.best_paths(result.model, data)
    assert np.mean(order[states] == path) > 0.98
    (drawn,) = mr.sample(KEY, result.model, lengths=[4000]).states
    stays = [len(list(run)) for state, run in itertools.groupby(drawn) if state == order[1]]
    assert_allclose([np.mean(stays), np.var(stays)], [10, 9], 0.25)
    filtered = mr.filter_states(result.model, data)
    assert_allclose(filtered.log_likelihood, mr.log_likelihood(result.model, data), 1e-5)


def test_refusals():
    data = planted_data()
    model = mr.regression_hmm(KEY, data, 2)
    with pytest.raises(mr.InputError, match="1000"):
        mr.add_durations(model, data, longest=5000)
    with pytest.raises(mr.InputError, match="cannot join"):
        mr.add_durations(mr.add_durations(model, data), data)
