import numpy as np
import pytest

from mrhmm_jax.errors import DataWarning
from mrhmm_jax.experiments.columns import unlike_weights
from mrhmm_jax.experiments.verdicts import PairedChange, evidence, verdicts


def planted(ratio, speakers, errors=40, seed=0):
    random = np.random.default_rng(seed)
    old = random.poisson(errors, speakers)
    new = random.binomial(old, 0.7) + random.poisson((ratio - 0.7) * errors, speakers)
    return evidence(new, old, list(map(str, range(speakers))))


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
def test_the_rule(ratio, speakers, of_a_gain, of_no_gain):
    found = planted(ratio, speakers)
    assert verdicts([("gain", found)])[0][0] == of_a_gain
    assert verdicts([("no gain", found)])[0][0] == of_no_gain


def test_a_gain_of_the_margin_is_seldom_called_no_gain():
    called = [verdicts([("no gain", planted(0.95, 12, seed=n))])[0][0] for n in range(100)]
    assert called.count("holds") <= 5


def test_systems_that_never_err_decide_nothing():
    assert verdicts([("no gain", evidence([0] * 30, [0] * 30, range(30)))]) == [("undecided", 1.0)]


def test_claims_are_corrected_together():
    findings = [("gain", PairedChange(-0.2, (-0.3, -0.1), p, 1.0)) for p in (0.01, 0.03, 0.04)]
    judged, adjusted = zip(*verdicts(findings), strict=True)
    assert judged == ("holds", "undecided", "undecided")
    assert adjusted == pytest.approx([0.03, 0.06, 0.06])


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
