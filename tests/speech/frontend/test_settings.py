import json
from dataclasses import asdict

import numpy as np
import pytest

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.frontend.names import check_names
from mrhmm_jax.speech.frontend.settings import FrontEnd


def test_settings_survive_json_whatever_their_number_types():
    front_end = FrontEnd(sample_rate=np.int64(8000), low_hz=100, filters=20.0)
    assert FrontEnd(**json.loads(json.dumps(asdict(front_end)))) == front_end
    assert type(front_end.filters) is int


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sample_rate", 0),
        ("sample_rate", 10**400),
        ("sample_rate", "16000"),
        ("window", 25),
        ("shift", float("nan")),
        ("filters", 23.5),
        ("cepstra", 24),
        ("deltas", 3),
        ("deltas", True),
        ("high_hz", 8001),
        ("low_hz", -1),
        ("low_band_to_hz", 40),
        ("max_f0", 61),
        ("pitch", "yin"),
        ("normalise", None),
        ("trim", "no"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        FrontEnd(**{name: value})


def test_unknown_names_are_all_listed():
    good = ["cepstra@0.42", "log-cepstra@-0.2", "f0"]
    assert check_names([*good, "f0"]) == tuple(good)
    bad = ["pitch", "cepstra@1", "cepstra@nan", "cepstra@SCALE", "log-cepstra", "f0@mel"]
    with pytest.raises(InputError) as raised:
        check_names(good + bad)
    assert all(repr(name) in str(raised.value) for name in bad)
