import itertools

import numpy as np
import pytest
from scipy.stats import norm

from mrhmm_jax.speech.recognition import splitting
from mrhmm_jax.speech.recognition.splitting import Assignment, split_states
from mrhmm_jax.speech.recognition.tying import Split, Tying

CONTEXTS = list(itertools.product("abcde", "xy", "fgh"))


def planted(mean, tying, shortest=4):
    """Forty visits to each context. `mean(context, share)` is given how much of one has passed."""
    random = np.random.default_rng(0)
    context = np.tile(np.arange(len(CONTEXTS)), 40)
    lengths = random.integers(shortest, 12, len(context))
    means = [
        mean(CONTEXTS[number], frame / length)
        for number, length in zip(context, lengths, strict=True)
        for frame in range(length)
    ]
    points = np.array(means, float)[:, None] * [1, -1, 0] + random.normal(size=(len(means), 3))
    visits, context = np.repeat(np.arange(len(context)), lengths), np.repeat(context, lengths)
    states = np.array([tying.path(each)[0] for each in CONTEXTS])[context]
    return points, Assignment(states, visits, context, CONTEXTS), np.array(means)


@pytest.mark.parametrize(("factor", "phones"), [(0, ("b", "d")), (2, ("g",))])
def test_a_planted_context_is_found(factor, phones):
    start = Tying.separate("xy", 1)
    points, assignment, means = planted(lambda c, _: c[1] == "y" and c[factor] in phones, start)
    tying, labels = split_states(start, points, assignment, 3)
    assert tying.splits == (Split(1, factor, phones),)
    assert np.array_equal(labels == 2, means)
    assert tying.path(("unseen", "y", "unseen")) == (1,)


def test_phones_that_share_a_state_are_parted():
    start = Tying({"x": (0,), "y": (0,)})
    points, assignment, _ = planted(lambda context, _: 2 * (context[1] == "y"), start)
    tying, _ = split_states(start, points, assignment, 2)
    assert tying.splits[0].factor == 1
    assert tying.path(("a", "x", "f")) != tying.path(("a", "y", "f"))


def test_a_planted_change_in_time_is_found_before_a_weaker_context():
    def mean(context, share):
        return 3 * (share >= 0.3) if context[1] == "x" else 1.5 * (context[0] == "a")

    start = Tying.separate("xy", 1)
    points, assignment, means = planted(mean, start)
    tying, labels = split_states(start, points, assignment, 4)
    assert tying.splits == (Split(0), Split(1, 0, ("a",)))
    assert np.mean((labels == 2) == (means == 3)) > 0.98
    assert tying.path(("a", "x", "f")) == (0, 2) and tying.origins() == [0, 1, 0, 1]


def test_a_state_that_is_often_brief_is_not_lengthened():
    start = Tying.separate("xy", 1)
    points, assignment, _ = planted(lambda _, share: 3 * (share >= 0.5), start, shortest=1)
    brief = np.bincount(assignment.visits)[assignment.visits] <= 4
    assignment = assignment._replace(states=np.where(brief, assignment.states, -1))
    assert all(
        split.factor is not None for split in split_states(start, points, assignment, 4)[0].splits
    )


def test_the_gain_of_a_partition_is_that_of_the_fitted_gaussians():
    random = np.random.default_rng(1)
    groups = [random.normal(mean, 1, (150, 2)) for mean in (0, 3, 0.2, 0.1)]
    sums = np.array([[len(each), *each.sum(0), *(each**2).sum(0)] for each in groups])
    gain, side = splitting._partition(sums, 100)

    def likelihood(*numbers):
        points = np.vstack([groups[number] for number in numbers])
        return norm.logpdf(points, points.mean(0), points.std(0)).sum()

    assert side.tolist() == [False, True, False, False]
    assert gain == pytest.approx(likelihood(1) + likelihood(0, 2, 3) - likelihood(0, 1, 2, 3))


@pytest.mark.parametrize("classes", [False, True])
def test_a_phone_unseen_in_a_context_goes_with_those_that_sound_like_it(classes):
    random = np.random.default_rng(0)
    sounds = {"m": -9, "n": -8.8, "ng": -8, "s": 9, "z": 8.5, "a": 0}
    contexts = [("a", phone, "a") for phone in sounds]
    contexts += [(left, "a", "a") for left in ("m", "ng", "s", "z")]
    start, context = Tying.separate(list(sounds), 1), np.arange(10).repeat(200)
    means = np.array([sounds[phone] + 3 * (left in ("m", "ng")) for left, phone, _ in contexts])
    points = means[context, None] + random.normal(size=(2000, 2))
    states = np.array([start.path(each)[0] for each in contexts])[context]
    assignment = Assignment(states, np.arange(2000), context, contexts)
    tying, _ = split_states(start, points, assignment, 7, classes)
    assert (tying.path(("n", "a", "a")) == tying.path(("m", "a", "a"))) == classes
