import numpy as np
import pytest

from mrhmm_jax.errors import DataWarning
from mrhmm_jax.experiments.changes import PairedChange
from mrhmm_jax.experiments.columns import unlike_weights
from mrhmm_jax.experiments.verdicts import Evidence, verdicts
from mrhmm_jax.speech.recognition.significance import paired_test


def planted(ratio, speakers, errors=40, seed=0, repeats=1, noise=0.0):
    """`noise` is the relative change that one training brings by chance."""
    random = np.random.default_rng(seed)
    old = random.poisson(errors, (repeats, speakers))
    ratios = ratio * np.exp(noise * random.normal(size=(repeats, 1)))
    new = random.binomial(old, 0.6) + random.poisson(
        np.maximum(ratios - 0.6, 0) * errors, old.shape
    )
    return PairedChange(new, old)


def judged(claim, found, size=None):
    return verdicts([Evidence(claim, found, size)])[0]


@pytest.mark.parametrize(
    ("ratio", "speakers", "of_a_gain", "of_no_gain"),
    [
        (0.8, 60, "holds", "does not hold"),
        (1.3, 60, "does not hold", "holds"),
        (1.0, 200, "does not hold", "holds"),
        (1.0, 4, "undecided", "undecided"),
        (2.0, 5, "undecided", "undecided"),
    ],
)
def test_the_rule_with_no_published_size(ratio, speakers, of_a_gain, of_no_gain):
    found = planted(ratio, speakers)
    assert judged("gain", found).verdict == of_a_gain
    assert judged("no gain", found).verdict == of_no_gain


@pytest.mark.parametrize(
    ("ratio", "errors", "claim", "size", "expected"),
    [
        (0.98, 9000, "gain", -0.02, "holds: a gain, of about the published size"),
        (0.98, 9000, "gain", -0.25, "holds: a gain, smaller than published"),
        (0.90, 9000, "gain", -0.02, "holds: a gain, larger than published"),
        (1.00, 9000, "gain", -0.02, "does not hold: no effect shown, and less than published"),
        (1.05, 9000, "gain", -0.02, "does not hold: harm, unlike the paper"),
        (1.00, 100, "gain", -0.02, "undecided: too few data to tell"),
        (1.10, 9000, "harm", 7.3, "holds: harm, smaller than published"),
        (1.00, 9000, "harm", 7.3, "does not hold: no effect shown, and less than published"),
        (1.10, 9000, "no gain", 0.0, "holds: harm, where the paper reports no gain"),
        (1.00, 9000, "no gain", 0.0, "holds: no gain as large as 5%"),
    ],
)
def test_a_claim_is_judged_against_the_papers_own_effect(ratio, errors, claim, size, expected):
    verdict, why, _ = judged(claim, planted(ratio, 30, errors), size)
    assert f"{verdict}: {why}" == expected


def test_a_gain_of_the_margin_is_seldom_called_no_gain():
    called = [judged("no gain", planted(0.95, 12, seed=n)) for n in range(100)]
    assert sum(each.verdict == "holds" for each in called) <= 5


def test_a_recipe_that_differs_from_itself_by_its_seed_is_seldom_said_to():
    trials = [planted(1.0, 16, 400, seed, repeats=3, noise=0.05) for seed in range(100)]
    assert sum(paired_test(e.new[0], e.old[0], None) < 0.05 for e in trials) > 40
    assert sum(each.p_value() < 0.05 for each in trials) <= 10
    assert sum(low < 0 < high for low, high in map(PairedChange.interval, trials)) >= 90


def test_repeats_that_agree_exactly_are_no_more_evidence_than_one():
    once = planted(0.93, 15)
    thrice = PairedChange(*(np.repeat(errors, 3, 0) for errors in once))
    assert thrice.p_value() == pytest.approx(once.p_value(), rel=0.3)
    assert thrice.p_value() >= once.p_value()
    assert thrice.interval() == pytest.approx(once.interval(), abs=0.005)


def test_systems_that_never_err_decide_nothing():
    found = PairedChange.of([[0] * 30] * 2, [[0] * 30] * 2, range(30))
    assert judged("no gain", found) == ("undecided", "too few data to tell", 1.0)


def test_claims_are_corrected_together_but_the_headline_stands_alone():
    found = PairedChange(np.full((1, 6), 50), np.full((1, 6), 100))
    findings = [Evidence("gain", found, headline=is_main) for is_main in (False, True, False)]
    said, _, adjusted = zip(*verdicts(findings), strict=True)
    assert said == ("undecided", "holds", "undecided")
    assert adjusted == pytest.approx([4 / 64, 2 / 64, 4 / 64])


def test_widely_different_weights_are_warned_of():
    settings = {"base": (10, 0), "near": (12, 12), "penalty": (14, 60), "weight": (24, 0)}
    rows = [
        {
            "label": name,
            "against": "base",
            "folds": [{"language_weight": w, "insertion_penalty": p}],
        }
        for name, (w, p) in settings.items()
    ]
    with pytest.warns(DataWarning, match="widely different weights"):
        said = list(unlike_weights("task", {"rows": rows}))
    assert [each.split('"')[1] for each in said] == ["penalty", "weight"]
